"""Senders that stamp badly, played without sockets or waiting. The truth is the time at which a sample was taken."""

from dataclasses import dataclass

import numpy as np
import pytest

from opmlive.core.clock import GapFinder
from opmlive.core.timeline import Timeline

START = 5000.0


@dataclass
class Heard:
    times: np.ndarray
    losses: list  # (samples delivered before, samples lost)
    warnings: list


def play(stamps, arrivals, split=False):
    """Read as the lsl driver does. With `split`, the first sample of each push comes a moment before the rest."""
    warnings, chunks, at = [], [], 0
    timeline = Timeline(1000.0, START, lambda fault, seconds: warnings.append(seconds), lambda: False)
    pushes = np.flatnonzero(np.diff(arrivals)) + 1
    ends = np.unique(np.r_[pushes, pushes + split, len(stamps)].clip(max=len(stamps)))
    while at < len(stamps):
        later = iter(ends[ends.searchsorted(at, "right") :])
        end = next(later)
        if timeline.passes(stamps[at:end], arrivals[end - 1]):
            chunks.append((stamps[at:end], 0))
        else:
            for further in later:
                patience = timeline.patience(stamps[at:end])
                if not patience or arrivals[further - 1] > arrivals[at] + patience:
                    break
                end = further
            placed = timeline.place(stamps[at:end, None], stamps[at:end].copy(), arrivals[end - 1])
            chunks += [(chunk.times, chunk.lost) for chunk in placed]
        at = end
    starts = np.cumsum([0, *(len(times) for times, _ in chunks)])
    losses = [(start, lost) for start, (_, lost) in zip(starts, chunks, strict=False) if lost]
    return Heard(np.concatenate([times for times, _ in chunks]), losses, warnings)


def pushed(seconds, size, jitter=0.001, stall=0.0, catch_up=50.0):
    """True times, and when each sample's push happened. A stall begins at 3 s, and is made up at that speed."""
    truth = START + np.arange(round(seconds * 1000)) / 1000
    pushes = truth[size - 1 :: size] + np.random.default_rng(0).exponential(jitter, len(truth) // size)
    since = truth[size - 1 :: size] - (START + 3)
    pushes = np.where((since > 0) & (stall > 0), np.maximum(pushes, START + 3 + stall + since / catch_up), pushes)
    return truth, np.repeat(np.maximum.accumulate(pushes), size)


def bunched(arrivals, size):
    """Stamped one by one as they are pushed."""
    return arrivals + np.arange(len(arrivals)) % size * 1e-6


def dated_back(arrivals, size):
    """As liblsl stamps a chunk that is pushed without a timestamp."""
    return arrivals - (size - 1 - np.arange(len(arrivals)) % size) / 1000


def test_good_timestamps_pass_unchanged_and_one_missing_sample_shows():
    truth, arrivals = pushed(20, 10, stall=2.0)
    kept = np.delete(np.arange(len(truth)), [1503, *range(9000, 9700)])
    heard = play(truth[kept], arrivals[kept])
    assert (heard.times == truth[kept]).all()
    assert (heard.losses, heard.warnings) == ([(1503, 1), (8999, 700)], [])


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("stamp", [bunched, dated_back])
@pytest.mark.parametrize(
    ("size", "stall", "catch_up"), [(125, 0, 1), (500, 0, 1), (10, 0.5, 50), (125, 3, 50), (20, 1, 2)]
)
def test_bursts_and_stalls_lose_nothing_and_are_evened_out(size, stall, catch_up, stamp, split):
    truth, arrivals = pushed(12, size, stall=stall, catch_up=catch_up)
    stamps = stamp(arrivals, size)
    heard = play(stamps, arrivals, split)
    assert (heard.losses, heard.warnings) == ([], [])
    assert np.abs(heard.times - truth).max() < 0.004
    assert np.abs(np.diff(heard.times) - 0.001).max() < 0.004
    assert np.diff(heard.times).min() > 0

    finder = GapFinder(1000.0)  # the same stamps in a file
    assert not any(chunk.lost for part in np.split(stamps, 40) for chunk in finder.split(part[:, None], part))


@pytest.mark.parametrize("stamp", [bunched, dated_back])
@pytest.mark.parametrize("size", [10, 125])
def test_a_real_loss_among_uneven_stamps_is_found_where_it_is(size, stamp):
    truth, arrivals = pushed(8, size)
    kept = np.delete(np.arange(8000), range(4000, 4500))
    heard = play(stamp(arrivals, size)[kept], arrivals[kept])
    assert heard.losses == [(4000, pytest.approx(500, abs=4))]
    assert np.abs(heard.times - truth[kept]).max() < 0.005
    assert not heard.warnings


@pytest.mark.parametrize("step", [15, -15, 0.3, -0.3, -4000, 1.7e9])
@pytest.mark.parametrize("uneven", [False, True])
def test_a_clock_that_steps_loses_nothing_and_is_named(step, uneven):
    truth, arrivals = pushed(8, 10)
    stamps = dated_back(arrivals, 10) if uneven else truth
    heard = play(stamps + step * (np.arange(8000) >= 4005), arrivals)
    assert (heard.losses, heard.warnings) == ([], [pytest.approx(step, abs=0.005)])
    assert np.abs(heard.times - truth).max() < 0.004


def test_a_device_that_restarts_its_clock_after_a_pause_has_lost_the_pause():
    truth, arrivals = pushed(10, 10)
    kept = np.r_[:3000, 6000:10_000]
    heard = play((truth - 900 * (truth >= START + 6))[kept], arrivals[kept])
    assert heard.losses == [(3000, pytest.approx(3000, abs=5))]
    assert heard.warnings == [pytest.approx(-900, abs=0.01)]


@pytest.mark.parametrize("origin", [0.001, 1.7e9])
def test_another_clock_is_followed_by_arrival_through_its_drift(origin):
    truth, arrivals = pushed(120, 50)
    heard = play(origin + (truth - START) * (1 + 200e-6), arrivals)
    assert (heard.losses, len(heard.warnings)) == ([], 1)
    assert np.abs(heard.times - truth).max() < 0.004


def test_stamps_from_a_count_at_a_wrong_rate_are_noticed_and_bounded():
    truth, arrivals = pushed(120, 50)
    heard = play(truth, START + (arrivals - START) * 1.005)
    assert (heard.losses, len(heard.warnings)) == ([], 1)
    assert np.abs(heard.times - START - (truth - START) * 1.005).max() < 0.2  # left alone it would reach 0.6


def test_a_file_keeps_its_gaps_on_both_sides_of_a_reset():
    times = np.r_[100:200, 203:300, 0:50, 51:99] / 10
    assert [chunk.lost for chunk in GapFinder(10.0).split(times[:, None], times)] == [0, 3, 1]
