"""Learning in the simulated lab, which shares none of the chain's assumptions, and on real files."""

import json
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy import signal
from tools import UNSUPPRESSED, Log, chunks_of, correlation, even_slots, later, relative, setup_of, toml

from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.chain.outputs import output_streams
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.files.recordings import open_recording
from opmlive.operators.filters import design
from opmlive.session.schema import parse_session
from opmlive.session.setup import Setup
from opmlive.simulation.lab import LabWorld

RATE = 200
SLOTS = even_slots(16)
SOS = design([1, 40], [], RATE)
FIXED = {"enabled": False}


class Visit:
    """Forty seconds of one participant. Filters are scored on the exact covariances of the endless run."""

    def __init__(self, setup, world, movement):
        self.setup, self.run = setup, world.run(SLOTS, RATE, movement=movement)
        block = self.run.next(40 * RATE)
        self.samples = np.c_[block.measured, block.triggers]
        self.array = setup.sensors.bind(self.run.info, {slot: slot for slot in SLOTS})
        self.empty = np.setdiff1d(np.arange(144), self.array.rows)
        self.exact = self.run.covariances(SOS)
        self.limit = self.exact.cross @ np.linalg.inv(self.exact.measured)

    def chain(self, seconds=0, samples=None, log=None, priors=None, **tables):
        chain = Chain(self.array, priors or self.setup.priors, ChainSettings(**tables), Log() if log is None else log)
        if seconds:
            feed(chain, (self.samples if samples is None else samples)[: round(seconds * RATE)])
        return chain

    def squared_errors(self, matrix):
        exact, rows = self.exact, slice(len(matrix))
        return exact.truth[rows] + np.sum(matrix * (matrix @ exact.measured - 2 * exact.cross[rows]), axis=1)

    def explained(self, matrix):
        return 1 - self.squared_errors(matrix)[self.empty].sum() / self.exact.truth[self.empty].sum()

    def correlation(self, weights):
        variances = np.sum(weights * (weights @ self.exact.measured), axis=1) * self.exact.truth[144:]
        return np.mean(np.sum(weights * self.exact.cross[144:], axis=1) / np.sqrt(variances))


def feed(chain, samples, output="field"):
    results = chain.process(Chunk(samples, np.arange(len(samples)) / RATE), output.__eq__)
    return np.concatenate([chunk.data[:, :-1] for _, chunk in results]).astype(float)


def field_of(chain):
    return chain.operators.field(np.eye(len(chain.array))).T.astype(float)


@pytest.fixture(scope="module")
def world():
    setup = setup_of(sensors={"slots": SLOTS})
    return setup, LabWorld(setup.geometry, seed=500)


@pytest.fixture(scope="module")
def moving(world):
    return Visit(*world, movement=1.0)


@pytest.fixture(scope="module")
def still(world):
    return Visit(*world, movement=0.0)


@pytest.mark.parametrize("method", ["ssa", "qr"])
def test_the_field_nears_the_limit_and_states_its_error(moving, method):
    chain = moving.chain(30, reconstruct={"method": method})
    assert moving.explained(field_of(chain)) > 0.8 * moving.explained(moving.limit) > 0.3
    assert moving.explained(field_of(moving.chain(learn=FIXED))) < 0
    real = np.sqrt(moving.squared_errors(field_of(chain))[moving.empty].mean())
    assert np.sqrt(np.mean(chain.operators.errors[moving.empty] ** 2)) == pytest.approx(real, rel=0.3, abs=0)

    status = json.loads(json.dumps(chain.status(), allow_nan=False))["learning"]
    assert (status["state"], status["warning"]) == ("following", None)
    assert status["interference"] == pytest.approx(np.sqrt(np.diag(moving.exact.interference).mean()), rel=0.3, abs=0)
    assert np.median(list(status["noise"].values())) == pytest.approx(np.median(moving.run.noise) * 1e15, rel=0.35)


def test_each_method_of_the_currents_nears_the_limit(moving):
    scores = {}
    for method in ("mne", "lcmv", "hvb"):
        chain = moving.chain(32, currents={"method": method})
        assert (chain.operators.method, chain.calibrating) == (method, False)
        scores[method] = moving.correlation(chain.operators.roi.T)
    assert scores["mne"] > 0.8 * moving.correlation(moving.limit[144:])
    assert min(scores.values()) > scores["mne"] - 0.03


def test_hvb_works_without_learning(still):
    chain = still.chain(12, learn=FIXED, currents={"method": "hvb", "calibration": 10})
    assert chain.operators.method == "hvb"
    assert still.correlation(chain.operators.roi.T) > 0.7 * still.correlation(still.limit[144:])


def test_the_first_operators_come_within_three_seconds_and_do_no_harm(moving):
    chain = moving.chain(3)
    assert chain.status()["learning"]["state"] == "following"
    assert moving.explained(field_of(chain)) > moving.explained(field_of(moving.chain(learn=FIXED)))


@pytest.mark.parametrize("kind", ["alpha", "evoked", "spike"])
def test_the_brain_is_not_learnt_away(moving, kind):
    time = np.arange(20 * RATE) / RATE
    wave = {
        "alpha": 5e-12 * np.sin(2 * np.pi * 10 * time),
        "evoked": 1e-12 * np.exp(-(((time % 0.7 - 0.3) / 0.03) ** 2)),
        "spike": 1e-11 * np.exp(-(((time % 6 - 5) / 0.015) ** 2)),
    }[kind]
    pattern = moving.run.gain[:, np.abs(moving.run.gain[3]).argmax()]
    pattern = pattern / np.abs(pattern).max()
    samples = moving.samples[: len(time)] + np.outer(wave, np.r_[pattern, 0])
    passed = field_of(moving.chain(20, samples))[moving.array.rows] @ pattern
    assert passed @ pattern / (pattern @ pattern) > (0.9 if kind == "alpha" else 0.7)
    assert correlation(passed, pattern) > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_slow_wave_in_an_average_is_not_taken_for_movement(still, seed):
    rng, rows = np.random.default_rng(seed), still.array.rows
    gain = still.setup.priors.gain[rows]
    pattern = gain[:, rng.choice(np.argsort(np.linalg.norm(gain, axis=0))[-500:])]
    wave = np.exp(-(((np.arange(RATE) / RATE - 0.6) / 0.1) ** 2) / 2)
    response = np.outer(wave, 4e-12 * pattern / np.abs(pattern).max())
    average = np.c_[response + 1e-14 * rng.standard_normal(response.shape), np.zeros(RATE)]
    chain = still.chain(clean={"band": []})
    chain.learn_from([Chunk(average, np.arange(RATE) / RATE)], trials=100)
    assert relative(feed(chain, average)[:, rows], response) < 0.15


@pytest.mark.parametrize("channels", [slice(16), slice(1)], ids=["room", "one sensor"])
def test_one_artefact_does_not_throw_it(still, channels):
    spoilt = still.samples.copy()
    bump = 1e-10 * np.hanning(60)[:, None] * still.setup.geometry.helmet.orientations[still.array.rows, 2]
    spoilt[24 * RATE : 24 * RATE + 60, channels] += bump[:, channels]
    assert still.explained(field_of(still.chain(40, spoilt))) > still.explained(field_of(still.chain(40))) - 0.02


def test_a_noisy_sensor_is_found_and_counts_for_little(still):
    noisy = still.samples.copy()
    noisy[:, 4] += 1e-13 * np.sqrt(RATE / 2) * np.random.default_rng(0).normal(size=len(noisy))
    chain = still.chain(20, noisy, health={"enabled": False})
    assert chain.status()["learning"]["noise"][SLOTS[4]] == pytest.approx(100, rel=0.25)
    weight, usual = (np.linalg.norm(field_of(one)[still.empty, 4]) for one in (chain, still.chain(20)))
    assert weight < 0.5 * usual


def test_it_follows_within_seconds_when_the_head_starts_to_move(still, moving):
    onset = np.clip(np.arange(40 * RATE) / RATE - 20, 0, 1)[:, None]
    chain = still.chain(25, still.samples + onset * (moving.samples - still.samples), **UNSUPPRESSED)
    assert moving.explained(field_of(still.chain(20))) < 0
    assert moving.explained(field_of(chain)) > 0.5 * moving.explained(moving.limit)


def test_new_operators_fade_in_without_a_step(moving):
    chain = moving.chain(**UNSUPPRESSED)
    before = field_of(chain), chain.operators.roi.T
    outputs = [pair for chunk in chunks_of(moving.samples[:700], RATE, [7]) for pair in chain.process(chunk)]
    after = field_of(chain), chain.operators.roi.T
    measured = moving.samples[:700, :16]
    filtered = signal.sosfilt(SOS, measured - measured[0], axis=0)
    for output, old, new in zip(("field", "roi"), before, after, strict=True):
        change = filtered[100:] @ (new - old).T
        values = np.concatenate([chunk.data[:, :-1] for name, chunk in outputs if name == output])
        share = np.sum((values - filtered @ old.T)[100:] * change, axis=1) / np.sum(change**2, axis=1)
        np.testing.assert_allclose(share[[0, -1]], [0, 1], atol=1e-3)
        assert np.abs(np.diff(share)).max() < 0.04


@pytest.mark.parametrize("how", ["freeze", "follow"])
def test_frozen_operators_stay_put_even_through_a_bad_channel(moving, how):
    chain = moving.chain(31, learn={"follow": False}) if how == "follow" else moving.chain(10)
    if how == "freeze":
        chain.set_controls(chain.controls.with_frozen(True))
    before = chain.operators.roi
    chain.set_controls(chain.controls.with_marks([SLOTS[2]], True))
    feed(chain, moving.samples[: 2 * RATE])
    assert not chain.operators.roi[2].any()
    assert moving.explained(field_of(chain)) > 0.2
    chain.set_controls(chain.controls.with_marks([SLOTS[2]], False))
    feed(chain, moving.samples[2 * RATE : 15 * RATE])
    assert chain.status()["frozen"]
    np.testing.assert_array_equal(chain.operators.roi, before)
    chain.set_controls(chain.controls.with_frozen(False))
    feed(chain, moving.samples[15 * RATE : 18 * RATE])
    assert relative(chain.operators.roi, before) > 1e-3


def test_recalibrating_keeps_the_old_beamformer_until_the_new_is_ready(moving):
    chain = moving.chain(6, currents={"method": "lcmv", "calibration": 4})
    chain.set_controls(chain.controls.with_frozen(True))
    before = chain.operators.roi
    chain.recalibrate()
    feed(chain, moving.samples[6 * RATE : 9 * RATE])
    assert chain.calibrating
    assert chain.operators.roi is before
    feed(chain, moving.samples[9 * RATE : 12 * RATE])
    assert (chain.calibrating, chain.operators.method, chain.status()["frozen"]) == (False, "lcmv", True)
    assert chain.operators.roi is not before


@pytest.mark.parametrize("seconds", np.arange(4.125, 5.5, 0.25))  # through a fit, its build and the fade
def test_no_weight_changes_after_a_freeze(moving, seconds):
    chain, start = moving.chain(seconds, **UNSUPPRESSED), round(seconds * RATE)
    chain.set_controls(Controls(frozen=True))
    weights = chain.operators.roi
    currents = feed(chain, moving.samples[start : 7 * RATE], "roi")
    measured = moving.samples[: 7 * RATE, :16].astype(float)
    filtered = signal.sosfilt(SOS, measured - measured[0], axis=0)
    assert relative(currents, filtered[start:] @ weights) < 1e-5


@pytest.mark.parametrize("before_the_freeze", [1, 6])
def test_a_calibration_asked_for_while_frozen_ends_after_a_move(world, moving, before_the_freeze):
    previous = moving.chain(before_the_freeze, currents={"method": "lcmv", "calibration": 3})
    previous.set_controls(Controls(frozen=True))
    previous.recalibrate()
    slots = {slot: slot for slot in SLOTS} | {SLOTS[0]: even_slots(17)[16]}
    run = world[1].run(slots, RATE, number=1)
    array = moving.setup.sensors.bind(run.info, slots)
    chain = Chain(array, moving.setup.priors, previous.settings, Log(), previous=previous)
    chain.set_controls(previous.controls)
    assert chain.calibrating
    block = run.next(5 * RATE)
    feed(chain, np.c_[block.measured, block.triggers])
    assert (chain.calibrating, chain.operators.method, chain.status()["frozen"]) == (False, "lcmv", True)


def test_a_freeze_ends_a_calibration(moving):
    chain = moving.chain(6, currents={"method": "lcmv", "calibration": 4})
    chain.recalibrate()
    chain.set_controls(Controls(frozen=True))
    assert (chain.calibrating, chain.operators.method) == (False, "lcmv")


def test_nothing_is_learnt_or_judged_while_hands_are_in_the_helmet(moving):
    chain = moving.chain(10, log=(log := Log()))
    before, handled = chain.operators, moving.samples[10 * RATE : 25 * RATE].copy()
    handled[:, 3] = np.nan
    chain.set_controls(Controls(held=True))
    assert np.isfinite(feed(chain, handled)).all()
    assert chain.operators is before
    assert not log


def test_learning_health_and_marks_carry_on_over_a_move(world, moving):
    spoilt = moving.samples.copy()
    spoilt[18 * RATE :, 5] = np.nan
    previous = moving.chain(20, spoilt, currents={"method": "lcmv", "calibration": 5})
    previous.set_controls(previous.controls.with_marks([SLOTS[9]], True))
    slots = {slot: slot for slot in SLOTS} | {SLOTS[0]: even_slots(17)[16]}
    run = world[1].run(slots, RATE, number=1)
    array = moving.setup.sensors.bind(run.info, slots)
    chain = Chain(array, moving.setup.priors, previous.settings, Log(), previous=previous)
    assert (chain.bad, chain.operators.method) == ({SLOTS[5]: "vanished", SLOTS[9]: "marked"}, "lcmv")

    exact, empty = run.covariances(SOS), np.setdiff1d(np.arange(144), array.rows)
    matrix = field_of(chain)[empty]
    assert np.sum(matrix * (2 * exact.cross[empty] - matrix @ exact.measured)) / exact.truth[empty].sum() > 0.2
    block = run.next(12 * RATE)
    feed(chain, np.c_[block.measured, block.triggers])
    assert chain.updater.learner.learnt.known[0]


def test_a_slow_or_failing_fit_holds_nothing_up_and_is_tried_again(moving):
    chain = Chain(moving.array, moving.setup.priors, ChainSettings(), log := Log(), later(jobs := []))
    assert len(feed(chain, moving.samples[: 5 * RATE])) == 5 * RATE
    assert len(jobs) == 1
    jobs[0][1].set_exception(MemoryError("no room"))
    feed(chain, moving.samples[5 * RATE : 6 * RATE])
    assert "no room" in log.of("processing_failed")[0]["message"]
    assert len(jobs) == 2


def test_a_stalled_source_teaches_nothing(moving):
    chain = moving.chain(6, np.zeros_like(moving.samples))
    assert chain.status()["learning"]["state"] == "starting"


def test_a_field_that_is_not_worth_using_is_said_to_be(world):
    setup, lab = world
    run = lab.run(SLOTS[:5], RATE, movement=10.0)
    chain = Chain(setup.sensors.bind(run.info), setup.priors, ChainSettings(), log := Log())
    block = run.next(10 * RATE)
    feed(chain, np.c_[block.measured, block.triggers])
    assert "not worth using" in chain.status()["learning"]["warning"]
    assert len(log.of("field_poor")) == 1


def test_the_clean_output_is_plain_hfc_unless_asked(moving):
    plain, default, learnt = (
        feed(moving.chain(**tables), moving.samples[: 15 * RATE], "clean")[5 * RATE :]
        for tables in ({"learn": FIXED}, {}, {"clean": {"learnt": True}, **UNSUPPRESSED})
    )
    assert relative(default, plain) < 1e-6
    assert learnt.std() < 0.7 * plain.std()


def test_offsets_without_a_high_pass_are_learnt_as_interference(still):
    offsets = 1e-9 * np.r_[np.random.default_rng(0).normal(size=16), 0]
    chain = still.chain(10, still.samples + offsets, clean={"band": []})
    assert feed(chain, still.samples[10 * RATE : 20 * RATE] + offsets).std() < 1e-12


def test_a_trained_covariance_counts_only_as_far_as_it_explains_the_data(still):
    priors = still.setup.priors
    response = priors.gain[:, [500, 3000]] @ priors.gain[:, [500, 3000]].T  # all that an average would teach
    response = response * np.trace(priors.covariance) / np.trace(response) + 0.01 * priors.covariance
    trained = replace(priors, covariance=response, untrained=priors.covariance)
    untrained = still.explained(field_of(still.chain(20)))
    assert still.explained(field_of(still.chain(20, priors=trained))) > untrained - 0.02
    assert still.explained(field_of(still.chain(learn=FIXED, priors=trained))) < untrained - 0.2


@pytest.mark.parametrize("name", ["empty_raw.fif", "empty-cov.fif"])
def test_an_empty_room_teaches_a_pattern_that_could_pass_for_brain(still, tmp_path, name):
    pattern = still.run.gain[:, np.abs(still.run.gain[3]).argmax()]
    pattern, rng = pattern / np.abs(pattern).max(), np.random.default_rng(0)
    hum = np.outer(3e-12 * np.sin(2 * np.pi * 23 * np.arange(20 * RATE) / RATE), pattern)
    empty = hum + 1e-13 * rng.normal(size=hum.shape)
    if "cov" in name:
        mne.Covariance(np.cov(empty.T), SLOTS, [], [], len(empty)).save(tmp_path / name, verbose="error")
    else:
        mne.io.RawArray(empty.T, mne.create_info(SLOTS, RATE, "mag"), verbose="error").save(tmp_path / name)
    priors = setup_of(sensors={"slots": SLOTS}, learn={"noise": tmp_path / name}).priors
    samples = still.samples[: len(hum)] + np.c_[hum, np.zeros(len(hum))]

    def left(seconds, priors):
        return np.linalg.norm(field_of(still.chain(seconds, samples, priors=priors))[still.array.rows] @ pattern)

    assert max(left(0, priors), left(10, priors)) < 0.2 * left(10, None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"text", "an MNE covariance"),
        (["A", "B"], "does not fit"),
        (SLOTS, "no noise in tesla"),
    ],
)
def test_a_wrong_noise_file_is_refused(tmp_path, content, message):
    path = tmp_path / "wrong-cov.fif"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content:
        mne.Covariance(np.eye(len(content)), content, [], [], 10).save(path, verbose="error")
    with pytest.raises(OpmliveError, match=message):
        _ = setup_of(sensors={"slots": SLOTS}, learn={"noise": path}).priors


def real_chain(file, **tables):
    recording = open_recording(file)
    setup = Setup(parse_session(toml(**tables), Path.cwd()), recording.info)
    chain = Chain(setup.sensors.bind(recording.info), setup.priors, setup.tables, Log())
    return chain, np.concatenate([chunk.data for chunk in recording.chunks()])


def test_half_a_second_of_a_real_room_halves_the_mains_in_the_next(data):
    tables = {"helmet": {"file": data / "helmets/M1p5_adult_S_info.tsv"}, "sensors": {"map": data / "cerca/slots.tsv"}}
    left = []
    for learnt in (False, True):
        chain, samples = real_chain(data / "cerca/20220623_095714.cMEG", clean={"learnt": learnt}, **tables)
        chain.learn_from([Chunk(samples[:600], np.arange(600) / 1200)])
        clean = feed(chain, samples, "clean")[600:, :128]
        left.append(np.linalg.norm(np.fft.rfft(clean * np.hanning(600)[:, None], axis=0)[25]))
    assert left[1] < 0.5 * left[0]


def test_hfc_takes_interference_as_a_files_own_projectors_left_it(data):
    file = data / "evoked/left_auditory-ave.fif"
    evoked = mne.read_evokeds(file, verbose="error")[0]
    slots = evoked.ch_names[::5]
    chain, _ = real_chain(file, helmet={"file": file}, sensors={"slots": slots}, clean={"band": []}, learn=FIXED)
    room = np.array([channel["loc"][9:] for channel in evoked.info["chs"]]) @ np.full((3, 100), 1e-11)
    vectors = np.linalg.qr(np.concatenate([proj["data"]["data"] for proj in evoked.info["projs"][:3]]).T)[0]
    interference = (room - vectors @ (vectors.T @ room)).T
    assert feed(chain, interference, "clean").std() < 0.01 * interference.std()
    assert len(output_streams(chain)["clean"].info.projectors.vectors) == 6


def test_hfc_is_not_done_again_on_a_file_that_has_had_it(data):
    file = data / "opm_auditory/opm-evoked-ave.fif"
    streams = output_streams(real_chain(file, helmet={"file": file})[0])
    assert len(streams["clean"].info.projectors.vectors) == 8
    assert streams["field"].facts["rank"] == 78
