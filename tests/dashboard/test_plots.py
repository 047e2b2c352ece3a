"""The numbers behind the page's plots, against plain loops, MNE and physics."""

import mne
import numpy as np
import pytest
from tools import chunks_of

from opmlive.core.arrays import sphere_through, unit
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.markers import Marker
from opmlive.core.quality import CAUSES
from opmlive.dashboard import topography
from opmlive.dashboard.bad_spans import SpanLog
from opmlive.dashboard.responses import Responses, RunTimes
from opmlive.dashboard.sensors import Survey
from opmlive.dashboard.traces import TracePlot, extremes, new_columns
from opmlive.files.helmets import read_helmet
from opmlive.geometry.flat import flatten, outward_channels
from opmlive.geometry.template import builtin_helmet


class Held:
    """Stands for a tap, with the samples that it is given."""

    age = 0.0

    def __init__(self, info):
        self.info, self._chunks = info, []

    def add(self, chunk):
        self._chunks.append(chunk)

    def latest(self, seconds, columns=slice(None)):
        times, data = (np.concatenate([getattr(chunk, part) for chunk in self._chunks]) for part in ("times", "data"))
        recent = times > times[-1] - seconds
        return self.info, Chunk(data[recent][:, columns], times[recent])


@pytest.mark.parametrize("sfreq", [100, 1200])
def test_columns_hold_every_spike_and_show_a_gap(sfreq):
    times = np.delete(np.arange(2 * sfreq), slice(sfreq, sfreq * 13 // 10)) / sfreq
    data = np.random.default_rng(0).normal(size=(len(times), 3)).astype("f4")
    data[sfreq // 2, 1] = 99
    edges = np.linspace(0.1001, 1.9001, 401)
    found = extremes(Chunk(data, times), edges, sfreq)
    assert np.nanmax(found[:, 1, 1]) == 99
    for column, start, stop in zip(found, edges, edges[1:], strict=False):
        if 1.03 < start < stop < 1.3:
            assert np.isnan(column).all()
        elif not 0.98 < start < 1.31:
            samples = data[(times >= times[times < start].max()) & (times < stop)]
            assert np.array_equal(column, [samples.min(axis=0), samples.max(axis=0)])


def test_a_plot_that_follows_gets_what_a_fresh_one_gets():
    tap = Held(SourceInfo((Channel("A", slot="L101"), Channel("B", slot="L102")), 1000.0))
    window, pieces = TracePlot(1.0, 300), []
    for chunk in chunks_of(np.random.default_rng(1).normal(size=(3000, 2)), 1000, [40, 7, 61]):
        tap.add(chunk)
        if reply := new_columns(tap, window, "L102"):
            assert ("channels" in reply) == (not pieces)
            window = TracePlot(1.0, 300, reply["id"], reply["last"])
            pieces.append(reply["values"])
    fresh = new_columns(tap, TracePlot(1.0, 300), "L102")
    assert [channel["name"] for channel in fresh["channels"]] == ["B"]
    assert np.array_equal(np.concatenate(pieces)[-300:], fresh["values"])
    assert "channels" in new_columns(tap, window, "L101")


def test_the_average_is_mnes_and_survives_a_reset():
    sfreq, rng = 400.0, np.random.default_rng(2)
    samples = np.c_[rng.normal(size=(8000, 2)) + 5, np.zeros(8000)]
    for onset, code in zip(range(300, 7500, 331), [1, 7] * 20, strict=False):
        samples[onset : onset + 8, 2] = code
    info = SourceInfo((Channel("A"), Channel("B"), Channel("STI", "stim", "")), sfreq)
    responses = Responses()
    for chunk in chunks_of(samples, sfreq, [20, 1, 33]):
        responses.find_triggers(info, chunk)
        responses.add("clean", info, chunk)

    raw = mne.io.RawArray(samples.T, mne.create_info(info.names, sfreq, ["mag", "mag", "stim"]), verbose="error")
    events = mne.find_events(raw, verbose="error")
    epochs = mne.Epochs(raw, events, 7, -0.1, 0.5 - 1 / sfreq, (None, -1 / sfreq), preload=True, verbose="error")
    average = responses.averages("STI = 7")["clean"]
    assert average.trials == len(epochs) == 11
    assert np.allclose(average.mean[:, :2], epochs.average().data.T)
    responses.reset()
    assert not responses.averages("STI = 7")
    assert [(entry["label"], entry["count"]) for entry in responses.counts(None)] == [("STI = 1", 11), ("STI = 7", 11)]


def test_the_average_is_the_runs_and_leaves_out_hands_and_loud_trials():
    sfreq, data = 100.0, np.random.default_rng(4).normal(size=(3000, 2))
    quality = np.tile([1.0, 0.0], (3000, 1))
    quality[1020:1180], data[1520] = (10, CAUSES.index("hands")), 50
    info, responses, log = SourceInfo((Channel("A"), Channel("B")), sfreq), Responses(), SpanLog()
    responses.follow(RunTimes(4.5, np.inf))
    for chunk, judged in zip(chunks_of(data, sfreq, [10]), chunks_of(quality, sfreq, [10]), strict=True):
        now = round(chunk.times[0] * sfreq)
        responses.add("clean", info, chunk)
        responses.mark_bad(log.add(sfreq, judged))
        if now % 100 == 0:
            responses.note(Marker("left", now / sfreq, "Task"))
        if now == 2060:  # the word comes late, when the last trial has been cut
            responses.follow(RunTimes(4.5, 20.2))
    responses.add("clean", SourceInfo((Channel("C"),), sfreq), Chunk(data[:5, :1], 31 + np.arange(5) / sfreq))

    kept = [100 * second for second in range(5, 20) if second not in (10, 11, 15)]
    right = np.mean([data[at - 10 : at + 50] - data[at - 10 : at].mean(axis=0) for at in kept], axis=0)
    np.testing.assert_allclose(responses.averages("Task = left")["clean"].mean, right, atol=1e-6)
    assert responses.account("Task = left") == {"judged": 16, "left_out": "2 hands, 1 gap, 1 too loud"}
    assert log.usable(*responses.run) == pytest.approx(1 - 1.65 / 15.7)


def test_the_map_has_left_on_the_left_and_fades_what_is_unknown():
    positions = builtin_helmet().slot_positions
    points, _ = flatten(positions)
    picture = topography.Topography(points)
    steps = np.linspace(-topography.EXTENT, topography.EXTENT, topography.SIZE)
    for name in ("L404", "R210"):
        slot = builtin_helmet().names.index(name)
        bump = picture(np.exp(-((np.linalg.norm(positions - positions[slot], axis=1) / 0.04) ** 2)))
        row, column = np.unravel_index(bump.argmax(), bump.shape)
        assert (steps[column], -steps[row]) == pytest.approx(tuple(points[slot]), abs=0.06)
        assert bump.max() == pytest.approx(1, abs=0.05)
    trust, middle = picture.trust(np.where(points[:, 0] < 0, 0.1, 1.2)), topography.SIZE // 2
    assert trust[middle, middle - 12] > 0.9
    assert max(trust[middle, middle + 12], trust[0, 0]) < 0.05


@pytest.mark.parametrize(
    "file", ["helmets/M1p5_adult_S_info.tsv", "fil/sub-noise_ses-001_task-noise220622_run-001_positions.tsv"]
)
def test_a_field_out_of_the_head_is_positive_whichever_way_the_axes_point(data, file):
    helmet = read_helmet(data / file)
    readings = (unit(helmet.positions - sphere_through(helmet.positions)[0]) * helmet.orientations).sum(axis=1)
    rows, signs = outward_channels(helmet)
    assert np.median(readings[rows]) < 0  # as both helmets are built
    assert (readings[rows] * signs).min() > 0.6


def test_the_survey_tells_a_sensors_own_noise_from_the_rooms():
    rng, sfreq = np.random.default_rng(3), 1000
    room = np.linalg.qr(rng.normal(size=(24, 3)))[0]
    densities, offsets = np.r_[200, np.full(23, 15)] * 1e-15, rng.normal(size=24) * 1e-9
    data = rng.normal(size=(8 * sfreq, 24)) * densities * np.sqrt(sfreq / 2) + offsets
    data += 1e-11 * rng.normal(size=(8 * sfreq, 3)) @ room.T
    survey = Survey(data, sfreq, room, np.ones(24, dtype=bool))
    assert survey.noise[0] == pytest.approx(200e-15, rel=0.1, abs=0)
    assert np.median(survey.noise) == pytest.approx(15e-15, rel=0.15, abs=0)
    assert survey.static == pytest.approx(offsets, abs=1e-12)
