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
    """The length of a JSON text, that text, then its arrays as float32. static/api.js reads it.

    In the text an array stands as {"floats": [first, count]}, counted from the end of the text.
    """
    arrays: list[Floats] = []

    def place(array: Floats) -> dict[str, list[int]]:
        first = sum(earlier.size for earlier in arrays)
        arrays.append(array)
        return {"floats": [first, array.size]}

    text = json.dumps(frame, default=place, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 4)  # a Float32Array must begin at a multiple of 4
    return b"".join([struct.pack("<I", len(text)), text, *(array.astype("<f4").tobytes() for array in arrays)])
