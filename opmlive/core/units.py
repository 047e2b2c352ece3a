"""Units as people write them."""

import re

_SYMBOLS = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_PREFIXES = {**_SYMBOLS, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12, "femto": 1e-15}
_UNIT = re.compile(rf"(?P<factor>1e[-+]?\d\d?)?(?P<prefix>{'|'.join(_PREFIXES)})(?P<base>t|teslas?|gauss)")
_TESLA_PER_GAUSS = 1e-4


def tesla_per(unit: str) -> float | None:
    """Give the size of a unit of magnetic field.

    Parameters
    ----------
    unit : str
        As people write it: "fT", "[pT]", "femto-Tesla", "1e-15 T" or "nT (nanotesla)".

    Returns
    -------
    size : float | None
        Tesla per unit, or None if it is no unit of field.
    """
    spellings = [part for part in re.split(r"[()\[\]]", unit.lower()) if part.strip()]
    sizes = {_size(spelling) for spelling in spellings}
    return sizes.pop() if len(sizes) == 1 else None


def _size(spelling: str) -> float | None:
    word = re.sub(r"[\s_*]|(?<=[a-z])-(?=[a-z])", "", spelling)
    match = _UNIT.fullmatch(word)
    if match is None:
        return None
    size = float(match["factor"] or 1) * _PREFIXES[match["prefix"]]
    return size * _TESLA_PER_GAUSS if match["base"] == "gauss" else size
