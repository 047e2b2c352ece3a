"""The bands in the chain: what they give, and what must not change them."""

from dataclasses import replace

import numpy as np
import pytest
from pymatreader import read_mat
from scipy import signal
from tools import UNSUPPRESSED, Log, chunks_of, correlation, later, read_fif, relative, setup_of, write_session

from opmlive.chain.chain import Chain
from opmlive.chain.outputs import output_streams
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.simulation.lab import LabWorld

SFREQ = 200
SLOTS = [f"{side}{place}" for side in "LR" for place in (105, 107, 204, 206, 304, 306, 404, 603)]
BANDS = {"mu": {"edges": [8, 13], "relative": True}, "beta": {"edges": [15, 29], "delay": 0.0, "phase": True}}


class Lab:
    """A minute in the simulated lab, and chains for it."""

    def __init__(self):
        self.setup = setup_of(sensors={"slots": SLOTS})
        self.world = LabWorld(self.setup.geometry, seed=3)
        self.run = self.world.run(SLOTS, SFREQ)
        self.block = self.run.next(60 * SFREQ)
        self.samples = np.c_[self.block.measured, self.block.triggers].astype("f4")
        self.pattern = np.r_[self.run.patterns[:, -2], 0]  # of the left mu rhythm

    def chain(self, bands=BANDS, source=None, slots=None, tables=None, **options):
        array = self.setup.sensors.bind(source or self.run.info, slots)
        settings = ChainSettings(bands=bands, **(tables or {}))
        return Chain(array, self.setup.priors, settings, options.pop("report", Log()), **options)


@pytest.fixture(scope="module")
def lab():
    return Lab()


def play(chain, samples, sizes=(500,), output="bands"):
    chunks = chunks_of(samples, chain.array.source.sfreq, sizes)
    results = [pair for chunk in chunks for pair in chain.process(chunk, ("roi", "bands").__contains__)]
    return np.concatenate([result.data for name, result in results if name == output])


def seconds(start, stop):
    return slice(round(start * SFREQ), round(stop * SFREQ))


def ideal(values, low, high, sfreq=SFREQ):
    frequencies = np.fft.rfftfreq(len(values), 1 / sfreq)
    return signal.hilbert(np.fft.irfft(np.fft.rfft(values) * ((frequencies >= low) & (frequencies <= high))))


def test_the_stream_follows_the_currents_with_the_sources_times_and_triggers(lab):
    chain = lab.chain(batch=0.05)
    channels = output_streams(chain)["bands"].info.channels
    assert [(channel.name, channel.unit) for channel in channels[::2]] == [
        ("left_motor_mu", "Am"),
        ("left_motor_beta", "Am"),
        ("left_motor_beta_phase", "rad"),
        ("left_motor_mu_relative", ""),
        ("STI", ""),
    ]
    for chunk in chunks_of(lab.samples[:200], SFREQ, [2]):
        outputs = list(chain.process(chunk))
        assert [name for name, _ in outputs[:2]] == ["roi", "bands"]
        assert np.array_equal(outputs[1][1].times, chunk.times)
        assert np.array_equal(outputs[1][1].data[:, -1], chunk.data[:, -1])


def test_chunking_offsets_and_the_chains_filter_change_nothing(lab):
    samples = lab.samples[seconds(0, 16)].astype(float)
    samples[seconds(6, 7), 3] = np.nan
    whole = play(lab.chain(), samples, [len(samples)])
    for other in (play(lab.chain(batch=0.05), samples, [1, 7, 3, 90]), play(lab.chain(), samples + 2e-9)):
        assert (np.abs(other - whole)[1:, :-1] < 2e-3 * whole[:, :-1].std(axis=0)).all()  # the first has no phase
    sound = lab.samples[seconds(0, 16)]
    narrow = play(lab.chain(tables={"clean": {"band": [30.0, 40.0]}, **UNSUPPRESSED}), sound)
    assert (
        relative(narrow[seconds(12, 16), :4], play(lab.chain(tables=UNSUPPRESSED), sound)[seconds(12, 16), :4]) < 1e-3
    )


@pytest.mark.parametrize("sfreq", [250, 5000])
def test_a_rhythm_comes_out_with_its_size_and_phase_after_the_stated_delay(lab, sfreq):
    times = np.arange(8 * sfreq) / sfreq
    wave = 20e-9 * (1 + 0.6 * np.sin(2 * np.pi * 0.7 * times)) * np.exp(2j * np.pi * 10.3 * times)
    bands = {"mu": {"edges": [8, 13], "delay": 0.2, "phase": True}}
    chain = lab.chain(bands, replace(lab.run.info, sfreq=sfreq), tables={"learn": {"enabled": False}})
    values = play(chain, np.outer(wave.real, lab.pattern), [sfreq // 10])
    expected = np.roll(wave, sfreq // 5) * (lab.pattern[:-1] @ chain.operators.roi[:, 0])
    error = (values[:, 0] * np.exp(1j * values[:, 2]) - expected)[3 * sfreq :]
    assert np.abs(error).mean() < 0.1 * np.abs(expected).mean()


def test_operators_learnt_in_the_band_beat_the_currents_own(lab):
    truth = np.abs([ideal(current, 8, 13) for current in lab.block.truth[:, -2:].T]).T
    truth = np.roll(truth, round(0.05 * SFREQ), axis=0)[seconds(25, 59)]
    learnt, fixed = (lab.chain(tables={"learn": {"enabled": enabled}}) for enabled in (True, False))
    scores = [correlation(play(chain, lab.samples)[seconds(25, 59), :2], truth).mean() for chain in (learnt, fixed)]
    assert scores[0] > max(scores[1] + 0.1, 0.35)
    assert learnt.status()["bands"]["learnt"]
    assert not fixed.status()["bands"]["learnt"]


def test_a_strong_broad_source_is_not_taken_for_the_room(lab):
    current = 200e-9 * signal.lfilter([0.3], [1, -0.95], np.random.default_rng(0).standard_normal(30 * SFREQ))
    values = play(lab.chain(), lab.samples[seconds(0, 30)] + np.outer(current, lab.pattern))
    truth = np.roll(np.abs(ideal(current, 8, 13)), round(0.05 * SFREQ))
    assert correlation(values[seconds(15, 29), 0], truth[seconds(15, 29)]) > 0.5  # the current itself gives 0.7


def test_the_filters_adapt_to_the_participants_spectrum(lab):
    """A strong rhythm just outside the band leaks through a filter that does not know of it."""
    neighbour = np.outer(100e-9 * np.sin(2 * np.pi * 6.5 * np.arange(30 * SFREQ) / SFREQ), lab.pattern)
    own = np.outer(lab.block.sources[seconds(0, 30), -2], lab.pattern)
    truth = np.roll(np.abs(ideal(lab.block.sources[seconds(0, 30), -2], 8, 13)), 10)[seconds(15, 29)]
    chains = (lab.chain(tables={"learn": {"enabled": enabled}}) for enabled in (True, False))
    adapted, fixed = (correlation(play(chain, own + neighbour)[seconds(15, 29), 0], truth) for chain in chains)
    assert adapted > 0.8 > fixed + 0.3


def test_new_operators_make_no_step(lab):
    analytic = play(lab.chain({"mu": {"edges": [8, 13], "phase": True}}), lab.samples[seconds(0, 30)])
    analytic = analytic[:, :2] * np.exp(1j * analytic[:, 2:4])
    steps = np.abs(analytic[1:] - np.exp(2j * np.pi * 10.5 / SFREQ) * analytic[:-1])
    at_whole_seconds = steps[2 * SFREQ - 1 :: SFREQ]
    assert (at_whole_seconds.max(axis=0) < np.quantile(steps[SFREQ:], 0.999, axis=0)).all()


@pytest.mark.parametrize("how", ["freeze", "settle"])
def test_frozen_bands_give_the_same_output_for_the_same_samples(lab, how):
    chain, following = lab.chain(tables={"learn": {"follow": how == "freeze"}}), lab.chain()
    for each in (chain, following):
        play(each, lab.samples[seconds(0, 30)])
    if how == "freeze":
        chain.set_controls(chain.controls.with_frozen(True))
    stretch = lab.samples[seconds(30, 50)]
    differences = []
    for each in (chain, following):
        first, second = (play(each, stretch)[seconds(8, 20), :4] for _ in range(2))
        differences.append(relative(first, second))
    assert differences[0] < 1e-4 < 0.02 < differences[1]


def test_a_channel_that_fails_and_returns_leaves_the_envelopes_nearly_as_they_were(lab):
    offsets = np.r_[np.linspace(-1e-9, 1e-9, 16), 0]
    sound = lab.samples[seconds(0, 24)] + offsets
    broken = sound.copy()
    broken[seconds(16, 18), 7] = np.nan
    outputs = []
    for samples in (sound, broken):
        chain = lab.chain()
        play(chain, samples[seconds(0, 15)])
        chain.set_controls(chain.controls.with_frozen(True))
        outputs.append(play(chain, samples[seconds(15, 24)])[:, :4])
    assert relative(outputs[1], outputs[0]) < 0.15
    assert relative(outputs[1][-SFREQ:], outputs[0][-SFREQ:]) < 0.01


def test_a_gap_does_not_ring(lab):
    chain = lab.chain()
    before = play(chain, lab.samples[seconds(0, 15)])
    after = lab.samples[seconds(30, 32)] + 1e-9
    outputs = [result for name, result in chain.process(Chunk(after, np.arange(400) / SFREQ, 3000)) if name == "bands"]
    assert outputs[0].lost == 3000
    assert np.concatenate([output.data for output in outputs])[:, :4].max() < 3 * before[seconds(8, 15), :4].max()


def test_relative_values_refer_to_the_baseline_once_it_is_complete(lab):
    log = Log()
    chain = lab.chain(report=log, tables=UNSUPPRESSED)  # which would distrust a room that is twice as loud
    start = play(chain, lab.samples[seconds(0, 30)])
    assert start[seconds(10, 30), 6:8].mean() == pytest.approx(1, abs=0.2)
    chain.set_controls(chain.controls.with_frozen(True))
    chain.take_baseline(10)
    assert chain.status()["bands"] == {"learnt": True, "baseline": "taking", "baseline_left": 10}
    during = play(chain, 2 * lab.samples[seconds(30, 41)])[seconds(1, 11)]
    assert during[:, 6:8].mean() > 1.5
    assert len(log.of("baseline_taken")) == 1
    after = play(chain, lab.samples[seconds(41, 45)])
    assert relative(after[:, 6:8], after[:, :2] / during[:, :2].mean(axis=0)) < 0.02
    with pytest.raises(OpmliveError, match="from 1 to 600"):
        chain.take_baseline(float("nan"))
    with pytest.raises(OpmliveError, match="relative = true"):
        lab.chain({"mu": [8, 13]}).take_baseline(10)


def test_learning_and_the_baseline_survive_a_move(lab):
    chain = lab.chain(tables=UNSUPPRESSED)
    play(chain, lab.samples[seconds(0, 30)])
    slots = {slot: slot for slot in SLOTS} | {"R603": "R501"}
    moved, samples = lab.chain(slots=slots, previous=chain, tables=UNSUPPRESSED), lab.samples[seconds(30, 34)]
    assert moved.status()["bands"]["learnt"]
    chain.set_controls(chain.controls.with_frozen(True))
    chain.set_controls(chain.controls.with_marks(["R603"], True))  # the moved sensor is not used before the next fit
    values, expected = (play(each, samples)[2 * SFREQ :] for each in (moved, chain))
    assert relative(values[:, :4], expected[:, :4]) < 0.02
    assert relative(values[:, 6:8], expected[:, 6:8]) < 0.05


def test_a_fit_that_is_late_or_fails_leaves_the_output_running(lab):
    jobs, log = [], Log()
    chain = lab.chain(submit=later(jobs), report=log)
    play(chain, lab.samples[seconds(0, 8)])
    for _, future in jobs:
        future.set_exception(MemoryError("no room"))
    assert np.isfinite(play(chain, lab.samples[seconds(8, 10)])).all()
    assert "The bands could not learn" in log.text()
    assert not play(lab.chain(), np.zeros_like(lab.samples[seconds(0, 8)]))[:, :4].any()


def test_real_rhythms_are_followed(lab, data):
    current = read_mat(data / "rhythms" / "subject3.mat")["prestim_raw_yes_no"][:40].ravel()
    bands = {"mu": [8, 13], "beta": [15, 29]}
    values = play(lab.chain(bands, replace(lab.run.info, sfreq=600.0)), np.outer(current, lab.pattern), [600])
    for column, edges, least in ((0, (8, 13), 0.85), (2, (15, 29), 0.92)):
        truth = np.roll(np.abs(ideal(current, *edges, sfreq=600)), 30)
        assert correlation(values[6000:-600, column], truth[6000:-600]) > least


def test_apply_writes_the_bands(cli):
    source = {"driver": "simulator", "world": "lab", "sfreq": SFREQ}
    write_session("s.toml", source=source, sensors={"slots": SLOTS}, bands=BANDS)
    cli("simulate", "s.toml", "--seconds", 12, "--out", "sim_raw.fif")
    cli("apply", "s.toml", "sim_raw.fif", "--out", "out")
    raw, setup = read_fif("out/bands_raw.fif"), setup_of(source=source, sensors={"slots": SLOTS}, bands=BANDS)
    chain = Chain(setup.sensors.bind(setup.make_driver().open()), setup.priors, setup.tables, Log())
    live = play(chain, read_fif("sim_raw.fif").get_data().T, [2])
    assert raw.ch_names == list(chain.bands.stream.info.names)
    assert relative(raw.get_data()[:4].T, live[:, :4]) < 1e-4


@pytest.mark.parametrize(
    ("bands", "words"),
    [
        ({"mu": [13, 8]}, r"bands.mu.edges: should be \[low, high\]"),
        ({"mu": [8, 12, 5]}, "decimal points"),
        ({"mu": "8-13"}, r"bands.mu: should be edges in Hz"),
        ({"mu": {"edges": [8, 13], "delay": 50}}, "write 50 ms as 0.05"),
        ({"mu": {"edges": [8, 13], "dealy": 0}}, "bands.mu.dealy: unknown key.*delay"),
        ({"wide": {"edges": [8, 70], "delay": 0.5}}, "Stay under 0.2"),
        ({"gamma": [60, 90]}, "Stay under 80 Hz"),
        ({"a<b": [8, 13]}, "cannot name a band"),
        ({"mu": {"edges": [8, 13], "phase": True}, "mu_phase": [8, 13]}, "two channels would be called"),
        ({f"b{number}": [8, 13] for number in range(9)}, "at most 8"),
    ],
)
def test_a_wrong_band_is_explained(lab, bands, words):
    with pytest.raises(OpmliveError, match=words):
        lab.chain(setup_of(bands=bands).tables.bands)
