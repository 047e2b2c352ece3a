"""What could identify a participant, and stays out of a data set that is made for sharing."""

import datetime
import re
from typing import Any

from opmlive.core.annotations import NOTE
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import log

_NAMES = ("first_name", "middle_name", "last_name")
_OLDEST = 89  # years: BIDS asks that higher ages be capped, since they are rare
_REMOVED = "[removed]"


def age_of(info: Any) -> int | None:
    """In whole years, on the day of the measurement."""
    born, day = (info["subject_info"] or {}).get("birthday"), info["meas_date"]
    if born is None or day is None:
        return None
    return int(min(day.year - born.year - ((day.month, day.day) < (born.month, born.day)), _OLDEST))


def check_daysback(date: datetime.datetime | None, daysback: int) -> None:
    """Refuse a shift that a FIF cannot hold, and warn of one that BIDS would not recognise as such."""
    if date is None:
        log.warning("--daysback changes nothing, because the recording has no date.")
        return
    least, most = ((date.date() - day).days for day in (datetime.date(1924, 12, 31), datetime.date(1901, 12, 15)))
    if daysback > most:
        raise OpmliveError(f"--daysback: a FIF holds no date before 1902. Choose {least} to {most} days.")
    if daysback < least:
        log.warning(f"BIDS marks shifted dates by a year before 1925, which takes --daysback {least} to {most}.")


def shift_dates(raw: Any, daysback: int) -> None:
    """Move every date in `raw` back, the birthday too, and keep all else."""
    if raw.info["meas_date"] is not None:
        kept = {key: raw.info[key] for key in ("description", "experimenter")}
        person = dict(raw.info["subject_info"] or {})
        raw.anonymize(daysback=daysback, keep_his=True)
        if "birthday" in person:
            person["birthday"] -= datetime.timedelta(daysback)
        raw.info.update(kept, subject_info=person or None)


def remove_identity(raw: Any, subject: str, keep_notes: bool, daysback: int) -> None:
    """Take names, codes, the birthday and free text out of `raw`, and say so. Sex and handedness stay."""
    info, person = raw.info, dict(raw.info["subject_info"] or {})
    code = person.get("his_id") if person.get("his_id") not in (subject, f"sub-{subject}") else None
    found = {
        "the participant's name": any(person.get(key) for key in _NAMES),
        "their birthday": person.get("birthday"),
        "their code": code,
        "their weight and height": person.get("weight") or person.get("height"),
        "the experimenter": info["experimenter"],
        "the session's text or the file's description": info["description"],
        "the text of the operator's notes": not keep_notes and _blank_notes(raw.annotations),
        "names and codes in annotations": _blank_words(raw.annotations, _identifying_words(person, code)),
    }
    raw.anonymize(daysback=None if info["meas_date"] is None else daysback)
    info["subject_info"] = {"his_id": f"sub-{subject}"} | {key: person[key] for key in ("sex", "hand") if key in person}
    info["experimenter"] = info["description"] = None
    if left_out := [what for what, is_there in found.items() if is_there]:
        log.warning(
            f"Left out, since they may identify the participant: {listing(left_out)}. "
            "--keep-notes keeps the notes, and --keep-identity everything."
        )


def _blank_notes(annotations: Any) -> bool:
    """A note keeps its time, and whether it marks the data as bad."""
    notes = [index for index, extras in enumerate(annotations.extras) if NOTE.items() <= dict(extras).items()]
    texts = list(map(str, annotations.description))
    for index in notes:
        texts[index] = "BAD_note" if texts[index].startswith("BAD_") else "note"
    _set_texts(annotations, texts)
    return bool(notes)


def _identifying_words(person: dict[str, Any], code: str | None) -> list[str]:
    """Not initials or a bare number, which could as well be an event's name."""
    words = [word for key in _NAMES for word in re.findall(r"[^\W\d_]{3,}", person.get(key) or "")]
    if code and len(code) > 2 and not (code.isdigit() and len(code) < 5):
        words.append(code)
    if born := person.get("birthday"):
        words += [born.strftime(form) for form in ("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")]
    return sorted(words, key=len, reverse=True)


def _blank_words(annotations: Any, words: list[str]) -> bool:
    if not words:
        return False
    # Not the "BAD" of a bad span, whatever the participant is called.
    pattern = re.compile(rf"(?!^bad)(?<![^\W_])({'|'.join(map(re.escape, words))})(?![^\W_])", re.IGNORECASE)
    texts = list(map(str, annotations.description))
    found = any(map(pattern.search, texts))
    _set_texts(annotations, [pattern.sub(_REMOVED, text) for text in texts])
    for extras in annotations.extras:
        for name, value in extras.items():
            if isinstance(value, str) and pattern.search(value):
                extras[name], found = pattern.sub(_REMOVED, value), True
    return found


def _set_texts(annotations: Any, texts: list[str]) -> None:
    if texts:
        annotations.description = texts
