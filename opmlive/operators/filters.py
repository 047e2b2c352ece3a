"""The causal band-pass and notch, run as one matrix product per block of samples."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError

BLOCK = 64  # samples; the work per sample grows with it, the overhead per sample shrinks
_ORDER = 4
_NOTCH_WIDTH = 2.0  # Hz


def design(band: Sequence[float], notch: Sequence[float], sfreq: float) -> Floats:
    """Second-order sections: a Butterworth band-pass, or low-pass if the band starts at 0, then notches."""
    for name, frequencies in (("band", band), ("notch", notch)):
        if frequencies and max(frequencies) >= sfreq / 2:
            raise OpmliveError(
                f"clean.{name}: {max(frequencies):g} Hz is not below half the source's rate of {sfreq:g} Hz. "
                f"Stay under {sfreq / 2:g} Hz."
            )
    sections = [np.zeros((0, 6))]
    if band:
        edges, kind = (band, "bandpass") if band[0] else (band[1], "lowpass")
        sections.append(signal.butter(_ORDER, edges, kind, fs=sfreq, output="sos"))
    sections += [np.concatenate(signal.iirnotch(f, f / _NOTCH_WIDTH, fs=sfreq))[None] for f in notch]
    return np.concatenate(sections)


def group_delay(sos: Floats, band: Sequence[float], sfreq: float) -> dict[str, float]:
    """The filter's delay in seconds at the middle of its band, and its range over the band."""
    low, high = band or (0.0, sfreq / 4)
    middle = float(np.sqrt(low * high) or high / 2)
    frequencies = np.r_[middle, np.linspace(low or high / 100, high, 200)]
    delays = np.zeros(len(frequencies))
    if len(sos):
        before, after = (signal.sosfreqz(sos, frequencies + step, fs=sfreq)[1] for step in (-1e-4, 1e-4))
        passed = np.abs(before) > 0.5  # the phase jumps at the bottom of a notch
        delays = -np.angle(after * before.conj()) / (2 * np.pi * 2e-4) * np.where(passed, 1, np.nan)
    return {
        "frequency": middle,
        "seconds": float(np.nan_to_num(delays[0])),
        "least": float(np.nanmin(delays)),
        "most": float(np.nanmax(delays)),
    }


class BlockFilter:
    """An IIR filter over the columns of an array. The caller keeps the state, (order, columns).

    A linear filter maps its state and a block of input linearly to its next state and output. That map is
    found once per block length, by filtering unit vectors, and BLAS then does in one call what `sosfilt` does
    sample by sample. Because it is linear, the state of a mix of channels is the same mix of their states.
    """

    def __init__(self, sos: Floats) -> None:
        self.order = 2 * len(sos)
        self.steady = signal.sosfilt_zi(sos).reshape(-1, 1) if len(sos) else np.zeros((0, 1))  # for input 1
        # maps[n] takes the state stacked on n samples to the next state stacked on n outputs.
        self.maps = [self._map(sos, samples) for samples in range(BLOCK + 1)]

    def _map(self, sos: Floats, samples: int) -> Floats:
        units = np.eye(self.order + samples)
        if not (samples and self.order):
            return units
        state = units[: self.order].reshape(len(sos), 2, -1)
        output, state = signal.sosfilt(sos, units[self.order :], axis=0, zi=state)
        return np.concatenate([state.reshape(self.order, -1), output])

    def run(self, data: Floats, state: Floats) -> tuple[Floats, Floats]:
        """The filtered data, and the state after it."""
        order = self.order
        if not order:
            return data, state
        if len(data) <= BLOCK:
            both = self.maps[len(data)].dot(np.concatenate((state, data)))
            return both[order:], both[:order]
        output = np.empty(data.shape)
        for start in range(0, len(data), BLOCK):
            output[start : start + BLOCK], state = self.run(data[start : start + BLOCK], state)
        return output, state
