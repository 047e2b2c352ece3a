"""`opmlive doctor --device`: a few seconds of a device's samples, held against what its driver assumes."""

import base64
import json
import time
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pylsl import local_clock

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError, SourceEnded, SourceLost, listing
from opmlive.core.stream import Stream
from opmlive.core.triggers import find_onsets
from opmlive.files.xdf_writer import XdfWriter
from opmlive.operators.noise import noise_floor
from opmlive.session.drivers import make_context
from opmlive.session.setup import Setup
from opmlive.transport.description import header, marker_header

VERSION = 1  # of the streams that a saved contact has beside its samples
_SETTLING = 1.0  # s in which drivers hand over what they held back
_RATE_TOLERANCE = 0.02
_PLAUSIBLE_NOISE = (0.5, 2000.0)  # fT/√Hz; a wrong unit puts any OPM outside
_NOISY = 4.0  # times the stated noise
_MOST_AGE = 0.5  # s from a sample's timestamp to its arrival


class ContactFinding(NamedTuple):
    check: str
    level: str  # ok, info, warning or error
    message: str


@dataclass
class Contact:
    """All that came from a device while opmlive listened."""

    info: SourceInfo | None = None
    chunks: list[Chunk] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)  # of each chunk, on the LSL clock
    sent: list[tuple[float, str, bytes]] = field(default_factory=list)  # arrival, line, and the bytes undecoded
    problems: list[ContactFinding] = field(default_factory=list)  # that the driver met or reported


def listen(setup: Setup, seconds: float) -> Contact:
    """A device that fails is a finding, so that what it did send can still be saved."""
    contact = Contact()

    def report(kind: str, message: str, level: str = "info", **details: Any) -> None:
        if level in ("warning", "error"):
            contact.problems.append(ContactFinding("driver", level, message))

    context = make_context(lambda: setup, report)
    context.capture = lambda line, content: contact.sent.append((local_clock(), line, content))
    with closing(setup.session.driver(setup.session.source, context)) as driver:
        try:
            contact.info = driver.open()
            deadline = time.monotonic() + _SETTLING + seconds
            while time.monotonic() < deadline:
                chunk = driver.read(0.1)
                if chunk is not None:
                    contact.chunks.append(chunk)
                    contact.arrivals.append(local_clock())
        except SourceEnded:
            return contact
        except OpmliveError as error:
            lost = isinstance(error, SourceLost) and contact.info is not None
            contact.problems.append(ContactFinding("device", "error", f"{'The source was lost: ' * lost}{error}"))
    return contact


def judge(contact: Contact, setup: Setup) -> Iterator[ContactFinding]:
    yield from dict.fromkeys(contact.problems)
    info = contact.info
    if info is None:
        return
    if sum(map(len, contact.chunks)) < info.sfreq / 2:
        yield ContactFinding("device", "error", "It connects, but sends next to no samples. Check that it is running.")
        return
    data = np.concatenate([chunk.data for chunk in contact.chunks]).astype(float)
    yield _rate(contact, info.sfreq)
    yield _clock(contact, info.sfreq)
    gains = np.ones(len(info.channels))
    try:
        array = Setup(setup.session, info).sensors.bind(info)
    except OpmliveError as error:
        yield ContactFinding("array", "error", str(error))
    else:
        gains[array.columns] = array.gains
        placed = f"{len(array)} of {len(info.columns('mag'))} magnetometers have a slot."
        yield ContactFinding("array", "warning" if array.notes else "ok", " ".join([placed, *array.notes]))
    yield from _values(data, gains, info, setup.tables.sensors.noise)
    yield _triggers(data, info)


def _rate(contact: Contact, sfreq: float) -> ContactFinding:
    """By this computer's clock, since timestamps only repeat what the driver assumes."""
    counts = np.cumsum([chunk.lost + len(chunk) for chunk in contact.chunks])
    arrivals = np.array(contact.arrivals)
    settled = np.flatnonzero(arrivals >= min(arrivals[0] + _SETTLING, np.median(arrivals)))
    if len(settled) < 6:
        return ContactFinding("rate", "warning", f"Only {len(counts)} deliveries came, too few to measure the rate.")
    # Deliveries are late by a varying amount, so the promptest one near each end marks the true time.
    lateness = arrivals - np.polyval(np.polyfit(counts[settled], arrivals[settled], 1), counts)
    first, _, last = (part[lateness[part].argmin()] for part in np.array_split(settled, 3))
    rate = (counts[last] - counts[first]) / (arrivals[last] - arrivals[first])
    if abs(rate / sfreq - 1) > _RATE_TOLERANCE:
        remedy = "Filters and times would be wrong. Check the device's rate, and that this computer keeps up."
        return ContactFinding(
            "rate", "error", f"{rate:.1f} samples a second arrive, but {sfreq:g} Hz is assumed. {remedy}"
        )
    return ContactFinding("rate", "ok", f"{rate:.1f} samples a second arrive, and {sfreq:g} Hz is assumed.")


def _clock(contact: Contact, sfreq: float) -> ContactFinding:
    times = np.concatenate([chunk.times for chunk in contact.chunks])
    age = float(np.median(np.array(contact.arrivals) - [chunk.times[-1] for chunk in contact.chunks]))
    lost = sum(chunk.lost for chunk in contact.chunks)
    if (np.diff(times) <= 0).any():
        return ContactFinding("clock", "error", "Timestamps stand still or run backwards. Check the sender's clock.")
    if not -0.05 < age < _MOST_AGE:
        when = f"{abs(age):.2f} s {'after' if age > 0 else 'before'} their timestamps"
        return ContactFinding("clock", "error", f"Samples arrive {when}. Check the sender's clock, and the network.")
    if lost:
        share = f"{lost} samples ({lost / sfreq:.2f} s) were lost"
        return ContactFinding("clock", "warning", f"{share}. Check the cable, and close other programs.")
    return ContactFinding(
        "clock", "ok", f"No sample is lost, and they arrive {age * 1e3:.0f} ms after their timestamps."
    )


def _values(data: Floats, gains: Floats, info: SourceInfo, stated_noise: float) -> Iterator[ContactFinding]:
    """`data` is (samples, channels) as delivered, and `gains` (channels,) are the session's."""
    columns = info.columns("mag")
    names, values = np.array(info.names)[columns], data[:, columns]
    limits = np.array([info.channels[column].limit for column in columns])
    missing = np.isnan(values).mean(axis=0) > 0.5
    saturated = (np.abs(values) >= limits).any(axis=0)
    flat = (values == values[0]).all(axis=0) & ~saturated
    for found, what in ((missing, "deliver nothing"), (saturated, "are saturated"), (flat, "are flat")):
        if found.any():
            yield ContactFinding("channels", "warning", f"These {what}: {listing(names[found])}. Start and zero them.")
    alive = ~(missing | saturated | flat) & np.isfinite(values).all(axis=0)
    if not alive.any():
        yield ContactFinding("units", "error", "No magnetometer delivers a changing field. Start and zero the sensors.")
        return
    fields = values[:, alive] * gains[columns][alive]
    floors = 1e15 * noise_floor(fields, np.zeros((alive.sum(), 0)), info.sfreq)
    typical = float(np.median(floors))
    if not _PLAUSIBLE_NOISE[0] < typical < _PLAUSIBLE_NOISE[1]:
        gain = 1000.0 ** round(np.log(stated_noise / max(typical, 1e-30)) / np.log(1000))
        yield ContactFinding(
            "units",
            "error",
            f"The noise would be {typical:.3g} fT/√Hz, which no working OPM has. Check the unit or gain under "
            f'[source]; "*" = {gain:g} under [sensors.gain] would make it plausible.',
        )
        return
    yield ContactFinding("units", "ok", f"Values fit tesla: the largest is {np.abs(fields).max() * 1e12:.3g} pT.")
    measured = f"The median is {typical:.0f} fT/√Hz, the room included; sensors.noise is {stated_noise:g}."
    noisy = [
        f"{name} ({floor:.0f})" for name, floor in zip(names[alive], floors, strict=True) if floor > _NOISY * typical
    ]
    if noisy or typical > _NOISY * stated_noise:
        culprits = f" Far noisier: {listing(noisy)}." if noisy else ""
        yield ContactFinding(
            "noise", "warning", f"{measured}{culprits} Shut the door and zero again, then run `opmlive check`."
        )
    else:
        yield ContactFinding("noise", "ok", measured)


def _triggers(data: Floats, info: SourceInfo) -> ContactFinding:
    told = []
    for column in info.columns("stim"):
        channel = info.channels[column]
        events, line = find_onsets(data[:, column], channel, info.sfreq)
        if line and len(events.codes):
            counts = [
                f"{count} of code {code}"
                for code, count in zip(*np.unique(events.codes, return_counts=True), strict=True)
            ]
            kind = ("inverted " if line.rest else "") + ("analogue" if line.thresholds else "digital")
            told.append(f"{channel.name}, {kind}: {listing(counts)}.")
    if told:
        return ContactFinding("triggers", "ok", " ".join(told))
    if not len(info.columns("stim")):
        return ContactFinding("triggers", "info", "The source has no trigger channel. Its driver's keys can add one.")
    quiet = listing(info.names[column] for column in info.columns("stim"))
    return ContactFinding("triggers", "info", f"No event came on {quiet}. Send some while this command listens.")


def save(contact: Contact, findings: list[ContactFinding], setup: Setup, path: Path) -> None:
    """An XDF with the decoded samples, the findings, and the device's own bytes, compressed and in base64."""
    name = setup.session.name
    with closing(XdfWriter(path)) as writer:
        if contact.info:
            samples = writer.add_stream(header(f"{name}-raw", Stream(contact.info)))
            for chunk in contact.chunks:
                writer.write_samples(samples, chunk.data, chunk.times)
        summary = {"version": VERSION, "source": setup.tables.source, "findings": [f._asdict() for f in findings]}
        now = contact.chunks[-1].times[-1] if contact.chunks else local_clock()
        writer.write_marker(writer.add_stream(marker_header(f"{name}-contact", 1)), [json.dumps(summary)], now)
        sent = writer.add_stream(marker_header(f"{name}-sent", 2))
        for arrival, line, content in contact.sent:
            writer.write_marker(sent, [line, base64.b64encode(zlib.compress(content)).decode()], arrival)
