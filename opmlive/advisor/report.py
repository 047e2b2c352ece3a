"""One self-contained HTML page with the advice, the helmet, the regions and the gain curve."""

from html import escape
from importlib.resources import files
from typing import Any

import numpy as np

from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.arrays import transform
from opmlive.geometry.flat import flatten

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]
_STATES = {"filled": "stays", "advised": "put a sensor here", "vacated": "take out", "blocked": "blocked", "": "empty"}
_LOOK_AHEAD = 10


def report(site: Site, before: list[Sensor], after: list[Sensor], advice: dict[str, Any] | None) -> str:
    """Without `advice`, a page on the array as it is."""
    style = (files("opmlive.advisor") / "report.css").read_text(encoding="utf-8")
    name = escape(site.setup.session.name)
    steps = "".join(f"<li>{escape(step)}</li>" for step in (advice or {}).get("instructions", []))
    figures = [site.figures(layout_of(sensors)) for sensors in (before, after)]
    rows = [
        f'<tr><td><span class="key" style="background:{_colour(i)}"></span>{escape(region)}: correlation with its '
        f"true current</td>{''.join(f'<td>{x:.2f}</td>' for x in (f['regions'][region] for f in figures))}</tr>"
        for i, region in enumerate(site.setup.geometry.regions.names)
    ]
    shares = "".join(f"<td>{figure['field']:.0%}</td>" for figure in figures)
    rows.append(
        f'<tr><td><span class="key" style="background:#1a2330"></span>Share of the field explained</td>{shares}</tr>'
    )
    method = (advice or {}).get("method", "sorm")
    notes = "".join(f'<p class="note">{escape(note)}</p>' for note in (advice or {}).get("notes", site.notes))
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Sensors for {name}</title><style>{style}</style>
<h1>Sensors for {name}</h1>
<p class="note">{escape(method.upper()) + ", " if advice else ""}HFC order {site.setup.tables.clean.hfc_order}.
The figures are expectations for single samples of a resting brain.</p>
<main><section>{f"<h2>What to do</h2><ol>{steps}</ol>" if steps else ""}
<h2>Helmet, from above</h2>{_helmet(site, before, after)}</section>
<section><h2>What to expect</h2><table><tr><th></th><th>Before</th><th>After</th></tr>{"".join(rows)}</table>
<h2>Gain by number of sensors</h2>{_curve(site, after, method)}
<h2>Regions</h2>{_cortex(site)}{notes}</section></main></html>
"""


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _helmet(site: Site, before: list[Sensor], after: list[Sensor]) -> str:
    points, radius = flatten(transform(site.setup.geometry.head.to_head, site.problem.positions))
    old, new = layout_of(before), layout_of(after)
    parts = ['<path d="M-34 -536 0 -574 34 -536" fill="none" stroke="#b8c2cc" stroke-width="4"/>']
    parts += [f'<text x="{x}" y="-500" font-size="30">{side}</text>' for x, side in ((-480, "Left"), (480, "Right"))]
    for slot, (name, (x, y)) in enumerate(zip(site.slots, 500 * points, strict=True)):
        state = ("filled" if slot in old else "advised") if slot in new else "vacated" if slot in old else ""
        state = "blocked" if name in site.setup.sensors.blocked else state
        size = min(500 * radius * 2.7 / max(len(name), 4), 24)
        parts.append(
            f'<g class="slot {state}" transform="translate({x:.0f} {-y:.0f})"><circle r="{500 * radius:.0f}"/>'
            f'<text font-size="{size:.0f}">{escape(name)}</text></g>'
        )
    for (state, meaning), x in zip(_STATES.items(), (-520, -360, -40, 170, 380), strict=True):
        parts.append(
            f'<g class="slot {state} legend" transform="translate({x} 590)"><circle r="15"/></g>'
            f'<text x="{x + 26}" y="590" font-size="26" style="text-anchor:start">{meaning}</text>'
        )
    return f'<svg viewBox="-560 -585 1120 1205" role="img" aria-label="Helmet">{"".join(parts)}</svg>'


def _cortex(site: Site) -> str:
    """The sources as dots, shaded by their normals and drawn from far to near. Regions show through."""
    head, regions = site.setup.geometry.head, site.setup.geometry.regions
    points = (head.positions - head.positions.mean(axis=0)) * 1500
    views = {"From the left": [[0, -1, 0], [0, 0, 1], [-1, 0, 0]], "From above": np.eye(3)}
    views["From the right"] = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    parts = []
    for place, (title, axes) in enumerate(views.items()):
        x, y, depth = np.array(axes) @ points.T
        light = np.clip(175 + 45 * head.normals @ np.array(axes)[2] + 0.25 * depth, 90, 240).astype(int)
        near = [i for i in np.argsort(depth) if depth[i] > -10][-3500:]
        dots = [f'<circle cx="{x[i]:.0f}" cy="{-y[i]:.0f}" r="5" fill="#{f"{light[i]:02x}" * 3}"/>' for i in near]
        for index, members in enumerate(regions.members):
            marks = "".join(f"M{x[i]:.0f} {-y[i]:.0f}h0" for i in np.flatnonzero(members & (depth > -10)))
            dots.append(f'<path d="{marks}" stroke="{_colour(index)}" stroke-width="8" stroke-linecap="round"/>')
        label = f'<text y="165" font-size="20">{title}</text>'
        parts.append(f'<g transform="translate({150 + 280 * place} 150)">{"".join(dots)}{label}</g>')
    return f'<svg viewBox="0 0 860 335" role="img" aria-label="Regions">{"".join(parts)}</svg>'


def _curve(site: Site, sensors: list[Sensor], method: str) -> str:
    """The advised array, built up sensor by sensor, and dashed beyond it what the best next ones would add."""
    layout, goal = dict(layout_of(sensors)), site.goal(method)
    for _ in range(min(_LOOK_AHEAD, len(site.free(layout)))):
        scores = goal.scores_with(layout, site.problem.noise)
        layout[max(site.free(layout), key=scores.__getitem__)] = site.problem.noise
    figures = [site.figures(dict(list(layout.items())[:count])) for count in range(len(layout) + 1)]
    lines = [("#1a2330", [figure["field"] for figure in figures])]
    lines += [
        (_colour(i), [f["regions"][name] for f in figures]) for i, name in enumerate(site.setup.geometry.regions.names)
    ]
    top, now = np.ceil(max(max(max(values) for _, values in lines), 0.1) * 5) / 5, len(sensors)
    xs = np.linspace(60, 780, len(figures))
    parts = [f'<path d="M{xs[now]:.0f} 20V300" stroke="#f0b429" stroke-width="4"/>']
    for level in np.linspace(0, top, round(top * 5) + 1):
        y = 300 - 280 * level / top
        parts.append(
            f'<path d="M60 {y:.0f}H780" stroke="#dde"/><text x="30" y="{y:.0f}" font-size="18">{level:.1f}</text>'
        )
    for count in range(0, len(figures), max(len(figures) // 9, 1)):
        parts.append(f'<text x="{xs[count]:.0f}" y="320" font-size="18">{count}</text>')
    for colour, values in lines:
        places = [f"{x:.0f},{300 - 280 * value / top:.1f}" for x, value in zip(xs, values, strict=True)]
        for stretch, dashes in ((places[: now + 1], "none"), (places[now:], "7 6")):
            style = f'fill="none" stroke="{colour}" stroke-width="3" stroke-dasharray="{dashes}"'
            parts.append(f'<polyline points="{" ".join(stretch)}" {style}/>')
    parts.append(
        f'<text x="420" y="350" font-size="18">Sensors: {now} in this array; dashed, the best next ones</text>'
    )
    return f'<svg viewBox="0 0 800 365" role="img" aria-label="Gain curve">{"".join(parts)}</svg>'
