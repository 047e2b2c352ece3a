"""Advice for a running service, in a process of its own: one JSON job in, one JSON reply out.

The job has the `request`, the `session`'s text and `directory`, whether the machine `has_source`, the array's `slots`
by sensor, the `bad` channels, and perhaps ended `runs`. Without runs, the noise is measured on the raw stream.
"""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from opmlive.core.errors import OpmliveError
from opmlive.core.priority import give_way

if TYPE_CHECKING:  # the rest is imported once the process has lowered its priority
    from opmlive.advisor.site import Site
    from opmlive.core.arrays import Floats
    from opmlive.geometry.array import Array

_SECONDS = 1.5  # of samples to measure the noise on


def answer(job: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from opmlive.advisor.advice import Advisor
    from opmlive.advisor.request import Request
    from opmlive.advisor.site import Sensor, Site
    from opmlive.core.names import key
    from opmlive.files.recordings import open_recording
    from opmlive.session.schema import parse_session
    from opmlive.session.setup import Setup

    session = parse_session(job["session"], Path(job["directory"]))
    runs = tuple(job.get("runs") or job["request"].get("runs") or ())
    request = Request(**{**job["request"], "runs": runs})
    if runs:
        source, samples = open_recording(Path(runs[-1])).info, None
    else:
        from opmlive.offline.excerpt import from_raw_stream

        source, samples = from_raw_stream(session, _SECONDS)
    setup = Setup.offline(session) if job["has_source"] else Setup(session)
    if setup.source is None:
        setup = Setup(session, source)
    site, array = Site(setup), setup.sensors.bind(source, job["slots"])

    bad_rows = {int(row) for row, channel in zip(array.rows, array.channels, strict=True) if channel.name in job["bad"]}
    if samples is None:  # the advisor measures the noise in the runs; a sensor added since has only its stated one
        slot_rows = {name: setup.sensors.rows(slot).tolist() for name, slot in job["slots"].items()}
        densities = {row: setup.sensors.noise(name) for name, rows in slot_rows.items() for row in rows}
        densities = {row: density for row, density in densities.items() if row not in bad_rows}
    else:
        densities = _noise_now(site, array, samples, bad_rows)

    pinned, sensors, noise = set(map(key, setup.sensors.pinned)), [], {}
    for name, slot in job["slots"].items():
        index = site.slots.index(slot)
        own = np.array([densities.get(row, np.inf) for row in site.problem.rows[index]])
        sensors.append(Sensor(name, index, site.clean.variance(own), key(name) in pinned))
    advisor = Advisor(site, sensors, request)
    for sensor in advisor.sensors:
        density = float(np.sqrt(sensor.noise.min() / site.clean.variance(1.0)))
        noise[sensor.name] = round(density, 1) if sensor.works else None
    return {"advice": advisor.advise(), "noise": noise}


def _noise_now(site: "Site", array: "Array", samples: "Floats", bad_rows: set[int]) -> dict[int, float]:
    """fT/√Hz by helmet channel, of those that work."""
    import numpy as np

    from opmlive.operators.hfc import make_hfc
    from opmlive.operators.noise import noise_floor

    good = ~np.isin(array.rows, list(bad_rows))
    if not good.any():
        raise OpmliveError("No channel is good, so there is no noise to measure. See `opmlive ctl SESSION status`.")
    rows, fields = array.rows[good], (samples[:, array.columns] * array.gains)[:, good]
    removed = make_hfc(site.priors.basis[rows], max(site.clean.hfc_order, 1)).removed.T
    floors = noise_floor(fields, removed, array.source.sfreq)
    return {int(row): float(floor) * 1e15 for row, floor in zip(rows, floors, strict=True) if floor > 0}


if __name__ == "__main__":
    give_way()
    try:
        reply = answer(json.load(sys.stdin))
    except OpmliveError as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)
