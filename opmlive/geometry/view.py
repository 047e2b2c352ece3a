"""The head in the helmet as plain data, for `inspect` and the dashboard."""

from typing import Any

import numpy as np

from opmlive.core.arrays import Floats, Ints, thinned
from opmlive.geometry.drawing import SIDES
from opmlive.geometry.geometry import Geometry
from opmlive.geometry.head import ASK_FRONT, Anatomy
from opmlive.geometry.places import measured_depths
from opmlive.geometry.seating import Seating

_LANDMARKS = ("nasion", "lpa", "rpa")
_OUTLINE_POINTS = 180  # one every two degrees, which draws a smooth outline
_SHOWN_POINTS = 300  # of the head shape, to keep the reply small


def head_view(geometry: Geometry) -> dict[str, Any]:
    """JSON-ready, in the head's frame and in metres. `outlines` are in the coordinates of `drawing.SIDES`."""
    helmet, head = geometry.helmet, geometry.head
    seating, digitisation = Seating(helmet, head), helmet.digitisation
    points, triangles = seating.scalp
    landmarks = {}
    for index, name in enumerate(_LANDMARKS if digitisation else ()):
        assert digitisation
        fitted, residuals = seating.fitted_landmarks, seating.landmark_residuals
        landmarks[name] = {
            "measured": _plain(digitisation.landmarks[index]),
            "fitted": None if fitted is None else _plain(fitted[index]),
            "residual": None if residuals is None else _plain(residuals[index]),
        }
    measured, method = _method(geometry)
    if seating.scalp_is_guessed:
        method += " The head model has no scalp, so one is drawn 15 mm outside its sources."
    return {
        "method": method,
        "measured": measured,
        "placed_by": geometry.placed_helmet.placed_by if head.front_known else "assumed",
        "depths": measured_depths(helmet, geometry.design.helmet),
        "coils": _plain(helmet.head_coils.coils) if helmet.head_coils else [],
        "warnings": seating.warnings + ([] if head.front_known else [ASK_FRONT]),
        "scale": round(head.scale, 3),
        "outlines": {side: _plain(_outline(points @ axes.T, triangles)) for side, axes in SIDES.items()},
        "slots": dict(zip(helmet.rows, _plain(seating.slots), strict=True)),
        "distances": dict(zip(helmet.rows, _plain(seating.distances), strict=True)),
        "landmarks": landmarks,
        "points": _plain(thinned(digitisation.shape, _SHOWN_POINTS)) if digitisation else [],
        "shape_residual": seating.shape_residual,
        "tie_residual": digitisation.tie_residual if digitisation else None,
    }


def _plain(metres: Floats) -> Any:
    return np.round(np.asarray(metres, dtype=float), 4).tolist()


def _method(geometry: Geometry) -> tuple[bool, str]:
    """Whether the head's place is known rather than guessed, and how, in words."""
    helmet, anatomy = geometry.helmet, geometry.anatomy
    if not isinstance(anatomy, Anatomy) or anatomy.forward:
        return geometry.placed_helmet.head_is_measured, "The head and its place come from the forward solution."
    model = "participant's head" if anatomy.bem else "template head"
    if helmet.placed_by == "coils":
        fitted = "" if anatomy.bem or not helmet.digitisation else f" is scaled to {geometry.head.scale:.0%}, and"
        return True, f"The {model}{fitted} is placed by the head coils."
    if helmet.placed_by == "depths":
        scaled = "" if anatomy.bem else f" scaled to {geometry.head.scale:.0%} and"
        return False, f"The {model} is{scaled} fitted to the depths of {len(helmet.measured)} sensors."
    if helmet.digitisation and not helmet.head_is_measured:
        return False, f"The landmarks give the {model}'s size, but not its place: it sits as the helmet was designed."
    if helmet.digitisation and anatomy.bem:
        return True, f"The {model} is placed by three landmarks."
    if helmet.digitisation:
        count = len(helmet.digitisation.shape)
        shape = f" and {count} head-shape points" if count else ""
        return True, f"The {model} is scaled to {geometry.head.scale:.0%} and fitted to three landmarks{shape}."
    if helmet.head_is_measured:
        return True, f"The {model} is placed by the helmet-to-head transform."
    if helmet.to_head is not None or (helmet.in_mri_frame and anatomy.bem):
        return False, f"Nothing was measured: the {model} sits as the helmet was designed. helmet.landmarks places it."
    return False, f"Nothing was measured: the {model} is fitted to the helmet's shape. helmet.landmarks places it."


def _outline(points: Floats, triangles: Ints) -> Floats:
    """The silhouette (n, 2) of a flattened mesh: along rays from its middle, the furthest crossing of an edge."""
    centre = points.mean(axis=0)
    edges = np.unique(np.sort(np.r_[triangles[:, :2], triangles[:, 1:], triangles[:, ::2]], axis=1), axis=0)
    outline = []
    for angle in np.linspace(0, 2 * np.pi, _OUTLINE_POINTS, endpoint=False):
        ray = np.array([np.cos(angle), np.sin(angle)])
        across = ((points - centre) @ [-ray[1], ray[0]])[edges]
        crossing = (across[:, 0] > 0) != (across[:, 1] > 0)
        along, across = ((points - centre) @ ray)[edges[crossing]], across[crossing]
        share = across[:, 0] / (across[:, 0] - across[:, 1])
        outline.append(centre + ray * (along[:, 0] + share * (along[:, 1] - along[:, 0])).max())
    return np.array(outline)
