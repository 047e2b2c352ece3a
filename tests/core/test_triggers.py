"""Triggers as labs wire them. Each line holds the same pulses, and is read both whole and live."""

import mne
import numpy as np
import pytest

from opmlive.core.chunk import Channel
from opmlive.core.triggers import OnsetFinder, find_onsets

ONSETS = np.arange(500, 19_000, 750)
NOISE = np.random.default_rng(0).normal(size=20_000)


def pulses(samples=100, late=0):
    line = np.zeros(20_000)
    for onset in ONSETS:
        line[onset + late : onset + late + samples] = 1
    return line


def bouncing():
    line = pulses()
    line[ONSETS + 2], line[ONSETS + 102] = 0, 1
    return line


def with_holes(line):
    line[ONSETS + 50], line[ONSETS + 300], line[:3] = np.nan, np.inf, np.nan
    return line


LINES = {
    "digital": (7 * pulses(), "", 7),
    "one sample long": (2 * pulses(1), "", 2),
    "digital, bouncing": (4 * bouncing(), "", 4),
    "bits a sample apart": (pulses() + 4 * pulses(late=1), "", 5),
    "bits a sample apart, short": (pulses(3) + 4 * pulses(3, late=1), "", 5),
    "digital, inverted": (255 - 6 * pulses(), "", 6),
    "one bit, inverted": (1 - pulses(), "", 1),
    "a bit stuck high": (256 + 3 * pulses(), "", 259),
    "volts": (5 * pulses() + 0.02 * NOISE, "V", 1),
    "whole volts": (5 * pulses(), "V", 1),
    "volts, bouncing": (5 * bouncing() + 0.02 * NOISE, "V", 1),
    "volts with no unit": (3.5 * pulses() + 0.02 * NOISE, "", 1),
    "volts, inverted": (3.3 - 3.3 * pulses() + 0.02 * NOISE, "V", 1),
    "volts, inverted, with holes": (with_holes(3.3 - 3.3 * pulses() + 0.02 * NOISE), "V", 1),
    "volts, negative": (-5 * pulses() + 0.02 * NOISE, "V", 1),
    "a weak photodiode": (0.2 + 0.8 * pulses() + 0.01 * NOISE, "V", 1),
    "counts": (np.rint(2e5 + 1.6e7 * pulses() + 300 * NOISE), "", 1),
    "counts of a quiet ADC": (np.rint(100 + 3000 * pulses() + 0.25 * NOISE), "", 1),
    "high for longer than low": (5 * pulses(600) + 0.02 * NOISE, "V", 1),
}


def whole(values, unit="", kind="stim", edge=None):
    events, _ = find_onsets(values, Channel("line", kind, unit), 1000.0, edge)
    return list(zip(events.samples.tolist(), events.codes.tolist(), strict=True))


def live(values, unit="", size=50):
    finder, found = OnsetFinder(Channel("line", "stim", unit), 1000.0), []
    for start in range(0, len(values), size):
        events = finder.find(values[start : start + size])
        found += zip((start + events.samples).tolist(), events.codes.tolist(), strict=True)
    return found


@pytest.mark.parametrize("kind", LINES)
def test_every_pulse_is_found_once_at_its_first_sample(kind):
    values, unit, code = LINES[kind]
    expected = [(onset, code) for onset in ONSETS]
    assert whole(values, unit) == expected
    for size in (7, 251):
        found = live(values, unit, size)
        if kind == "counts of a quiet ADC":  # its first few flickers cannot be told from codes
            found = [event for event in found if event[0] >= ONSETS[0]]
        assert found == expected


@pytest.mark.parametrize(
    ("values", "unit"),
    [(0.01 * NOISE, "V"), (3.3 + 0.01 * NOISE, ""), (np.rint(2e5 + 300 * NOISE), ""), (0.04 * pulses(), "V")],
)
def test_an_idle_line_has_no_events(values, unit):
    assert whole(values, unit) == live(values, unit) == []


def test_another_type_of_channel_may_hold_pulses_of_any_size():
    for size in (1e-9, 0.02):
        assert whole(size * (pulses() + 0.01 * NOISE), kind="misc") == [(onset, 1) for onset in ONSETS]
    assert whole(1e-9 * NOISE, kind="misc") == []


def test_the_edge_may_be_stated_and_an_inverted_line_may_begin_in_a_pulse():
    assert whole(5 * pulses(), "V", edge="falling") == [(onset + 100, 1) for onset in ONSETS]
    assert whole(5 - 5 * pulses(), "V", edge="rising") == [(onset + 100, 1) for onset in ONSETS]
    assert whole(5 - 5 * pulses()[550:], "V") == [(onset - 550, 1) for onset in ONSETS[1:]]


def test_codes_may_follow_and_overlap_each_other():
    values = np.repeat([0, 1, 5, 1, 0, 2, 3, 4, 2, 0, 1], 40).astype(float)
    assert whole(values) == live(values) == [(40, 1), (80, 5), (200, 2), (240, 3), (280, 4), (320, 2), (400, 1)]


def test_fieldlines_adc_in_counts(data):
    raw = mne.io.read_raw_fif(data / "fieldline/sample_flrecorder_sin1hz.fif", verbose="error")
    counts = raw.get_data()[0]  # a sine of 1 Hz, for a minute
    onsets = [sample for sample, _ in whole(counts)]
    assert len(onsets) == 60
    assert set(np.diff(onsets)) <= {999, 1000, 1001}
    assert len(live(counts)) in (60, 61)
