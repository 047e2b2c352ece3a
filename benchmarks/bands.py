"""How well the bands follow real rhythms, against the delay that they are allowed.

    python benchmarks/bands.py RHYTHMS [--tuning]

RHYTHMS is a folder of subject*.mat from Shin et al. (2017): each one person's somatosensory current, 200 trials of
1 s at 600 Hz. The trials are joined end to end and played from a patch of the simulated lab's left motor cortex,
through the whole chain. Filters were designed on the first 60 trials (--tuning scores those); the other 140 are
scored. The reference is the zero-phase envelope of the played current, from an ideal band-pass, `delay` earlier.
"""

import argparse
from pathlib import Path

import numpy as np
from common import table
from pymatreader import read_mat
from scipy import linalg, signal

from opmlive.chain.chain import Chain
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk
from opmlive.geometry.array import bind
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.head import Anatomy
from opmlive.geometry.priors import make_priors
from opmlive.geometry.template import builtin_helmet
from opmlive.simulation.lab import LabWorld

SFREQ = 600.0
TUNING = round(60 * SFREQ)  # samples
BANDS = {"mu": (8, 13), "beta": (15, 29)}
DELAYS = (0.0, 0.025, 0.05, 0.1, 0.2)  # s
LAG_STEP = 0.0125  # s
SLOTS = "L107 L114 L304 L306 L404 L501 L503 L603 R104 R206 R305 R307 R403 R404 R501 R602".split()  # noqa: SIM905


def ideal(current, edges):
    """The band's analytic signal, with no delay and no phase shift."""
    frequencies = np.fft.fftfreq(len(current), 1 / SFREQ)
    return np.fft.ifft(2 * np.fft.fft(current) * ((frequencies >= edges[0]) & (frequencies <= edges[1])))


def recordings(geometry, current, seed):
    """The source's description, and what its sensors read in each setting, (samples, channels)."""
    run = LabWorld(geometry, seed).run(SLOTS, SFREQ, evoked=0.0)
    block = run.next(len(current))
    played = np.outer(current, run.patterns[:, -2])
    room = block.measured - block.brain
    # The real current takes the place of the simulated rhythm on that side.
    brain = block.brain - np.outer(block.sources[:, -2], run.patterns[:, -2])
    settings = {
        "opmlive": played,
        "opmlive, ten times as strong, in the lab": 10 * played + room + brain,
        "opmlive, with the room and sensor noise": played + room,
        "opmlive, with the rest of a brain too": played + room + brain,
    }
    return run.info, {name: np.c_[data, block.triggers].astype("f4") for name, data in settings.items()}


def through_chain(priors, info, data, delays):
    """The left motor region's analytic signal by band and delay, as the stream gives it."""
    array = bind(info, priors.helmet, {slot: slot for slot in SLOTS}, {}, lambda sensor: 15.0)
    signals = {}
    for name, edges in BANDS.items():
        bands = {str(index): {"edges": edges, "delay": delay, "phase": True} for index, delay in enumerate(delays)}
        chain = Chain(array, priors, ChainSettings(bands=bands), lambda *event, **details: None)
        outputs = chain.process(Chunk(data, np.arange(len(data)) / SFREQ), "bands".__eq__)
        values = np.concatenate([chunk.data for _, chunk in outputs])
        columns = dict(zip(chain.bands.stream.info.names, values.T, strict=True))
        for index, delay in enumerate(delays):
            signals[name, delay] = columns[f"left_motor_{index}"] * np.exp(1j * columns[f"left_motor_{index}_phase"])
    return signals


def plain_cfir(current, edges, delay):
    """Smetanin et al.'s filter without weights: the ideal response, cut off at the present and after 1 s."""
    lags = np.arange(SFREQ) / SFREQ - delay
    width = edges[1] - edges[0]
    taps = 2 * width / SFREQ * np.sinc(width * lags) * np.exp(1j * np.pi * sum(edges) * lags)
    return signal.fftconvolve(current, taps)[: len(current)]


def weighted_cfir(current, edges, delay):
    """The same with one tap per sample over 1 s, weighted by the whole recording's spectrum."""
    frequencies, densities = signal.welch(current, SFREQ, nperseg=1200, nfft=6000, return_onesided=False)
    response = 2 * ((frequencies >= edges[0]) & (frequencies <= edges[1])) * np.exp(-2j * np.pi * frequencies * delay)
    autocovariance, cross = np.fft.ifft(densities).real[:600], np.fft.ifft(densities * response)[:600]
    return signal.fftconvolve(current, linalg.solve_toeplitz(autocovariance, cross))[: len(current)]


def best_butterworth(current, edges, reference, scored):
    """Band-pass, rectify and smooth: the best correlation at each lag, of all the usual orders and smoothers."""
    lags, scores = np.arange(0, max(DELAYS) + 1e-6, LAG_STEP), []
    for order in (1, 2, 3, 4):
        rectified = np.abs(signal.sosfilt(signal.butter(order, edges, "bandpass", fs=SFREQ, output="sos"), current))
        for cutoff in (2, 3, 5, 8, 12):
            envelope = signal.sosfilt(signal.butter(2, cutoff, fs=SFREQ, output="sos"), rectified)
            scores.append([correlation(envelope, reference, lag, scored) for lag in lags])
    return np.max(scores, axis=0)


def correlation(estimate, reference, delay, scored):
    return np.corrcoef(np.abs(estimate[scored]), np.abs(np.roll(reference, round(delay * SFREQ))[scored]))[0, 1]


def phase_error(estimate, reference, scored):
    """The mean absolute error and its bias, in degrees. A current's sign is a convention, so either is right."""
    products = estimate[scored] * reference[scored].conj()
    errors = np.angle(products * np.sign(products.real.mean()))
    return np.degrees([np.abs(errors).mean(), np.angle(np.exp(1j * errors).mean())])


def main(folder, tuning):
    geometry = Geometry(builtin_helmet(), Anatomy())
    priors = make_priors(geometry, None, {})
    scored = slice(TUNING // 2, TUNING - 600) if tuning else slice(TUNING, -600)
    delays = (0.0, 0.05) if tuning else DELAYS
    scores, phases = {}, {}
    for seed, path in enumerate(sorted(folder.glob("subject*.mat")), 100 if tuning else 0):
        current = read_mat(path)["prestim_raw_yes_no"].ravel()[: TUNING if tuning else None]
        references = {name: ideal(current, edges) for name, edges in BANDS.items()}
        smoothed = {name: best_butterworth(current, edges, references[name], scored) for name, edges in BANDS.items()}
        info, settings = recordings(geometry, current, seed)
        ours = {setting: through_chain(priors, info, data, delays) for setting, data in settings.items()}
        for delay in delays:
            for name, edges in BANDS.items():
                estimates = {
                    **{setting: signals[name, delay] for setting, signals in ours.items()},
                    "weighted cFIR of 600 taps, on the current": weighted_cfir(current, edges, delay),
                    "plain cFIR, on the current": plain_cfir(current, edges, delay),
                }
                for method, estimate in estimates.items():
                    score = correlation(estimate, references[name], delay, scored)
                    scores.setdefault((name, method), {}).setdefault(delay, []).append(score)
                    if not delay:
                        phases.setdefault((name, method), []).append(phase_error(estimate, references[name], scored))
                best = smoothed[name][: round(delay / LAG_STEP) + 1].max()  # an early envelope can always wait
                method = "best Butterworth and smoothing, on the current"
                scores.setdefault((name, method), {}).setdefault(delay, []).append(best)

    rows = []
    for (name, method), by_delay in scores.items():
        errors = phases.get((name, method))
        phase = "{:.0f}° ({:+.0f}°)".format(*np.mean(errors, axis=0)) if errors else ""
        band = "{}-{} Hz".format(*BANDS[name])
        rows.append([band, method, *(f"{np.mean(values):.3f}" for values in by_delay.values()), phase])
    table(["Band", "Method", *(f"{delay * 1e3:.0f} ms" for delay in delays), "Phase error at 0 ms (bias)"], rows)
    for name in BANDS:
        each = {f"{delay * 1e3:.0f} ms": np.round(scores[name, "opmlive"][delay], 2).tolist() for delay in (0.0, 0.05)}
        print(f"opmlive, {name}, person by person: {each}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rhythms", type=Path)
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    main(arguments.rhythms, arguments.tuning)
