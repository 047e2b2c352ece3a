"""Suppression and quality, scored against the simulated participant's true field, and on a real heart."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy import signal
from tools import UNSUPPRESSED, Log, chunks_of, correlation, even_slots, relative, setup_of

import opmlive
from opmlive.chain.chain import Chain
from opmlive.chain.controls import Controls
from opmlive.chain.settings import ChainSettings
from opmlive.core.chunk import Channel
from opmlive.core.errors import OpmliveError
from opmlive.core.quality import CAUSES, BadSpans, is_bad
from opmlive.operators.filters import design
from opmlive.simulation.behaviour import behaviour_of
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.task import spike

RATE, SECONDS = 200, 60
LATE = slice(20 * RATE, None)
TIMES = np.arange(SECONDS * RATE) / RATE


def filtered(samples, sfreq=RATE):
    return signal.sosfilt(design([1, 40], [], sfreq), samples - samples[0], axis=0)


@pytest.fixture(scope="module")
def lab():
    setup = setup_of(sensors={"slots": even_slots(16)})
    return setup, LabWorld(setup.geometry, seed=501)


class Visit:
    def __init__(self, lab, participant, sensors=16, **changes):
        self.setup, world = lab
        self.slots = {slot: slot for slot in even_slots(sensors)}
        self.run = world.run(self.slots, RATE, person=behaviour_of(participant, **changes))
        self.block = self.run.next(len(TIMES))
        self.empty = np.setdiff1d(np.arange(144), self.run.rows)
        self.truth = filtered(self.block.truth)

    def chain(self, extra=(), batch=0.0, **tables):
        source = replace(self.run.info, channels=(*self.run.info.channels, *extra))
        array = self.setup.sensors.bind(source, self.slots)
        return Chain(array, self.setup.priors, ChainSettings(**tables), Log(), batch=batch)

    def samples(self, added=0.0, extra=None):
        samples = np.c_[self.block.measured + added, self.block.triggers]
        return samples if extra is None else np.c_[samples, extra]

    def explained(self, field, span=LATE):
        truth = self.truth[span, self.empty]
        return 1 - np.sum((field[span, self.empty] - truth) ** 2) / np.sum(truth**2)

    def limit(self):
        """Of the best fixed spatial filter, fitted to the very samples that it is scored on."""
        measured = filtered(self.block.measured)
        return self.explained(measured @ np.linalg.lstsq(measured[LATE], self.truth[LATE])[0])


def play(chain, samples, sizes=(1000,)):
    outputs = {}
    for chunk in chunks_of(samples, RATE, sizes):
        for name, result in chain.process(chunk):
            outputs.setdefault(name, []).append(result.data)
    for name, result in chain.flush():
        outputs[name].append(result.data)
    return {name: np.concatenate(parts).astype(float) for name, parts in outputs.items()}


@pytest.fixture(scope="module")
def fidgeting(lab):
    visit = Visit(lab, "fidgets")
    bands = {"theta": [4, 8]}
    return visit, *(play(visit.chain(bands=bands, **tables), visit.samples()) for tables in ({}, UNSUPPRESSED))


def test_turns_of_the_head_leave_the_field_the_currents_and_the_bands(fidgeting):
    visit, on, off = fidgeting
    assert visit.explained(on["field"]) > 0.9 * visit.limit() > visit.explained(off["field"]) + 0.2
    with_it, without = (correlation(each["roi"][LATE, :2], visit.truth[LATE, 144:]).mean() for each in (on, off))
    assert with_it > without + 0.05
    assert np.quantile(on["bands"][LATE, :2], 0.99) < 0.7 * np.quantile(off["bands"][LATE, :2], 0.99)
    assert np.array_equal(on["clean"], off["clean"])


@pytest.mark.parametrize(("participant", "sensors"), [("moves a limb", 16), ("blinks hard", 16), ("fidgets", 56)])
def test_the_field_comes_near_the_best_fixed_filter(lab, participant, sensors):
    visit = Visit(lab, participant, sensors)
    assert visit.explained(play(visit.chain(), visit.samples())["field"]) > 0.87 * visit.limit()


def test_a_still_participant_loses_nothing_and_nothing_is_marked(lab):
    visit = Visit(lab, "still")
    on, off = (play(visit.chain(**tables), visit.samples()) for tables in ({}, UNSUPPRESSED))
    assert visit.explained(on["field"]) > visit.explained(off["field"]) - 0.01
    assert is_bad(on["quality"][LATE]).mean() < 0.01
    assert (on["quality"][: 2 * RATE, 1] == CAUSES.index("startup")).all()


def test_the_output_does_not_depend_on_the_chunks(fidgeting):
    visit, whole, _ = fidgeting
    pieces = play(
        visit.chain(batch=0.02, bands={"theta": [4, 8]}), visit.samples()[: 30 * RATE], (1, 2, 1, 3, 1, 1, 17)
    )
    assert (whole["quality"][5 * RATE : 30 * RATE, 1] == CAUSES.index("movement")).any()
    for name, values in pieces.items():
        expected = whole[name][: len(values)]
        assert (np.abs(values - expected) <= 1e-4 * expected.std(axis=0)).all(), name


def test_the_gate_works_while_frozen(fidgeting):
    visit, _, off = fidgeting
    chain, samples = visit.chain(), visit.samples()
    before = play(chain, samples[: 15 * RATE])["field"]
    chain.set_controls(Controls(frozen=True))
    field = np.r_[before, play(chain, samples[15 * RATE :])["field"]]
    assert visit.explained(field) > 0.8 * visit.limit() > visit.explained(off["field"])


def test_spikes_are_kept(lab):
    visit, rng = Visit(lab, "ordinary"), np.random.default_rng(0)
    peaks = np.arange(32, 60, 1.5)
    patterns = visit.run.gain[:, rng.integers(visit.run.gain.shape[1], size=len(peaks))]
    spikes = 300e-9 * spike(TIMES[:, None] - peaks) @ patterns.T
    changes = []
    for tables in ({}, UNSUPPRESSED):
        fields = [play(visit.chain(learn={"follow": False}, **tables), visit.samples(x))["field"] for x in (spikes, 0)]
        changes.append((fields[0] - fields[1])[np.round(peaks * RATE).astype(int)[:, None] + np.arange(-10, 30)])
    kept = np.sum(changes[0] * changes[1], axis=(1, 2)) / np.sum(changes[1] ** 2, axis=(1, 2))
    assert np.median(kept) > 0.9
    assert np.quantile(kept, 0.1) > 0.55


def test_every_knock_is_marked_as_one(lab):
    visit, spans = Visit(lab, "still", knocks=12), BadSpans(RATE)
    spans.add(0, play(visit.chain(), visit.samples())["quality"])
    knocks = signal.find_peaks(np.abs(visit.block.artefacts["knocks"]).max(axis=1), 5e-12, distance=RATE)[0]
    knocks = knocks[knocks > 4 * RATE]
    assert len(knocks) > 7
    for knock in knocks:
        assert [span.cause for span in spans.spans if span.start <= knock < span.stop] == ["knock"]


def test_hands_rails_and_missing_values_are_named_at_their_samples(lab):
    visit = Visit(lab, "still")
    chain, samples = visit.chain(), visit.samples()[: 8 * RATE]
    samples[1000:1003, 2], samples[1100:1102, :8] = 1e-3, np.nan
    causes = play(chain, samples[:1400])["quality"][:, 1]
    assert np.flatnonzero(causes == CAUSES.index("railing")).tolist() == [1000, 1001, 1002]
    assert np.flatnonzero(causes == CAUSES.index("dropout")).tolist() == [1100, 1101]
    chain.set_controls(Controls(held=True))
    quality = play(chain, samples[1400:])["quality"]
    assert is_bad(quality).all()
    assert (quality[:, 1] == CAUSES.index("hands")).all()


def room(visit, rng):
    """Six distant sources of broadband interference: (samples, 6), and their field on the sensors."""
    sources = 5e-12 * rng.standard_normal((len(TIMES), 6))
    basis = visit.setup.priors.basis[visit.run.rows, :8]
    return sources, sources @ rng.standard_normal((6, 8)) @ (basis / np.abs(basis).max(axis=0)).T


def test_a_lasting_change_is_learnt_and_then_trusted(lab):
    visit = Visit(lab, "still")
    field = room(visit, np.random.default_rng(0))[1]
    outputs = play(visit.chain(), visit.samples(field * (TIMES > 20)[:, None]))
    always = play(visit.chain(), visit.samples(field))
    assert is_bad(outputs["quality"][20 * RATE : 21 * RATE]).any()
    assert is_bad(outputs["quality"][32 * RATE :]).mean() < 0.05
    late = slice(32 * RATE, None)
    assert visit.explained(outputs["field"], late) > visit.explained(always["field"], late) - 0.05


def test_reference_sensors_give_back_what_the_room_took_and_a_broken_one_does_no_harm(lab):
    visit, rng = Visit(lab, "still"), np.random.default_rng(0)
    sources, field = room(visit, rng)
    references = (
        sources @ np.linalg.qr(rng.standard_normal((6, 6)))[0] * 3 + 2e-9 + 1e-13 * rng.standard_normal(sources.shape)
    )
    channels, bands = [Channel(f"REF{n}", "misc", "T") for n in range(6)], {"beta": [15, 29]}
    used, unused = (
        play(visit.chain(channels, bands=bands, suppress=table), visit.samples(field, references))
        for table in ({}, {"references": []})
    )
    quiet = play(visit.chain(bands=bands), visit.samples())
    assert visit.explained(used["field"]) > visit.explained(quiet["field"]) - 0.03
    assert visit.explained(used["field"]) > visit.explained(unused["field"]) + 0.1
    near, far = (correlation(each["bands"][LATE, :2], quiet["bands"][LATE, :2]).mean() for each in (used, unused))
    assert near > far + 0.05
    assert relative(used["clean"], unused["clean"]) < 1e-6

    references[30 * RATE :, 0], references[35 * RATE, 1] = np.nan, 1.0
    broken = play(visit.chain(channels), visit.samples(field, references))
    assert visit.explained(broken["field"]) > visit.explained(unused["field"])


def test_an_ecg_finds_a_heart_that_the_sensors_alone_do_not_and_an_eog_teaches_the_eyes(lab):
    visit = Visit(lab, "still", heart=0.35e-12, blinks=0.5e-12)
    body, artefacts = visit.block.body, visit.block.artefacts
    leads = [Channel(name, "misc", "V") for name in ("ECG063", "VEOG", "HEOG")]
    told, untold = visit.chain(leads), visit.chain()
    play(told, visit.samples(extra=np.c_[body["ecg"], body["eog"]]))
    play(untold, visit.samples())
    assert not untold.updater.learner.learnt.artefacts.heart.any()
    assert told.status()["suppression"] == {
        "ready": True,
        "heart": True,
        "references": [],
        "eog": ["VEOG", "HEOG"],
        "ecg": ["ECG063"],
    }
    found = told.updater.learner.learnt.artefacts
    for learnt, true in ((found.heart, artefacts["heart"]), (found.eyes, artefacts["eyes"])):
        assert abs(np.linalg.eigh(learnt)[1][:, -1] @ np.linalg.svd(true, full_matrices=False)[2][0]) > 0.85


def test_a_named_channel_that_the_source_lacks_is_an_error(lab):
    with pytest.raises(OpmliveError, match=r"suppress.ecg: the source has no channel 'EKG1'.*EKG2"):
        Visit(lab, "still").chain([Channel("EKG2", "misc", "V")], suppress={"ecg": "EKG1"})


def test_a_real_heartbeat_stays_out_of_the_field(data):
    raw = mne.io.read_raw_fif(data / "continuous/sample_24s_raw.fif", preload=True, verbose="error")
    beats = mne.preprocessing.find_ecg_events(raw, verbose="error")[0][1:-1, 0] - raw.first_samp
    around = beats[:, None] + np.arange(-30, 30)
    raw.pick("mag")
    whole = np.linalg.norm(filtered(raw.get_data().T, raw.info["sfreq"])[around].mean(axis=0), axis=1)
    left = []
    for settings in ({}, UNSUPPRESSED):
        field = opmlive.reconstruct(raw.copy().pick(raw.ch_names[::6]), raw.info, band=(1, 40), settings=settings)
        left.append(np.linalg.norm(field.get_data(raw.ch_names).T[around].mean(axis=0)[whole.argmax()]) / whole.max())
    assert left[0] < 0.15 < 0.2 < left[1]

    sensors, locked = raw.copy().pick(raw.ch_names[::6]), []
    for settings in ({}, UNSUPPRESSED):
        options = {"helmet": raw.info, "band": (1, 40), "bands": {"beta": (15, 29)}, "settings": settings}
        both = opmlive.currents(sensors, "superiortemporal-lh", **options).get_data().T  # the current and its envelope
        locked.append(np.abs(both[around].mean(axis=0) - both.mean(axis=0)).max(axis=0) / both.std(axis=0))
    assert (locked[0] < 1).all()
    assert (locked[1] > 3).all()
