"""The fewest hand movements from one array to another. An array gives each sensor's slot, both by name."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class HandMove:
    """One sensor picked up and put down. None stands for outside the helmet."""

    sensor: str
    source: str | None
    target: str | None


def hand_moves(before: Mapping[str, str], after: Mapping[str, str]) -> list[HandMove]:
    """Movements in an order in which each finds its slot empty, and otherwise in the order of `after`.

    Every sensor that changes its place is handled once. Where sensors take each other's slots in a ring, one of
    them must wait outside, and is handled twice.
    """
    moves = [HandMove(sensor, slot, None) for sensor, slot in before.items() if sensor not in after]
    places = {sensor: slot for sensor, slot in before.items() if sensor in after}
    waiting = [sensor for sensor, slot in after.items() if before.get(sensor) != slot]
    while waiting:
        filled = set(places.values())
        sensor = next((sensor for sensor in waiting if after[sensor] not in filled), None)
        if sensor is None:  # only rings are left
            sensor = waiting[0]
            moves.append(HandMove(sensor, places.pop(sensor), None))
            continue
        moves.append(HandMove(sensor, places.get(sensor), after[sensor]))
        places[sensor] = after[sensor]
        waiting.remove(sensor)
    return moves


def instructions(before: Mapping[str, str], after: Mapping[str, str], unnamed: Collection[str] = ()) -> list[str]:
    """`hand_moves` in words. The `unnamed` sensors bear no label, and are known by the slot that they came from."""
    return [sentence for sentence, _ in hand_steps(before, after, unnamed)]


def hand_steps(
    before: Mapping[str, str], after: Mapping[str, str], unnamed: Collection[str] = ()
) -> list[tuple[str, list[HandMove]]]:
    """Each of the `instructions`, with where it takes its sensors: one, or two in a swap."""
    moves = hand_moves(before, after)

    def called(sensor: str) -> str:
        if sensor not in unnamed:
            return f"sensor {sensor}"
        return f"the sensor from {before[sensor]}" if sensor in before else "a sensor"

    steps = []
    while moves:
        move = moves.pop(0)
        short, made = "the sensor" if move.sensor in unnamed else called(move.sensor), [move]
        if move.source is None:
            sentence = f"Put {called(move.sensor)} in {move.target}."
        elif move.target is not None:
            sentence = f"Move {short} from {move.source} to {move.target}."
        elif move.sensor not in after:
            sentence = f"Take {short} out of {move.source}."
        elif moves[0].source == after[move.sensor]:  # a ring of two
            other = moves[0]
            partner = "the sensor" if other.sensor in unnamed else called(other.sensor)
            sentence = f"Swap {short} in {move.source} with {partner} in {other.source}."
            made = [HandMove(move.sensor, move.source, other.source), other]
            del moves[:2]
        else:
            sentence = f"Take {short} out of {move.source}, and keep it at hand."
        steps.append((sentence, made))
    return steps


def fill(before: Mapping[str, str], slots: Sequence[str]) -> dict[str, str]:
    """The same sensors on `slots`, with the fewest movements: those that are in one of them stay."""
    if len(slots) != len(before):
        raise ValueError(f"{len(before)} sensors cannot fill {len(slots)} slots.")
    empty = (slot for slot in slots if slot not in before.values())
    return {sensor: slot if slot in slots else next(empty) for sensor, slot in before.items()}
