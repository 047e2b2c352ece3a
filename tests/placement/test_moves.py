"""Hand movements, against a search of all that hands could do."""

from itertools import permutations

import pytest

from opmlive.placement.moves import fill, hand_moves, instructions

SLOTS = "ABCD"


def fewest_movements(start):
    """For every array of the sensors 1 to 3, by breadth-first search. None is a place outside the helmet."""
    distances, queue = {start: 0}, [start]
    for places in queue:
        for sensor in range(3):
            for target in [None, *(slot for slot in SLOTS if slot not in places)]:
                reached = (*places[:sensor], target, *places[sensor + 1 :])
                if reached not in distances:
                    distances[reached] = distances[places] + 1
                    queue.append(reached)
    return distances


def array(places):
    return {sensor: slot for sensor, slot in zip("123", places, strict=True) if slot}


@pytest.mark.parametrize("start", [("A", "B", "C"), ("A", None, "C")])
def test_the_moves_are_possible_and_none_could_be_spared(start):
    for goal, fewest in fewest_movements(start).items():
        helmet, moves = array(start), hand_moves(array(start), array(goal))
        for move in moves:
            assert helmet.pop(move.sensor, None) == move.source
            assert move.target not in helmet.values()
            helmet |= {move.sensor: move.target} if move.target else {}
        assert (helmet, len(moves)) == (array(goal), fewest)


def test_swaps_and_rings_in_words():
    assert instructions(array("ABC"), array("BAC")) == ["Swap sensor 1 in A with sensor 2 in B."]
    assert instructions(array("ABC"), array("BCA")) == [
        "Take sensor 1 out of A, and keep it at hand.",
        "Move sensor 3 from C to A.",
        "Move sensor 2 from B to C.",
        "Put sensor 1 in B.",
    ]
    assert instructions(array("ABC"), array("BCA"), unnamed="123")[-1] == "Put the sensor from A in B."
    assert instructions({"1": "A"}, {"2": "A"}) == ["Take sensor 1 out of A.", "Put sensor 2 in A."]


def test_filling_slots_leaves_sensors_where_they_are():
    for slots in permutations("BCD"):
        assert fill(array("ABC"), slots) == array("DBC")
    with pytest.raises(ValueError, match="3 sensors cannot fill 2"):
        fill(array("ABC"), "AB")
