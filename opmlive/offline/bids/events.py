"""A recording's `_events.tsv`, written so that MNE-BIDS, pandas, `csv` and a spreadsheet all read the same."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from opmlive.core.annotations import Annotation, as_plain_text
from opmlive.core.errors import listing
from opmlive.core.events import log
from opmlive.core.markers import event_name
from opmlive.files.events import choose_events, read_events
from opmlive.files.output import is_formula
from opmlive.files.reader import Recording
from opmlive.files.triggers import find_events
from opmlive.offline.bids.dataset import MISSING, write_json, write_rows

_PREFIX = "text/"  # a tag, so that in MNE epochs["=1"] still finds "text/=1"
_READ_AS_MISSING = re.compile(r"|#?N/?A|#N/A N/A|<NA>|n/a|-?(NaN|nan)|NULL|null|None|-?1\.#(IND|QNAN)")  # by pandas
_COLUMNS = {
    "onset": {"Description": "Time from the first sample.", "Units": "s"},
    "duration": {"Description": "Length of the event; 0 for a moment.", "Units": "s"},
    "trial_type": {"Description": "CHANNEL/CODE of a trigger, or the text of a marker or an annotation."},
    "value": {"Description": "A number for each trial_type: its own code, unless another has taken that."},
    "sample": {"Description": "The onset in samples. The first sample is 0."},
}


def annotate_triggers(raw: Any, recording: Recording) -> dict[str, int]:
    """Add an annotation CHANNEL/CODE for each trigger. Returns the code of each such text."""
    found = find_events(recording, in_file=True) if recording.tmin is None else {}
    codes: dict[str, int] = {}
    for name, events in found.items():
        channel = raw.ch_names[recording.info.names.index(name)]
        texts = [f"{channel}/{code}" for code in events.codes.tolist()]
        raw.annotations.append(raw.first_time + events.samples / raw.info["sfreq"], [0.0] * len(texts), texts)
        codes |= dict(zip(texts, events.codes.tolist(), strict=True))
    return codes


def keep_only(raw: Any, recording: Recording, codes: dict[str, int], wanted: Collection[str]) -> None:
    """Drop the annotations of all other events than the `wanted`. Bad spans stay. `codes` are the triggers'."""
    found, names = read_events(recording), set(map(event_name, wanted))
    for name in names - {series.name for series in found}:
        choose_events(found, name, recording.path.name)  # which refuses, and lists what there is
    others = []
    for index, (text, duration) in enumerate(zip(raw.annotations.description, raw.annotations.duration, strict=True)):
        event = codes.get(str(text), Annotation(0.0, duration, str(text), raw.annotations.ch_names[index]).event)
        if event is not None and event_name(event) not in names:
            others.append(index)
    raw.annotations.delete(others)


def make_texts_fit(raw: Any) -> dict[str, str]:
    """Rename the annotations that a table cannot hold as they are. Returns the original of each new text."""
    for extras in raw.annotations.extras:  # their names become headings
        for name in [name for name in extras if _column(name) != name]:
            extras[_column(name)] = extras.pop(name)
    originals = _changed(set(map(str, raw.annotations.description)))
    if originals:
        raw.annotations.rename({original: text for text, original in originals.items()})
    return originals


def write_events(path: Path, raw: Any, codes: dict[str, int], originals: dict[str, str]) -> None:
    """Write the annotations to `path`, and their description beside it. `originals` are from `make_texts_fit`."""
    values, sfreq = _values(set(map(str, raw.annotations.description)), codes), raw.info["sfreq"]
    rows = []
    for annotation in raw.annotations:
        onset, text = max(annotation["onset"] - raw.first_time, 0.0), str(annotation["description"])
        cells = (round(onset, 6), round(annotation["duration"], 6), text, values[text], round(onset * sfreq))
        extras = {"channel": ",".join(annotation.get("ch_names", ())) or None, **(annotation.get("extras") or {})}
        extras = {name: value for name, value in extras.items() if value is not None}
        rows.append({name: str(cell) for name, cell in (dict(zip(_COLUMNS, cells, strict=True)) | extras).items()})

    sidecar: dict[str, dict[str, Any]] = {name: dict(entry) for name, entry in _COLUMNS.items()}
    changes = {"trial_type": originals}
    for name in dict.fromkeys(name for row in rows for name in row if name not in _COLUMNS):
        meaning = "The channels that it concerns." if name == "channel" else "From the annotation's extras."
        sidecar[name], changes[name] = {"Description": meaning}, _changed({row[name] for row in rows if name in row})
        written = {original: text for text, original in changes[name].items()}
        rows = [row | {name: written.get(row[name], row[name])} if name in row else row for row in rows]
    for name, changed in changes.items():
        if changed:
            sidecar[name]["OriginalText"] = changed
            pairs = listing(f"{original!r:.40} to {text!r:.50}" for text, original in changed.items())
            log.warning(
                f"Changed in {name}, so that programs and spreadsheets read it as text: {pairs}. "
                f"The originals are in {path.with_suffix('.json').name}."
            )
    write_rows(path, rows)
    write_json(path.with_suffix(".json"), sidecar)


def _column(name: str) -> str:
    name = re.sub(r"\W", "_", name)
    return f"extra_{name}" if name in _COLUMNS or not name else name


def _values(texts: set[str], codes: dict[str, int]) -> dict[str, int]:
    """Values must differ, so a trigger or a numbered marker has its code unless another has taken that."""
    wanted = codes | {text: int(text) for text in sorted(texts) if re.fullmatch("[0-9]{1,9}", text)}
    by_value = {code: text for text, code in reversed(wanted.items()) if text in texts and 0 < code < 2**31}
    by_value |= dict(enumerate(sorted(texts - set(by_value.values())), max(by_value, default=0) + 1))
    return {text: value for value, text in by_value.items()}


def _changed(texts: Collection[str]) -> dict[str, str]:
    """For the texts that must change: each original by its new text, which differs from all the others."""
    originals: dict[str, str] = {}
    missing = MISSING[: max(map(len, texts), default=0)]  # MNE-BIDS compares no more letters than the longest text has
    for text in sorted(texts):
        fitted = _PREFIX + text if text == missing else _fit_for_a_table(text)
        if fitted != text:
            while fitted in texts or fitted in originals:
                fitted += "_"
            originals[fitted] = text
    return originals


def _fit_for_a_table(text: str) -> str:
    """BIDS's tables have no quoting that all readers know."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()
    line = re.sub(r"(?<!\w)(\d+),(?=\d+(?!\w))", r"\1, ", line)  # MNE-BIDS would make the comma a decimal point
    if as_plain_text(text, "marker") == text:  # " bad" must not turn into a text that MNE obeys
        line = as_plain_text(line, "marker")
    return _PREFIX + line if line.startswith('"') or is_formula(line) or _READ_AS_MISSING.fullmatch(line) else line
