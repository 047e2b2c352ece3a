"""Binding a source to a helmet: nothing is left out without a word."""

from dataclasses import replace

import numpy as np
import pytest
from tools import write_helmet

from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.files.helmets import read_helmet
from opmlive.geometry.template import builtin_helmet
from opmlive.session.geometry_tables import SensorsTable
from opmlive.session.sensors import Sensors


def bound(channels, helmet=None, strict=True, **table):
    source = SourceInfo(tuple(Channel(c) if isinstance(c, str) else c for c in channels), 1000.0)
    return Sensors(SensorsTable(**table), helmet or builtin_helmet(2), source).bind(source, strict=strict)


def test_whatever_is_left_out_is_named_with_its_reason():
    spares = [f"spare{number}" for number in range(32)]
    channels = ["A Z", "A Y", "A X", "B Z", Channel("C Z", bad=True), Channel("ref", "misc"), *spares]
    array = bound(channels, map={"A": "L101", "B": "L102", "C": "L103", "D": "L104"}, failed=["B"], axes="xz")
    expected = {
        "The source has no sensor": "D",
        "having no slot": ", ".join(spares),
        "an axis that the helmet lacks": "A X",
        "reference sensors": "ref",
        "sensors.axes": "A Y",
        "sensors.failed": "B Z",
        "marked bad": "C Z",
    }
    assert len(array.notes) == len(expected)
    for note, (reason, names) in zip(array.notes, expected.items(), strict=True):
        assert reason in note
        assert f" {names}." in note
    assert [channel.name for channel in array.channels if not channel.bad] == ["A Z"]
    assert bound(["L101_bz", "L101_by", Channel("STI", "stim", "")]).notes == ()


@pytest.mark.parametrize(("bad", "used"), [(True, ["L101_bz-s2", "L102_bz-s3"]), (False, ["L102_bz-s3"])])
def test_two_sensors_in_one_slot_do_not_spoil_the_rest(bad, used):
    array = bound([Channel("L101_bz-s1", bad=bad), "L101_bz-s2", "L102_bz-s3"])
    assert [channel.name for channel in array.channels] == used
    assert "L101_bz-s1 and L101_bz-s2 both claim L101_bz" in array.notes[0]


@pytest.mark.parametrize("table", [{"gain": {"L103": -1}}, {"failed": ["L103"]}, {"own_noise": {"L103": 30}}])
def test_an_unknown_name_is_an_error_at_first_and_a_note_for_a_returning_source(table):
    with pytest.raises(OpmliveError, match="L103"):
        bound(["L101", "L102"], **table)
    array = bound(["L101", "L102"], strict=False, **table)
    assert array.gains.tolist() == [1, 1]
    assert "'L103'" in array.notes[0]
    assert "no sensor L103" in bound(["L101", "L102"], slots=["L101", "L102", "L103"], **table).notes[0]


@pytest.mark.parametrize("source_knows_axes", [True, False])
@pytest.mark.parametrize("listed", [True, False])
def test_a_table_with_neuro1s_names(tmp_path, source_knows_axes, listed):
    helmet = builtin_helmet(3).take(range(0, 72))
    names = [f"{axis.upper()}{row // 3 + 1}" for row, axis in enumerate(helmet.axes)]
    read = read_helmet(write_helmet(tmp_path / "h.tsv", replace(helmet, names=tuple(names))))
    channels = [Channel(n, sensor=n[1:], axis=n[0].lower()) if source_knows_axes else n for n in sorted(names)]
    array = bound(channels, read, **({"slots": names} if listed else {}))
    assert len(array.slots) == 24
    np.testing.assert_array_equal(np.array(names)[array.rows], sorted(names))
