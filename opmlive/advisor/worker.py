"""Advice for a running service, from the noise that it measured: one JSON job in, one JSON reply out."""

import json
import sys
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

from opmlive.errors import OpmliveError
from opmlive.priority import give_way


def answer(job: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from opmlive.advisor.advice import Advisor
    from opmlive.advisor.bench import Bench, Sensor
    from opmlive.advisor.request import Request
    from opmlive.names import key
    from opmlive.rig import Rig
    from opmlive.session import parse_session
    from opmlive.transport.description import parse

    rig = Rig.offline(parse_session(job["session"], Path(job["directory"])))
    bench = Bench(rig if rig.source else Rig(rig.session, parse(fromstring(job["source"]))[0]))
    densities = {int(row): density * 1e15 for row, density in job["noise"].items()}
    pinned, sensors, measured = set(map(key, bench.rig.pinned)), [], {}
    for name, slot in job["slots"].items():
        rows = bench.problem.rows[index := bench.slots.index(slot)]
        noise = np.array([rig.variance(densities[row]) if row in densities else np.inf for row in rows])
        sensors.append(Sensor(name, index, noise, key(name) in pinned))
        measured[name] = min((round(densities[row], 1) for row in rows if row in densities), default=None)
    return {"advice": Advisor(bench, sensors, Request(**job["request"])).advise(), "noise": measured}


if __name__ == "__main__":
    give_way()
    try:
        reply = answer(json.load(sys.stdin))
    except OpmliveError as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)
