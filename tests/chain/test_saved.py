"""Saved operators and checkpoints: the same outputs from another chain, and plain words where that cannot be."""

import io
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from tools import even_slots, relative, setup_of

from opmlive.chain.chain import Chain
from opmlive.chain.checkpoint import Decoder, restore
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.files.operators import ChainRecord, read_operators, write_operators
from opmlive.simulation.behaviour import behaviour_of
from opmlive.simulation.lab import LabWorld

SFREQ, SLOTS = 200.0, even_slots(16)
BANDS = {"mu": {"edges": [8, 13], "relative": True}, "beta": [15, 29]}


@pytest.fixture(scope="module")
def setup():
    return setup_of(bands=BANDS)


@pytest.fixture(scope="module")
def run(setup):
    made = LabWorld(setup.geometry, 2).run(SLOTS, SFREQ, person=behaviour_of("blinks hard", turns=10))
    block = made.next(round(56 * SFREQ))
    return made.info, np.c_[block.measured, block.triggers].astype("f4")


def chain_of(setup, run, slots=None, events=None):
    array = setup.sensors.bind(run[0], slots or {slot: slot for slot in SLOTS})
    return Chain(array, setup.priors, setup.tables, lambda *event, **details: (events or []).append(event))


def through(chain, samples, start, stop, size=50):
    outputs = {}
    for first in range(round(start * SFREQ), round(stop * SFREQ), size):
        last = min(first + size, round(stop * SFREQ))
        for output, chunk in chain.process(Chunk(samples[first:last], np.arange(first, last) / SFREQ)):
            outputs.setdefault(output, []).append(chunk.data[:, : None if output == "quality" else -1].copy())
    return {output: np.concatenate(parts) for output, parts in outputs.items()}


def worst(found, expected):
    """The largest error of any channel, relative to that channel."""
    return float(np.max(np.linalg.norm(found - expected, axis=0) / np.maximum(np.linalg.norm(expected, axis=0), 1e-30)))


@pytest.fixture(scope="module")
def frozen(setup, run, tmp_path_factory):
    """A file from a chain that was frozen at 36 s, and what that chain gave from 48 s on."""
    chain, path = chain_of(setup, run), tmp_path_factory.mktemp("operators") / "p01.npz"
    through(chain, run[1], 0, 36)
    chain.set_controls(chain.controls.with_frozen(True))
    write_operators(path, chain.save())
    through(chain, run[1], 36, 48)
    return path, through(chain, run[1], 48, 56)


def test_a_new_chain_with_saved_operators_gives_the_same_outputs(setup, run, frozen):
    path, expected = frozen
    chain = chain_of(setup, run)
    assert chain.load(read_operators(path)) == []
    through(chain, run[1], 30.1, 48)  # the gates decide every 20 and 50 ms, counted from the first sample
    for output, found in through(chain, run[1], 48, 56).items():
        assert worst(found, expected[output]) < 1e-4, output
    assert chain.status()["frozen"]
    assert chain.status()["operators"] == {"file": "p01.npz", "tuned": []}
    with np.load(path, allow_pickle=False) as stored:
        assert stored["opmlive_operators"] == 1
        assert stored["bands/spatial/0/weights"].shape == (16, 2)


def test_a_sensor_that_goes_bad_is_made_up_for_as_well_as_the_warning_says(setup, run, frozen):
    path, expected = frozen
    saved = read_operators(path)
    most_used = SLOTS[np.abs(saved.bands.spatial[0].weights[:, 0]).argmax()]
    chain = chain_of(setup, run, {slot: slot for slot in SLOTS if slot != most_used})
    (warning,) = chain.load(saved)
    assert f"{most_used} (missing)" in warning
    through(chain, run[1], 36, 48)
    found = through(chain, run[1], 48, 56)
    assert found["bands"].mean(axis=0) == pytest.approx(expected["bands"].mean(axis=0), rel=0.2, abs=0)
    stated = saved.currents.likeness(np.array(SLOTS) != most_used)
    real = [np.corrcoef(*pair)[0, 1] for pair in zip(found["roi"].T, expected["roi"].T, strict=True)]
    assert real == pytest.approx(stated, abs=0.1)

    broken, samples = chain_of(setup, run), run[1].copy()
    samples[:, SLOTS.index(most_used)] = np.nan
    broken.load(saved)
    through(broken, samples, 36, 48)
    assert relative(through(broken, samples, 48, 56)["roi"], found["roi"]) < 0.05


def test_a_thaw_gives_the_operators_up(setup, run, frozen):
    path, expected = frozen
    chain = chain_of(setup, run)
    chain.load(read_operators(path))
    chain.set_controls(chain.controls.with_frozen(False))
    through(chain, run[1], 40, 48)
    assert chain.status()["operators"] is None
    assert chain.status()["learning"]["state"] == "following"
    assert 0.01 < relative(through(chain, run[1], 48, 56)["roi"], expected["roi"]) < 1.5


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"rois": {"hand": ["precentral-lh"]}}, "left_motor, right_motor, and the session has hand"),
        ({"rois": {"left_motor": ["postcentral-lh"], "right_motor": ["precentral-rh"]}}, "extent of left_motor than"),
        ({"bands": BANDS | {"beta": [15, 25]}}, "other edges of beta"),
        ({"clean": {"band": [2, 40]}}, r"clean.band = \[1.0, 40.0\]"),
    ],
)
def test_other_regions_and_filters_are_refused_by_name(run, frozen, tables, words):
    chain = chain_of(setup_of(**{"bands": BANDS} | tables), run)
    with pytest.raises(OpmliveError, match=words):
        chain.load(read_operators(frozen[0]))
    assert not chain.controls.frozen


def test_another_array_is_refused_by_name(setup, run, frozen):
    swapped = dict(zip(SLOTS, SLOTS[8:] + SLOTS[:8], strict=True))
    with pytest.raises(OpmliveError, match=f"another array.*{SLOTS[0]} .moved from {SLOTS[0]} to {SLOTS[8]}"):
        chain_of(setup, run, swapped).load(read_operators(frozen[0]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"opmlive_operators": 2}, "newer opmlive"),
        ({"currents/weights": np.zeros((3, 2))}, "do not match"),
        ({"currents/weights": np.full((16, 2), np.nan)}, "damaged"),
        ({"currents/known": np.array([print], dtype=object)}, "allow_pickle"),
        ({"currents/known": None}, "lacks currents/known"),
    ],
)
def test_a_damaged_file_is_explained(frozen, tmp_path, change, words):
    with np.load(frozen[0]) as stored:
        arrays = {key: value for key, value in (dict(stored) | change).items() if value is not None}
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.raises(OpmliveError, match=words):
        read_operators(tmp_path / "other.npz")


@pytest.mark.parametrize(
    "tables", [{}, {"learn": {"enabled": False}, "currents": {"method": "lcmv", "calibration": 9}}]
)
def test_a_chain_goes_on_from_a_checkpoint_exactly(run, tables):
    """The moments fall within fits, builds and fades, and before and after a channel fails."""
    setup, samples = setup_of(bands=BANDS, **tables), run[1].copy()
    samples[round(6 * SFREQ) : round(7 * SFREQ), 3] = np.nan
    live, moments, records, parts = chain_of(setup, run), [0, 2.335, 2.615, 2.9, 4.52, 6.3, 10.07, 34.4, 42], [], []
    for start, stop in pairwise(moments):
        records.append(ChainRecord.of(live, start))
        parts.append(through(live, samples, start, stop, size=13))
    for index, record in enumerate(records):
        chain, start = chain_of(setup, run), moments[index]
        restore(chain, ChainRecord.from_bytes(record.as_bytes(), "run").checkpoint)
        for output, found in through(chain, samples, start, start + 7, size=400).items():
            expected = np.concatenate([part[output] for part in parts[index:]])[: len(found)]
            assert worst(found, expected) < 1e-4, (start, output)


def test_a_record_of_another_release_keeps_its_operators_and_names_no_foreign_class(setup, run, monkeypatch):
    record = ChainRecord.of(chain_of(setup, run), 0.0)
    content = replace(record, frozen=True).as_bytes()
    assert np.load(io.BytesIO(content), allow_pickle=False)["currents/weights"].any()
    monkeypatch.setattr("opmlive.files.operators.RELEASE", "99.0")
    later = ChainRecord.from_bytes(content, "run")
    assert later.checkpoint is None
    assert np.array_equal(later.operators.currents.weights, record.operators.currents.weights)
    with pytest.raises(ValueError, match="no part of the chain"):
        Decoder({})({"record": "pathlib:Path", "number": 0, "attributes": {"dict": []}})
