"""A change of the array touches only its own entries of the session file."""

import tomllib

import pytest

from opmlive.core.errors import OpmliveError
from opmlive.session.edit import Rearrangement
from opmlive.session.schema import load_session
from opmlive.session.setup import Setup

SOURCE = '[source]\ndriver = "simulator"\n'
MAP = {"A": "L101", "B": "L102", "C": "L103"}
TABLE = '[sensors.map]\nA = "L101"\nB = "L102"\nC = "L103"\n'


@pytest.fixture
def saved(tmp_path):
    def save(loaded, by_hand, *change):
        path = tmp_path / "s.toml"
        path.write_text(SOURCE + loaded)
        setup = Setup(load_session(path))
        path.write_text(SOURCE + (by_hand or loaded))
        Rearrangement(setup, *change).save()
        return tomllib.loads(path.read_text())["sensors"]

    return save


def test_a_map_keeps_what_was_added_changed_and_deleted_by_hand(saved):
    by_hand = '[sensors.map]\na = "L101"\nB = "L108"\nD = "L109"\n'
    assert saved(TABLE, by_hand, MAP | {"A": "L105"})["map"] == {"a": "L105", "B": "L108", "D": "L109"}


def test_a_list_does_too(saved):
    loaded, by_hand = ('[sensors]\nslots = ["L101", "L102", "L103"]', '[sensors]\nslots = ["l101", "l102", "L109"]')
    after = {"L101": "L105", "L102": "L102", "L103": "L103"}
    assert saved(loaded, by_hand, after)["slots"] == ["L105", "l102", "L109"]
    assert saved(loaded, by_hand, after, False) == {"map": {"L101": "L105", "L102": "l102", "L109": "L109"}}


def test_a_hand_edit_that_took_the_slot_is_not_overwritten(saved, tmp_path):
    with pytest.raises(OpmliveError, match="L105 holds A and D"):
        saved(TABLE, TABLE + 'D = "L105"\n', MAP | {"A": "L105"})
    assert (tmp_path / "s.toml").read_text().endswith(TABLE + 'D = "L105"\n')


def test_entries_follow_a_swap_and_leave_with_their_sensor(saved):
    loaded = '[sensors]\npinned = ["l103"]\nfailed = "L101"\nown_noise = { L101 = 20, L102 = 30, c = 40 }\n' + TABLE
    sensors = saved(loaded, None, MAP | {"A": "L102", "B": "L101"})
    assert (sensors["pinned"], sensors["failed"], sensors["own_noise"]) == (["l103"], "A", {"A": 20, "B": 30, "c": 40})
    sensors = saved(loaded, None, {"A": "L101", "B": "L102"})
    assert (sensors["pinned"], sensors["own_noise"]) == ([], {"L101": 20, "L102": 30})


def test_a_corrected_gain_leaves_patterns_and_other_channels_alone(saved):
    loaded = TABLE + '[sensors.gain]\n"*" = 1e-12\nB_bz = -1\n'
    gains = saved(loaded, loaded + "C = 2\n", MAP, False, {"A_bz": -1.0, "B_bz": -1.0})["gain"]
    assert gains == {"*": 1e-12, "C": 2, "A_bz": -1}
