"""The helmet, the cortex and the gain curve as inline SVG. report.css has their styles."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from opmlive.advisor.activity_map import by_dipole
from opmlive.advisor.site import Site
from opmlive.core.arrays import Floats, transform
from opmlive.geometry.flat import flatten

INK = "#1a2330"
# Okabe and Ito's colours, which colour-blind readers can tell apart. Their vermilion is kept for the activity.
_COLOURS = ["#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c7a00"]
_ACTIVITY = "#d5200a"
_STATES = {"filled": "stays", "advised": "put a sensor here", "vacated": "take out", "blocked": "blocked", "": "empty"}
_LEGEND_PLACES = (-520, -360, -40, 170, 380)
_HELMET_RADIUS = 500
_VIEWS = {  # rows: to the right, up, and towards the viewer
    "From the left": [[0, -1, 0], [0, 0, 1], [-1, 0, 0]],
    "From above": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "From the right": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
}
_MOST_DOTS = 3500  # in one view of the cortex


def colour(region: int) -> str:
    return _COLOURS[region % len(_COLOURS)]


def _svg(box: str, label: str, parts: Sequence[str]) -> str:
    return f'<svg viewBox="{box}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


class HelmetMap:
    """The slots from above, nose up."""

    def __init__(self, site: Site) -> None:
        points, radius = flatten(transform(site.head.to_head, site.problem.positions))
        self._places = dict(zip(site.slots, _HELMET_RADIUS * points * [1, -1], strict=True))
        self._radius, self._blocked = _HELMET_RADIUS * radius, site.blocked

    def draw(
        self,
        before: Mapping[str, str],
        after: Mapping[str, str],
        activity: Sequence[Sequence[float]] = (),
        with_names: bool = False,
    ) -> str:
        """From one array to another, both slots by sensor. `activity` has the points (x, y, weight) of the advice."""
        parts = ['<path d="M-34 -536 0 -574 34 -536" fill="none" stroke="#b8c2cc" stroke-width="4"/>']
        for left, side in ((-480, "Left"), (480, "Right")):
            parts.append(f'<text x="{left}" y="-500" font-size="30">{side}</text>')
        old, new = ({slot: sensor for sensor, slot in array.items()} for array in (before, after))
        for slot in self._places:
            if slot in new:
                state = "filled" if old.get(slot) == new[slot] else "advised"
            else:
                state = "vacated" if slot in old else "blocked" if slot in self._blocked else ""
            parts.append(self._slot(slot, state, new.get(slot) if with_names else None))
        for x, y, weight in activity:
            place = f'cx="{_HELMET_RADIUS * x:.0f}" cy="{-_HELMET_RADIUS * y:.0f}"'
            parts.append(f'<circle {place} r="13" fill="{_ACTIVITY}" opacity="{0.1 + 0.5 * weight:.2f}"/>')
        for (state, meaning), x in zip(_STATES.items(), _LEGEND_PLACES, strict=True):
            parts.append(
                f'<g class="slot {state} legend" transform="translate({x} 590)"><circle r="15"/></g>'
                f'<text x="{x + 26}" y="590" font-size="26" style="text-anchor:start">{meaning}</text>'
            )
        return _svg("-560 -585 1120 1205", "Helmet", parts)

    def _slot(self, slot: str, state: str, sensor: str | None) -> str:
        lines = [(slot, 0.0)] if sensor is None else [(slot, -0.3), (sensor, 0.35)]
        texts = []
        for text, height in lines:
            size = min(2.7 * self._radius / max(len(text), 4), 24) * (1 if sensor is None else 0.9)
            texts.append(f'<text y="{height * self._radius:.0f}" font-size="{size:.0f}">{escape(text)}</text>')
        x, y = self._places[slot]
        circle = f'<circle r="{self._radius:.0f}"/>'
        return f'<g class="slot {state}" transform="translate({x:.0f} {y:.0f})">{circle}{"".join(texts)}</g>'


def cortex(site: Site, likely: Floats | None = None) -> str:
    """The sources as dots, shaded by their normals. The regions show through, and the `likely` patches over them."""
    head = site.head
    points = 1500 * (head.positions - head.positions.mean(axis=0))
    views = []
    for place, (title, axes) in enumerate(_VIEWS.items()):
        x, y, depth = np.array(axes) @ points.T
        in_front = depth > -10
        light = np.clip(175 + 45 * head.normals @ axes[2] + 0.25 * depth, 90, 240).astype(int)
        far_to_near = [dipole for dipole in np.argsort(depth) if in_front[dipole]]
        dots = []
        for i in far_to_near[-_MOST_DOTS:]:
            grey = f"{light[i]:02x}" * 3
            dots.append(f'<circle cx="{x[i]:.0f}" cy="{-y[i]:.0f}" r="5" fill="#{grey}"/>')
        for region, members in enumerate(site.regions.members):
            marks = "".join(f"M{x[i]:.0f} {-y[i]:.0f}h0" for i in np.flatnonzero(members & in_front))
            faded = "" if likely is None else ' opacity="0.35"'
            dots.append(f'<path d="{marks}" stroke="{colour(region)}" stroke-width="8" stroke-linecap="round"{faded}/>')
        if likely is not None:
            for i, weight in zip(*by_dipole(site, likely), strict=True):
                style = f'fill="{_ACTIVITY}" opacity="{0.2 + 0.8 * weight:.2f}"'
                dots += [f'<circle cx="{x[i]:.0f}" cy="{-y[i]:.0f}" r="5" {style}/>'] if in_front[i] else []
        label = f'<text y="165" font-size="20">{title}</text>'
        views.append(f'<g transform="translate({150 + 280 * place} 150)">{"".join(dots)}{label}</g>')
    return _svg("0 0 860 335", "Regions" if likely is None else "Activity", views)


def gain_curve(counts: Sequence[int], lines: Sequence[tuple[str, Sequence[float]]], mark: int, caption: str) -> str:
    """Scores by number of sensors, as (colour, scores) for each line. They are dashed beyond the count `mark`."""
    top = np.ceil(5 * max(0.1, *(max(scores) for _, scores in lines))) / 5

    def x_of(count: int) -> float:
        return 60 + 720 * count / max(counts[-1], mark, 1)

    def y_of(score: float) -> float:
        return 300 - 280 * score / top

    parts = [f'<path d="M{x_of(mark):.0f} 20V300" stroke="#f0b429" stroke-width="4"/>']
    for level in np.linspace(0, top, round(top * 5) + 1):
        parts.append(f'<path d="M60 {y_of(level):.0f}H780" stroke="#dde"/>')
        parts.append(f'<text x="30" y="{y_of(level):.0f}" font-size="18">{level:.1f}</text>')
    for count in range(0, counts[-1] + 1, max(counts[-1] // 9, 1)):
        parts.append(f'<text x="{x_of(count):.0f}" y="320" font-size="18">{count}</text>')
    solid = sum(count <= mark for count in counts)
    for stroke, scores in lines:
        places = [f"{x_of(count):.0f},{y_of(score):.1f}" for count, score in zip(counts, scores, strict=True)]
        for stretch, dashes in ((places[:solid], "none"), (places[max(solid - 1, 0) :], "7 6")):
            style = f'fill="none" stroke="{stroke}" stroke-width="3" stroke-dasharray="{dashes}"'
            parts.append(f'<polyline points="{" ".join(stretch)}" {style}/>')
    parts.append(f'<text x="420" y="350" font-size="18">{escape(caption)}</text>')
    return _svg("0 0 800 365", "Gain curve", parts)
