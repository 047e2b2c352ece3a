"""`opmlive check`: reversed channels, wrong gains, wrong slots and noise floors, with the lines that mend them."""

import json
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError
from opmlive.geometry.array import Array
from opmlive.operators.hfc import make_hfc
from opmlive.operators.noise import noise_floor
from opmlive.operators.wiring import LEAST_CHANNELS, RoomFit, diagnose, fit_room, homogeneous_r2
from opmlive.session.setup import Setup

_FITS = 3.0  # a slot explains a sensor if it leaves less than this many typical misfits


def check(setup: Setup, array: Array, samples: Floats) -> dict[str, Any]:
    """`samples` has all of the source's columns. The session's gains are applied first."""
    sfreq = array.source.sfreq
    if len(samples) < sfreq / 4:
        raise OpmliveError(f"{len(samples) / sfreq:.2f} s of data is too short to check. Give a few seconds.")
    data = samples[:, array.columns].astype(float)
    limits = np.minimum([channel.limit for channel in array.channels], setup.tables.health.saturation)
    usable = (np.abs(data) < limits).all(axis=0) & (data != data[0]).any(axis=0)
    usable &= [not channel.bad for channel in array.channels]
    channels: list[dict[str, Any]] = [
        {"name": c.name, "sensor": c.sensor, "slot": c.slot, "noise": None, "fault": None if ok else "unusable"}
        for c, ok in zip(array.channels, usable, strict=True)
    ]
    live = [channel for channel, ok in zip(channels, usable, strict=True) if ok]
    data, rows = (data * array.gains)[:, usable], array.rows[usable]
    result: dict[str, Any] = {"version": 1, "channels": channels, "fit": None, "lines": [], "notes": []}
    fit = fit_room(data, sfreq, setup.geometry.basis[rows]) if len(rows) >= LEAST_CHANNELS else None
    factors: Floats = np.ones(len(rows))
    if fit:
        before = homogeneous_r2(fit.line[1], setup.geometry.basis[rows])
        factors, rows = _find_faults(setup, array, fit, live, rows)
        after = homogeneous_r2(fit.line[1] * factors[:, None], setup.geometry.basis[rows])
        result["fit"] = {"frequency": float(fit.line[0]), "r2_before": round(before, 3), "r2_after": round(after, 3)}
        result["lines"] = _lines(setup, array, live, factors)
        if fit.directions < 2:
            result["notes"].append("The interference keeps to one direction, so a wrong slot looks like a wrong gain.")
    elif len(rows) < LEAST_CHANNELS:
        result["notes"].append(f"The wiring cannot be told from fewer than {LEAST_CHANNELS} usable channels.")
    else:
        result["notes"].append("The interference is too weak to tell the wiring. Record again with the door open.")
    if live:
        floors = noise_floor(
            data * factors, make_hfc(setup.geometry.basis[rows], 2 if len(rows) >= 32 else 1).removed.T, sfreq
        )
        for channel, floor in zip(live, floors, strict=True):
            channel["noise"] = round(float(floor) * 1e15, 1) if np.isfinite(floor) else None
    faults = any(channel["fault"] for channel in channels)
    return {**result, "verdict": "faults" if faults else "ok" if fit else "undecided"}


def _find_faults(
    setup: Setup, array: Array, fit: RoomFit, channels: list[dict[str, Any]], rows: Any
) -> tuple[Floats, Any]:
    """Note each channel's fault in place. Returns the factors and helmet rows that mend them."""
    helmet, expected = setup.geometry.helmet, fit.predict(setup.geometry.basis)
    factors, rows = np.ones(len(rows)), rows.copy()
    found = [diagnose(fit, observed, expected[row]) for observed, row in zip(fit.observed, rows, strict=True)]
    suspects = {channel["sensor"] for channel, (fault, _) in zip(channels, found, strict=True) if fault}
    free = [slot for slot in helmet.rows if slot not in {v for s, v in array.slots.items() if s not in suspects}]
    for sensor in sorted(suspects) if fit.directions >= 2 else []:
        own = [i for i, channel in enumerate(channels) if channel["sensor"] == sensor]
        as_gains = fit.error(fit.observed[own] - np.array([[found[i][1]] for i in own]) * expected[rows[own]])
        places: dict[str, Any] = {slot: [helmet.row(slot, helmet.axes[rows[i]]) for i in own] for slot in free}
        errors = {s: fit.error(fit.observed[own] - expected[r]) for s, r in places.items() if None not in r}
        slot = min(errors, key=errors.__getitem__, default="")
        if slot and errors[slot] < min(_FITS, 0.7 * as_gains):
            free.remove(slot)
            rows[own] = places[slot]
            for i in own:
                found[i] = "slot", 1.0
                channels[i]["likely_slot"] = slot
    for index, (fault, gain) in enumerate(found):
        channels[index]["fault"] = fault or None
        if fault in ("reversed", "gain"):
            channels[index]["gain"] = round(gain, 2)
            factors[index] = -1.0 if fault == "reversed" and (fit.directions < 2 or abs(gain + 1) < 0.2) else 1 / gain
    return factors, rows


def _lines(setup: Setup, array: Array, channels: list[dict[str, Any]], factors: Floats) -> list[str]:
    """Whole tables for the session file, to stand in place of those that are there."""

    def table(name: str, values: dict[str, Any]) -> list[str]:
        return [
            f"[sensors.{name}]",
            *(f"{json.dumps(k, ensure_ascii=False)} = {json.dumps(v)}" for k, v in values.items()),
        ]

    lines = []
    if (factors != 1).any():
        gains = dict(zip((channel.name for channel in array.channels), array.gains.tolist(), strict=True))
        for channel, factor in zip(channels, factors.tolist(), strict=True):
            gains[channel["name"]] = float(f"{gains[channel['name']] * factor:.3g}")
        lines += table("gain", {name: gain for name, gain in gains.items() if gain != 1})
    if moved := {channel["sensor"]: channel["likely_slot"] for channel in channels if "likely_slot" in channel}:
        lines += ["# In place of the slots or map under [sensors]:", *table("map", array.slots | moved)]
    return lines
