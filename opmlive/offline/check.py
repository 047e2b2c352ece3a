"""`opmlive check`: reversed channels, wrong gains, wrong slots and noise floors, with the lines that mend them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.core.errors import OpmliveError, listing
from opmlive.geometry.array import Array
from opmlive.operators.coil_signals import without_lines
from opmlive.operators.hfc import make_hfc
from opmlive.operators.noise import noise_floor, without_steps
from opmlive.operators.wiring import LEAST_CHANNELS, RoomFit, diagnose, fit_room, r2_at, railed

_FITS = 3.0  # a slot explains a sensor if it leaves less than this many typical misfits
_FITTED_SHARE = 2 / 3  # of the samples; the rest score the corrections
_NOISY = 5.0  # times the median channel's noise floor, and its own stated one
_NOT_TESLA = 1e-4


@dataclass
class _Finding:
    """What is known of one channel."""

    name: str
    sensor: str
    slot: str
    row: int  # in the helmet, once it is mended
    factor: float = 1.0  # that mends its gain
    noise: float | None = None  # fT/√Hz
    fault: str | None = None
    gain: float | None = None
    likely_slot: str | None = None

    def as_json(self) -> dict[str, Any]:
        always = {"name": self.name, "sensor": self.sensor, "slot": self.slot, "noise": self.noise, "fault": self.fault}
        if_known = {"gain": self.gain, "likely_slot": self.likely_slot}
        return always | {name: value for name, value in if_known.items() if value is not None}


def check_wiring(array: Array, basis: Floats, samples: Floats, saturation: float) -> dict[str, Any]:
    """The result of `opmlive check --json`.

    `basis` (helmet channels, 15) holds the fields of distant sources. `samples` (n, source channels) are raw, and
    have no gap. The array's gains are applied first, and `saturation`, in tesla, is judged after them. In the
    result's `corrections`, `gain` and `map` are whole tables for [sensors], or None where nothing is to change.
    """
    sfreq = array.source.sfreq
    if len(samples) < sfreq / 4:
        raise OpmliveError(f"{len(samples) / sfreq:.2f} s of data is too short to check. Give a few seconds.")
    raw = samples[:, array.columns].astype(float)
    usable, notes = _usable(array, raw, saturation)
    findings = [
        _Finding(channel.name, channel.sensor, channel.slot, int(row), fault=None if ok else "unusable")
        for channel, row, ok in zip(array.channels, array.rows, usable, strict=True)
    ]
    live = [finding for finding in findings if finding.fault is None]
    data, stated_rows = (raw * array.gains)[:, usable], array.rows[usable]
    data = without_steps(without_lines(data, sfreq, array.coil_lines)) if live else data
    fitted, held_out = np.split(data, [round(_FITTED_SHARE * len(data))])

    fit = fit_room(fitted, sfreq, basis[stated_rows]) if len(live) >= LEAST_CHANNELS else None
    if fit:
        _find_faults(array, basis, fit, live)
    mended_basis = basis[[finding.row for finding in live]]
    if live:
        _measure_noise(data, mended_basis, sfreq, live, array.noise[usable])

    score = None
    if fit:
        mended = held_out * [finding.factor for finding in live]
        score = {
            "frequency": round(fit.frequency, 1),
            "r2_before": round(r2_at(fit.frequency, held_out, sfreq, basis[stated_rows]), 3),
            "r2_after": round(r2_at(fit.frequency, mended, sfreq, mended_basis), 3),
        }
        if fit.directions < 2:
            notes.append("The interference keeps to one direction, so a wrong slot looks like a wrong gain.")
    elif len(live) < LEAST_CHANNELS:
        notes.append(f"The wiring cannot be told from fewer than {LEAST_CHANNELS} usable channels.")
    else:
        notes.append("The interference is too weak to tell the wiring. Record again with the door open.")
    corrections = _corrections(array, findings)
    has_faults = any(finding.fault for finding in findings)
    return {
        "version": 1,
        "channels": [finding.as_json() for finding in findings],
        "fit": score,
        "corrections": corrections,
        "lines": _lines(corrections),
        "notes": [*notes, *array.notes],
        "verdict": "faults" if has_faults else "ok" if fit else "undecided",
    }


def _usable(array: Array, raw: Floats, saturation: float) -> tuple[Bools, list[str]]:
    """Which channels of `raw` (samples, channels) can be judged, and notes on faults that need more than a word."""
    names = np.array([channel.name for channel in array.channels])
    peaks = np.abs(raw).max(axis=0)  # NaN for a channel that ever lacks a value, which fails each test below
    within = (peaks < [channel.limit for channel in array.channels]) & (peaks * np.abs(array.gains) < saturation)
    changing = (raw != raw[0]).any(axis=0)
    marked = np.array([channel.bad for channel in array.channels])
    usable = within & changing & ~marked
    railing = usable & railed(raw)
    too_large = np.isfinite(peaks) & (peaks * np.abs(array.gains) > _NOT_TESLA)

    notes = []
    if railing.any():
        notes.append(f"At the end of their range, which is not stated: {listing(names[railing])}. Zero them again.")
    if too_large.any():
        notes.append(f"Values of {listing(names[too_large])} are too large to be tesla. [sensors.gain] can mend them.")
    return usable & ~railing, notes


def _find_faults(array: Array, basis: Floats, fit: RoomFit, findings: Sequence[_Finding]) -> None:
    """Note each channel's fault, and the factor or the helmet row that mends it."""
    expected = fit.predict(basis)
    gains = np.ones(len(findings))
    for index, finding in enumerate(findings):
        fault, gains[index] = diagnose(fit, fit.observed[index], expected[finding.row])
        finding.fault = fault or None
    if fit.directions >= 2:
        _find_slots(array, fit, expected, findings, gains)
    for finding, gain in zip(findings, gains.tolist(), strict=True):
        if finding.fault in ("reversed", "gain"):
            only_reversed = finding.fault == "reversed" and (fit.directions < 2 or abs(gain + 1) < 0.2)
            finding.gain = round(gain, 2)
            finding.factor = -1.0 if only_reversed else 1 / gain


def _find_slots(array: Array, fit: RoomFit, expected: Floats, findings: Sequence[_Finding], gains: Floats) -> None:
    """Give each faulty sensor the free slot whose field explains it, if one does so better than `gains` do."""
    helmet = array.source.helmet
    assert helmet
    suspects = {finding.sensor for finding in findings if finding.fault}
    taken = {slot for sensor, slot in array.slots.items() if sensor not in suspects}
    for sensor in sorted(suspects):
        own = [index for index, finding in enumerate(findings) if finding.sensor == sensor]
        stated = [findings[index].row for index in own]
        places = {}
        for slot in helmet.rows:
            rows = [row for row in (helmet.row(slot, helmet.axes[old]) for old in stated) if row is not None]
            if slot not in taken and len(rows) == len(stated):
                places[slot] = rows
        errors = {slot: fit.error(fit.observed[own] - expected[rows]) for slot, rows in places.items()}
        best = min(errors, key=errors.__getitem__, default=None)
        as_gains = fit.error(fit.observed[own] - gains[own, None] * expected[stated])
        if best is None or errors[best] >= min(_FITS, 0.7 * as_gains):
            continue
        taken.add(best)
        for index, row in zip(own, places[best], strict=True):
            findings[index].fault, findings[index].row, findings[index].likely_slot = "slot", row, best


def _measure_noise(data: Floats, basis: Floats, sfreq: float, findings: Sequence[_Finding], stated: Floats) -> None:
    """Note each channel's noise floor, once mended. `data` is (samples, channels) in tesla, `stated` in fT/√Hz."""
    interference = make_hfc(basis, 2 if len(basis) >= 32 else 1).removed.T
    floors = noise_floor(data * [finding.factor for finding in findings], interference, sfreq) * 1e15
    for finding, floor, limit in zip(findings, floors, _NOISY * np.maximum(stated, np.median(floors)), strict=True):
        if floor > limit and abs(finding.factor) > 2:
            # It hardly sees the room, yet has its noise. No factor mends that.
            floor /= abs(finding.factor)
            finding.fault, finding.factor, finding.gain = "misfit", 1.0, None
        if floor > limit and finding.fault in (None, "misfit"):
            finding.fault = "noisy"
        finding.noise = round(float(floor), 1) if np.isfinite(floor) else None


def _corrections(array: Array, findings: Sequence[_Finding]) -> dict[str, Any]:
    gains = {}
    for finding, stated in zip(findings, array.gains.tolist(), strict=True):
        gain = stated if finding.factor == 1 else float(f"{stated * finding.factor:.3g}")
        if gain != 1:
            gains[finding.name] = gain
    moved = {finding.sensor: finding.likely_slot for finding in findings if finding.likely_slot}
    slots = array.slots | moved
    # A sensor may have been found in the slot of a suspect whose own place was not found.
    displaced = {sensor for sensor, slot in slots.items() if sensor not in moved and slot in moved.values()}
    return {
        "gain": gains if any(finding.factor != 1 for finding in findings) else None,
        "map": {sensor: slot for sensor, slot in slots.items() if sensor not in displaced} if moved else None,
    }


def _lines(corrections: dict[str, Any]) -> list[str]:
    """Whole tables for the session file, to stand in place of those that are there."""
    lines = []
    for table, values in corrections.items():
        if values is None:
            continue
        if table == "map":
            lines.append("# In place of the slots or map under [sensors]:")
        lines.append(f"[sensors.{table}]")
        lines += [f"{json.dumps(name, ensure_ascii=False)} = {json.dumps(value)}" for name, value in values.items()]
    return lines
