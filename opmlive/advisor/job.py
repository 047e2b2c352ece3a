"""Advice for the array of a running service.

A job has the `request`, the `session`'s text and `directory`, whether the machine `has_source`, the array's `slots`
by sensor, the `bad` channels, and the transform to the `head` if coils follow it. The noise is that of the request's
runs, or else of the raw stream now.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.advisor.advice import Advisor
from opmlive.advisor.request import Request
from opmlive.advisor.site import Sensor, Site
from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.core.names import key
from opmlive.files.recordings import open_recording
from opmlive.geometry.array import Array
from opmlive.operators.coil_signals import without_lines
from opmlive.operators.hfc import make_hfc
from opmlive.operators.noise import noise_floor
from opmlive.session.schema import parse_session
from opmlive.session.sensors import Sensors
from opmlive.session.setup import Setup

_SECONDS = 1.5  # s of samples to measure the noise on: five half-second spectra, and a short wait


def answer(job: dict[str, Any]) -> dict[str, Any]:
    """The `advice`, and each sensor's `noise` in fT/√Hz."""
    session = parse_session(job["session"], Path(job["directory"]))
    request = Request(**job["request"])
    if request.runs:
        source, samples = open_recording(Path(request.runs[-1])).info, None
    else:
        from opmlive.offline.excerpt import from_raw_stream  # LSL is loaded only if it is needed

        source, samples = from_raw_stream(session, _SECONDS)
    setup = Setup.offline(session) if job["has_source"] else Setup(session)
    if setup.source is None:
        setup = Setup(session, source)
    if source.helmet and job.get("head"):
        source = replace(source, helmet=source.helmet.located(np.array(job["head"])))
    setup = setup.with_places_of([source])
    site, array = Site(setup), setup.sensors.bind(source, job["slots"])

    bad_rows = {int(row) for row, channel in zip(array.rows, array.channels, strict=True) if channel.name in job["bad"]}
    if samples is None:
        densities = _stated_noise(setup.sensors, job["slots"], bad_rows)  # until the runs show better
    else:
        densities = _noise_now(site, array, samples, bad_rows)

    pinned, sensors = set(map(key, setup.sensors.pinned)), []
    for name, slot in job["slots"].items():
        index = site.slots.index(slot)
        own = np.array([densities.get(row, np.inf) for row in site.problem.rows[index]])
        sensors.append(Sensor(name, index, site.clean.variance(own), key(name) in pinned))
    advisor = Advisor(site, sensors, request)
    noise = {sensor.name: _density(site, sensor) for sensor in advisor.before}
    return {"advice": advisor.advise(), "noise": noise}


def _density(site: Site, sensor: Sensor) -> float | None:
    """fT/√Hz on its best axis."""
    return round(float(np.sqrt(sensor.noise.min() / site.clean.variance(1.0))), 1) if sensor.works else None


def _stated_noise(sensors: Sensors, slots: dict[str, str], bad_rows: set[int]) -> dict[int, float]:
    """fT/√Hz by helmet channel, of those that work."""
    stated = {int(row): sensors.noise(name) for name, slot in slots.items() for row in sensors.rows(slot)}
    return {row: density for row, density in stated.items() if row not in bad_rows}


def _noise_now(site: Site, array: Array, samples: Floats, bad_rows: set[int]) -> dict[int, float]:
    """fT/√Hz by helmet channel, of those that work."""
    good = ~np.isin(array.rows, list(bad_rows))
    if not good.any():
        raise OpmliveError("No channel is good, so there is no noise to measure. See `opmlive ctl SESSION status`.")
    rows, fields = array.rows[good], (samples[:, array.columns] * array.gains)[:, good]
    removed = make_hfc(site.priors.basis[rows], max(site.clean.hfc_order, 1)).removed.T
    floors = noise_floor(without_lines(fields, array.source.sfreq, array.coil_lines), removed, array.source.sfreq)
    return {int(row): float(floor) * 1e15 for row, floor in zip(rows, floors, strict=True) if floor > 0}
