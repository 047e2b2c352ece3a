"""What the page receives: JSON, and frames that carry arrays as bytes."""

import json
import struct
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats


def rounded(values: Floats, digits: int) -> list[Any]:
    """For JSON, which has no NaN: what is not finite becomes null."""
    values = np.asarray(values, dtype=float)
    return list(np.where(np.isfinite(values), values.round(digits), np.array(None)).tolist())


def pack(frame: dict[str, Any]) -> bytes:
    """The lengths in bytes of a JSON text and of its arrays, that text, then the arrays as float32.

    In the text an array stands as {"floats": [first, end]}, counted from the end of the text. static/api.js reads it.
    """
    arrays: list[Floats] = []

    def place(array: Floats) -> dict[str, list[int]]:
        first = sum(earlier.size for earlier in arrays)
        arrays.append(array)
        return {"floats": [first, first + array.size]}

    text = json.dumps(frame, default=place, separators=(",", ":")).encode()
    floats = b"".join(array.astype("<f4").tobytes() for array in arrays)
    return struct.pack("<II", len(text), len(floats)) + text + floats
