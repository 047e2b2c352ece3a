"""The head in the helmet from three sides, as SVG. It has no style sheet, so any page can hold it."""

from collections.abc import Collection
from html import escape
from typing import Any

import numpy as np

from opmlive.core.arrays import Floats

# For each side, the directions in the head's frame that point right and up in the picture.
SIDES = {
    "left": np.array([[0.0, -1, 0], [0, 0, 1]]),
    "front": np.array([[-1.0, 0, 0], [0, 0, 1]]),
    "top": np.array([[1.0, 0, 0], [0, 1, 0]]),
}
_TITLES = {"left": "From the left", "front": "From the front", "top": "From above"}
_EDGES = {"left": ("front", "back"), "front": ("R", "L"), "top": ("L", "R")}
_LANDMARKS = {"nasion": "Nasion", "lpa": "LPA", "rpa": "RPA"}
_PANEL = 300  # the width and height of one side
_FARTHEST = 0.03  # m from the scalp: the end of the colour scale
_VIRIDIS = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]])
_MARK = "#d55e00"


def head_svg(view: dict[str, Any], filled: Collection[str] = ()) -> str:
    """A picture of what `head_view` gives. Slots are coloured by distance from the scalp, and ringed if filled."""
    slots = np.array(list(view["slots"].values()))
    shown = {side: np.r_[view["outlines"][side], slots @ axes.T] for side, axes in SIDES.items()}
    zoom = 0.88 * _PANEL / max(np.ptp(points, axis=0).max() for points in shown.values())
    parts = []
    for index, (side, points) in enumerate(shown.items()):
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        panel = _side(view, side, middle, zoom, filled)
        parts.append(f'<g transform="translate({(index + 0.5) * _PANEL:.0f} {_PANEL / 2 + 14:.0f})">{panel}</g>')
    parts.append(f'<g transform="translate(20 {_PANEL + 24})">{_legend(view, bool(filled))}</g>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {3 * _PANEL} {_PANEL + 62}" role="img" '
        'aria-label="The head in the helmet" font-family="system-ui, sans-serif" font-size="12" fill="currentColor">'
        f"{''.join(parts)}</svg>"
    )


def _side(view: dict[str, Any], side: str, middle: Floats, zoom: float, filled: Collection[str]) -> str:
    axes = SIDES[side]
    towards_viewer = np.cross(*axes)

    def on_page(flat: Any) -> Floats:
        return np.asarray(((np.asarray(flat) - middle) * [zoom, -zoom]).round(1))

    outline = " ".join(f"{x},{y}" for x, y in on_page(view["outlines"][side]))
    left, right = _EDGES[side]
    edge = _PANEL / 2 - 12
    parts = [
        f'<polygon points="{outline}" fill-opacity=".07" stroke="currentColor" stroke-opacity=".55"/>',
        f'<text y="{-edge - 10}" text-anchor="middle" font-weight="600">{_TITLES[side]}</text>',
        f'<text x="{-edge}" y="{edge}" opacity=".6">{left}</text>',
        f'<text x="{edge}" y="{edge}" opacity=".6" text-anchor="end">{right}</text>',
    ]
    if view["points"]:
        dots = "".join(f"M{x} {y}h0" for x, y in on_page(view["points"] @ axes.T))
        parts.append(f'<path d="{dots}" stroke="currentColor" stroke-width="2" stroke-linecap="round" opacity=".4"/>')

    depths = {name: float(position @ towards_viewer) for name, position in view["slots"].items()}
    hidden_below = np.mean(list(depths.values())) - 0.02 if side != "top" else -np.inf
    for name in sorted(depths, key=depths.__getitem__):
        x, y = on_page(axes @ view["slots"][name])
        distance = view["distances"][name]
        ring = ' stroke="currentColor" stroke-width="1.5"' if name in filled else ""
        faded = ' opacity=".18"' if depths[name] < hidden_below else ""
        parts.append(
            f'<circle cx="{x}" cy="{y}" r="4.5" fill="{_colour(distance)}"{ring}{faded}>'
            f"<title>{escape(name)}: {distance * 1e3:.0f} mm from the scalp</title></circle>"
        )
    for name, landmark in view["landmarks"].items():
        x, y = on_page(axes @ landmark["measured"])
        parts.append(_cross(x, y))
        if landmark["fitted"]:
            x, y = on_page(axes @ landmark["fitted"])
            parts.append(f'<circle cx="{x}" cy="{y}" r="4" fill="none" stroke="{_MARK}"><title>{_LANDMARKS[name]}')
            parts.append("</title></circle>")
    return "".join(parts)


def _cross(x: float, y: float) -> str:
    return f'<path d="M{x} {y}m-6 0h12m-6 -6v12" stroke="{_MARK}" stroke-width="2"/>'


def _colour(distance: float) -> str:
    stops = np.linspace(0, _FARTHEST, len(_VIRIDIS))
    return "#" + "".join(f"{round(np.interp(distance, stops, channel)):02x}" for channel in _VIRIDIS.T)


def _legend(view: dict[str, Any], ringed: bool) -> str:
    steps = np.linspace(0, _FARTHEST, 30)
    parts = [f'<rect x="{6 * i}" width="6.5" height="10" fill="{_colour(x)}"/>' for i, x in enumerate(steps)]
    parts += [f'<text x="{6 * mm}" y="26" text-anchor="middle">{mm}</text>' for mm in (0, 10, 20, 30)]
    parts.append('<text x="196" y="10">mm from the scalp</text>')
    if ringed:
        parts.append('<circle cx="202" cy="22" r="4.5" fill="none" stroke="currentColor" stroke-width="1.5"/>')
        parts.append('<text x="212" y="26">holds a sensor</text>')
    if view["landmarks"]:
        parts.append(f'{_cross(346, 6)}<text x="358" y="10">measured landmark</text>')
        parts.append(f'<circle cx="496" cy="6" r="4" fill="none" stroke="{_MARK}"/><text x="506" y="10">fitted</text>')
    listed = ", ".join(f"{name} {metres * 1e3:.1f}" for name, metres in residuals(view).items())
    if listed:
        parts.append(f'<text x="340" y="26">Residuals in mm: {listed}</text>')
    return "".join(parts)


def residuals(view: dict[str, Any]) -> dict[str, float]:
    """Those that the fit has, in metres, by what people call them."""
    found = {_LANDMARKS[name]: landmark["residual"] for name, landmark in view["landmarks"].items()}
    found |= {"head shape": view["shape_residual"], "helmet points": view["tie_residual"]}
    return {name: metres for name, metres in found.items() if metres is not None}
