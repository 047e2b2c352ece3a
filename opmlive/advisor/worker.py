"""Advice for a running service, from the noise on its raw stream now: one JSON job in, one JSON reply out."""

import json
import sys
from pathlib import Path
from typing import Any

from opmlive.core.errors import OpmliveError
from opmlive.core.priority import give_way

_SECONDS = 1.5  # of samples to measure the noise on


def answer(job: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from opmlive.advisor.advice import Advisor
    from opmlive.advisor.request import Request
    from opmlive.advisor.site import Sensor, Site
    from opmlive.core.names import key
    from opmlive.offline.excerpt import from_raw_stream
    from opmlive.operators.hfc import make_hfc
    from opmlive.operators.noise import noise_floor
    from opmlive.session.schema import parse_session
    from opmlive.session.setup import Setup

    session = parse_session(job["session"], Path(job["directory"]))
    source, samples = from_raw_stream(session, _SECONDS)
    setup = Setup.offline(session) if job["has_source"] else Setup(session)
    setup = setup if setup.source else Setup(session, source)
    array, site = setup.sensors.bind(source, job["slots"]), Site(setup)
    good = np.array([channel.name not in job["bad"] for channel in array.channels])
    if not good.any():
        raise OpmliveError("No channel is good, so there is no noise to measure. See `opmlive ctl SESSION status`.")
    removed = make_hfc(setup.geometry.basis[array.rows[good]], max(session.tables.clean.hfc_order, 1)).removed.T
    floors = noise_floor((samples[:, array.columns] * array.gains)[:, good], removed, source.sfreq)
    densities = {int(row): float(x) * 1e15 for row, x in zip(array.rows[good], floors, strict=True) if x > 0}

    pinned, sensors, measured = set(map(key, setup.sensors.pinned)), [], {}
    for name, slot in job["slots"].items():
        rows = site.problem.rows[index := site.slots.index(slot)]
        noise = np.array([setup.tables.clean.variance(densities[row]) if row in densities else np.inf for row in rows])
        sensors.append(Sensor(name, index, noise, key(name) in pinned))
        measured[name] = min((round(densities[row], 1) for row in rows if row in densities), default=None)
    return {"advice": Advisor(site, sensors, Request(**job["request"])).advise(), "noise": measured}


if __name__ == "__main__":
    give_way()
    try:
        reply = answer(json.load(sys.stdin))
    except OpmliveError as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)
