"""The file in which `opmlive plan --write` keeps a plan, for a running service to follow."""

import json
from collections.abc import Mapping
from pathlib import Path

from opmlive.core.errors import OpmliveError, reading
from opmlive.core.names import key
from opmlive.placement.moves import fill

VERSION = 1
MAX_BYTES = 20_000_000


def plan_path(session: Path) -> Path:
    """Where the plan of a session file is kept."""
    return session.with_name(f"{session.stem}_plan.json")


def read_run(path: Path, number: int, present: Mapping[str, str]) -> dict[str, str]:
    """Slots by sensor in run `number`, counted from 1.

    `present` is the array in the helmet. If the plan calls its sensors otherwise, as one made from a bare number
    of sensors does, the present ones fill the run's slots with the fewest movements.
    """
    runs = read_runs(path)
    if not 1 <= number <= len(runs):
        raise OpmliveError(f"{path.name} has runs 1 to {len(runs)}, and no run {number}.")
    planned = runs[number - 1]
    spelling = {key(sensor): sensor for sensor in present}
    if all(key(sensor) in spelling for sensor in planned):
        return {spelling[key(sensor)]: slot for sensor, slot in planned.items()}
    if len(planned) != len(present):
        raise OpmliveError(
            f"{path.name} is for {len(planned)} sensors, and the helmet holds {len(present)} of other names. "
            "Make the plan again from this session."
        )
    return fill(present, list(planned.values()))


def read_runs(path: Path) -> list[dict[str, str]]:
    """Slots by sensor, for each run of the plan."""
    if not path.is_file():
        raise OpmliveError(f"There is no plan {path}. Make it with `opmlive plan SESSION --write`.")
    if path.stat().st_size > MAX_BYTES:
        raise _not_a_plan(path, f"it is over {MAX_BYTES // 10**6} MB")
    with reading(path, "a plan"):
        content = path.read_bytes()
    try:
        plan = json.loads(content)  # it finds the encoding, which is UTF-16 where PowerShell redirected the output
        if plan["version"] > VERSION:
            raise OpmliveError(f"{path} was written by a newer opmlive. Upgrade this one.")
        return [{sensor: str(slot) for sensor, slot in run["sensors"].items()} for run in plan["runs"]]
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise OpmliveError(f"{path}, line {line}: this is not Unicode. Save the file as UTF-8.") from error
    except json.JSONDecodeError as error:
        raise _not_a_plan(path, f"line {error.lineno} is not JSON ({error.msg})") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise _not_a_plan(path, 'it needs a number as "version", and "runs" that each have "sensors"') from error


def _not_a_plan(path: Path, reason: str) -> OpmliveError:
    return OpmliveError(f"{path} is not a plan: {reason}. Correct it, or make one with `opmlive plan SESSION --write`.")
