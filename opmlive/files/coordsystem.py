"""The landmarks and head coils in a BIDS `_coordsystem.json`, and the frame that they are in."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from opmlive.core.errors import OpmliveError, reading
from opmlive.files.points import Points, landmark_index
from opmlive.files.text import heading, read_text

_ENTRIES = ("HeadCoil", "AnatomicalLandmark")  # the first is measured with the sensors, the second often on an MRI
# BIDS's coordinate systems that are defined by the participant's landmarks.
_HEAD_SYSTEMS = (
    *("elektaneuromag", "neuromagelektamegin", "ctf", "4dbti", "kityokogawa", "chietiitab"),
    *("captrak", "eeglab", "eeglabhj"),
)


def is_coordsystem(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return False
    text = read_text(path, "a file of landmarks").lower()
    return "coordsystem" in path.name.lower() or any(f'"{entry.lower()}coordinates"' in text for entry in _ENTRIES)


def read_coordsystem(path: Path, or_the_heads: bool = True) -> Points | None:
    """Its points in the sensors' frame, or in the head's own. None if it has no three landmarks there."""
    what = "a BIDS coordinate system"
    with reading(path, what):
        fields = {name.lower(): value for name, value in json.loads(read_text(path, what)).items()}
        sensors_system = heading(str(fields.get("megcoordinatesystem") or ""))
        for entry in map(str.lower, _ENTRIES):
            points = {name: point for name, point in (fields.get(f"{entry}coordinates") or {}).items() if point}
            system = heading(str(fields.get(f"{entry}coordinatesystem") or ""))
            is_the_heads = system in _HEAD_SYSTEMS
            is_the_sensors = system == sensors_system if system and sensors_system else entry == "headcoil"
            if (is_the_sensors or (is_the_heads and or_the_heads)) and {0, 1, 2} <= set(map(landmark_index, points)):
                return Points(list(points), _positions(path, points), None, [0] * len(points), head_frame=is_the_heads)
    return None


def _positions(path: Path, points: dict[str, Any]) -> np.ndarray:
    for name, point in points.items():
        if np.shape(point) != (3,) or not np.isfinite(np.array(point, dtype=float)).all():
            raise OpmliveError(f"{path}: {name!r:.40} should be three numbers, not {point!r:.60}.")
    return np.array(list(points.values()), dtype=float)
