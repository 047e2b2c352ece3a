"""The wiring check for a running service: its pickled arguments in, one JSON reply out."""

import json
import pickle
import sys
from typing import Any, BinaryIO

from opmlive.core.errors import OpmliveError
from opmlive.core.priority import give_way


def answer(job: BinaryIO) -> dict[str, Any]:
    """The job comes through a pipe from the service that started this process, and from nobody else."""
    from opmlive.offline.check import check_wiring

    array, basis, samples, saturation = pickle.load(job)
    if basis is None:
        from opmlive.geometry.info import interference_basis

        basis = interference_basis(array.source.helmet)
    result = check_wiring(array, basis, samples, saturation)
    # The check gives whole tables, for a person to paste. A live change names only what differs.
    table = result["corrections"]["gain"] or {}
    channels = result["channels"]
    gains = {c["name"]: table.get(c["name"], 1.0) for c in channels if c["fault"] in ("reversed", "gain")}
    slots = {c["sensor"]: c["likely_slot"] for c in channels if "likely_slot" in c}
    return result | {"corrections": {"gains": gains, "slots": slots}}


if __name__ == "__main__":
    give_way()
    try:
        reply = answer(sys.stdin.buffer)
    except OpmliveError as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)
