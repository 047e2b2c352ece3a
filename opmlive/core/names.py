"""How channel, sensor and slot names are taken apart and compared."""

import re

_AXES = {"rad": "z", "tan": "y", "28": "z", "50": "z", "35": "y", "37": "x"}
_SUFFIXED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(\d+:\d+):(28|50|35|37)",  # FieldLine v2, 00:01:50
        r"(.+?)[-_ ]b([xyz])(?:_[oc]l|-s\d+)?",  # L101_bz, L101_bz-s32, 00:01-BZ_CL
        r"(.+?) *\[([xyz])\]",  # Cerca, LJ [Y]
        r"(.+?)[-_ ]+([xyz]|rad|tan)",  # FL1 X, G2-DU-Y
    )
]


def split_axis(name: str) -> tuple[str, str]:
    """Split a channel's name into its sensor or slot and its axis: x, y, z, or "" if it names none."""
    name = name.strip()
    for pattern in _SUFFIXED:
        match = pattern.fullmatch(name)
        if match:
            axis = match[2].lower()
            return match[1], _AXES.get(axis, axis)
    return name, ""


def key(name: str) -> str:
    """Reduce a name to what a spreadsheet leaves of it, so that two spellings compare as equal.

    Parameters
    ----------
    name : str
        Of a channel, sensor or slot.

    Returns
    -------
    key : str
        The name without letter case, spaces or leading zeros.
    """
    text = re.sub(r"(?<!\d)0+(?=\d)", "", "".join(name.split()).casefold())
    return re.sub(r"^(\d+:\d+):0$", r"\1", text)  # Excel turns sensor 00:01 into the time 00:01:00
