"""Timestamps from sample counts, and gaps from timestamps."""

import numpy as np
import pytest

from opmlive.core.clock import GapFinder, SampleClock
from opmlive_drivers.pumped import Feed


def an_hour(sfreq, size, ppm, seed=0):
    """Timestamps less the truth, and their spacing, for bursty delivery with 2 ms of constant delay."""
    rng, counts = np.random.default_rng(seed), np.arange(0, 3600 * sfreq, size)
    period = (1 + ppm * 1e-6) / sfreq
    arrivals = 500 + (counts + size - 1) * period + 0.002 + rng.exponential(0.003, len(counts))
    arrivals += (rng.random(len(counts)) < 0.002) * rng.uniform(0.05, 0.5, len(counts))  # stalls
    arrivals[0] += 0.08
    feed, block, stamps = Feed(sfreq), np.zeros((size, 1)), []
    for count, arrival in zip(counts.tolist(), np.maximum.accumulate(arrivals).tolist(), strict=True):
        feed.put(count, block, arrival)
        if (chunk := feed.take(0)) is not None:
            assert not chunk.lost
            stamps.append(chunk.times)
    times = np.concatenate(stamps)
    return times - (500.002 + np.arange(len(times)) * period), np.diff(times) * sfreq


@pytest.mark.parametrize(("sfreq", "size", "ppm"), [(1000, 20, 100), (375, 16, -100)])
def test_timestamps_stay_within_a_millisecond_for_an_hour(sfreq, size, ppm):
    errors, spacing = an_hour(sfreq, size, ppm)
    assert len(errors) >= 3600 * sfreq
    assert np.abs(errors).max() < 0.001
    assert np.abs(spacing - 1).max() < 0.002


def test_a_jump_in_the_count_is_a_loss_and_a_jump_in_time():
    feed = Feed(100.0)
    for count in (0, 50, 130):
        feed.put(count, np.zeros((50, 1)), (count + 49) / 100)
    first, second = feed.take(0), feed.take(0)
    assert (len(first), first.lost, len(second), second.lost) == (100, 0, 50, 30)
    assert second.times[0] - first.times[-1] == pytest.approx(0.31)


def test_an_unread_feed_is_bounded_and_counts_what_it_dropped():
    feed = Feed(100.0)
    for count in range(0, 10_000, 100):
        feed.put(count, np.zeros((100, 1)), count / 100)
        if count == 0:
            assert len(feed.take(0)) == 100
    chunk = feed.take(0)
    assert (len(chunk), chunk.lost) == (3000, 6900)


def test_count_at_undoes_time_of():
    clock = SampleClock(200.0)
    for count in range(0, 6000, 10):
        clock.observe(count, 7 + count / 199.9)
    assert clock.count_at(clock.time_of(5000.5)) == pytest.approx(5000.5)
    assert clock.time_of(5000) == pytest.approx(7 + 5000 / 199.9, abs=1e-6)


def gaps_in(times, size=10):
    finder = GapFinder(1000.0)
    pieces = [
        piece for part in np.split(times, range(size, len(times), size)) for piece in finder.split(part[:, None], part)
    ]
    assert (np.concatenate([piece.times for piece in pieces]) == times).all()
    return [piece.lost for piece in pieces if piece.lost]


def test_one_missing_sample_shows_on_a_grid():
    assert gaps_in(np.delete(np.arange(1000), [13, 500, 501, 502]) / 1000) == [1, 3]


def test_jitter_is_no_gap_but_a_pause_is():
    times = np.arange(5000) / 1000 + np.repeat(np.random.default_rng(0).exponential(0.002, 500), 10)
    times[3000:] += 0.5
    (lost,) = gaps_in(times)
    assert lost == pytest.approx(500, abs=15)
