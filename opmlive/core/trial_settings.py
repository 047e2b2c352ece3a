"""The session's [trials] table."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from opmlive.core.settings import Settings

Reject = float | Literal["auto", "off"]
"""A threshold on any channel's peak-to-peak value in T, as `reject` in MNE; one that follows the data; or none."""

_LEAST, _MOST = 1e-15, 1e-6  # T: a threshold outside these was given in another unit


def checked_reject(value: Any) -> Reject:
    """A threshold as a user gave it. Raises ValueError."""
    word = str(value).strip().lower()
    if word in ("auto", "off"):
        return "auto" if word == "auto" else "off"
    try:
        if _LEAST <= float(word) <= _MOST:
            return float(word)
    except ValueError:
        pass
    raise ValueError(f"{value!r:.40} should be a peak-to-peak value in tesla, such as 4e-12 for 4 pT, or auto, or off")


class TrialsTable(Settings):
    reject: Annotated[Reject, BeforeValidator(checked_reject)] = "auto"
