"""The BIDS-style channel table and JSON that UCL and Cerca keep beside their samples."""

import json
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from opmlive.core.chunk import Kind
from opmlive.core.errors import OpmliveError, reading
from opmlive.files.text import find_header, heading, number, read_rows, read_text

_COLUMNS = {
    "name": ("name",),
    "type": ("type",),
    "units": ("units", "unit"),
    "status": ("status",),
    "gain": ("vnt", "ntv", "v0x2fnt", "nt0x2fv"),  # Cerca's headings differ, but all mean V/nT
}


@dataclass(frozen=True)
class ChannelRow:
    name: str
    kind: Kind
    unit: str
    bad: bool
    gain: float | None


def read_channels(path: Path) -> list[ChannelRow]:
    rows = read_rows(path, "the recording's channel table")
    header, columns = find_header(rows, _COLUMNS, ["name", "type"])
    if header < 0 or not any(row.cell(columns["type"]) and row.cell(columns["name"]) for row in rows[header + 1 :]):
        raise OpmliveError(f"{path} needs the columns name, type and units, and a row for each channel. Restore them.")
    kinds: dict[str, Kind] = {"MEGMAG": "mag", "MEG": "mag", "TRIG": "stim", "STIM": "stim"}
    return [
        ChannelRow(
            name=row.cell(columns["name"]),
            kind=kinds.get(heading(row.cell(columns["type"])).upper(), "misc"),
            unit=unicodedata.normalize("NFKC", row.cell(columns.get("units"))),
            bad=row.cell(columns.get("status")).lower() == "bad",
            gain=number(row.cell(columns["gain"])) if "gain" in columns else None,
        )
        for row in rows[header + 1 :]
        if row.cell(columns["type"]) and row.cells != rows[header].cells
    ]


@dataclass(frozen=True)
class Sidecar:
    sfreq: float
    line_frequency: float | None
    manufacturer: str | None


def read_sidecar(path: Path) -> Sidecar:
    what = "the recording's JSON with its SamplingFrequency"
    with reading(path, what):
        fields = {name.strip().lower(): str(value) for name, value in json.loads(read_text(path, what)).items()}
        mains, maker = number(fields.get("powerlinefrequency", "")), fields.get("manufacturer", "").strip()
        return Sidecar(
            sfreq=float(fields["samplingfrequency"].replace(",", ".")),
            line_frequency=mains if mains and mains > 0 else None,  # Cerca writes 0
            manufacturer=None if maker.lower() in ("", "n/a", "none") else maker,
        )
