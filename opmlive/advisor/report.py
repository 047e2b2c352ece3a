"""Self-contained HTML pages: for advice, for an array as it is, and for the runs of a plan."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any

from opmlive.advisor.advice import Advisor
from opmlive.advisor.pictures import INK, HelmetMap, colour, cortex, gain_curve
from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.placement.problem import Layout

_LOOK_AHEAD = 10  # further sensors that the gain curve shows
_SCORES = {
    "detect": "signal-to-noise ratio, as a share of the full helmet's",
    "net": "correlation with its true net current",
}


def advice_page(site: Site, advisor: Advisor, advice: dict[str, Any]) -> str:
    """`advisor` has given `advice`."""
    activity, aim = advice["activity"], advisor.finding.aim if advisor.finding else None
    before = site.array_of(advisor.before)
    helmet = HelmetMap(site).draw(before, advice["array"], activity["points"] if activity else ())
    left = f"<h2>What to do</h2>{_steps(advice['instructions'])}<h2>Helmet, from above</h2>{helmet}"

    objective = advice["objective"]
    right = ["<h2>What to expect</h2>", _paragraph(advice["summary"], "summary")]
    if aim:  # the figures of a resting brain would only distract
        right.append(_ratios(advice["benefit"]))
        right += ["<h2>Where the activity is</h2>", _paragraph(activity["message"]), cortex(site, aim.likely)]
        right.append(_paragraph("Red: where it may be, here and on the helmet. The stronger, the likelier.", "note"))
    else:
        right.append(_paragraph(activity["message"]) if activity else "")
        right.append(_figures(site, objective, {"Before": advice["before"], "After": advice["after"]}))
        caption = f"Sensors: {len(advisor.sensors)} in this array; dashed, the best next ones"
        figures = [site.figures(layout) for layout in _growing(site, advisor)]
        right += [_curve(site, objective, figures, len(advisor.sensors), caption), "<h2>Regions</h2>", cortex(site)]
    subtitle = f"{advice['method'].upper()}, HFC order {site.clean.hfc_order}."
    return _page(f"Sensors for {site.name}", subtitle, _columns(left, "".join(right), advice["notes"]))


def array_page(site: Site, sensors: list[Sensor], curve: dict[str, Any]) -> str:
    """The array as it is, beside the `curve` of `evaluate`."""
    array, objective = site.array_of(sensors), curve["objective"]
    left = f"<h2>Helmet, from above</h2>{HelmetMap(site).draw(array, array)}"
    caption = f"Sensors placed afresh by {curve['method'].upper()}; this array has {len(sensors)}"
    right = [
        "<h2>What to expect</h2>",
        _figures(site, objective, {"This array": site.figures(layout_of(sensors))}),
        _curve(site, objective, curve["points"], len(sensors), caption),
        f"<h2>Regions</h2>{cortex(site)}",
    ]
    subtitle = f"HFC order {site.clean.hfc_order}."
    return _page(f"Sensors for {site.name}", subtitle, _columns(left, "".join(right), site.notes))


def plan_page(site: Site, plan: dict[str, Any]) -> str:
    """A map and a checklist for each run, which print on one sheet."""
    helmet, before, sheets = HelmetMap(site), site.array_of(site.sensors()), []
    for number, run in enumerate(plan["runs"], 1):
        title = f"<h2>{escape(site.name)}: run {number} of {len(plan['runs'])}</h2>"
        picture = helmet.draw(before, run["sensors"], with_names=True)
        sheets.append(f'<article class="sheet">{title}{picture}{_steps(run["instructions"])}</article>')
        before = run["sensors"]
    subtitle = " ".join(
        [f"Anchors: {', '.join(plan['anchors']) or 'none'}.", "Under each slot is its sensor.", *plan["notes"]]
    )
    return _page(f"Runs for {site.name}", subtitle, "".join(sheets))


def _page(title: str, subtitle: str, body: str) -> str:
    style = (files("opmlive.advisor") / "report.css").read_text(encoding="utf-8")
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{style}</style>
<h1>{escape(title)}</h1>{_paragraph(subtitle, "note")}
{body}</html>
"""


def _columns(left: str, right: str, notes: Sequence[str]) -> str:
    remarks = "".join(_paragraph(note, "note") for note in notes)
    return f"<main><section>{left}</section><section>{right}{remarks}</section></main>"


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if text else ""


def _steps(instructions: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(step)}</li>" for step in instructions)
    return f"<ol>{items}</ol>"


def _row(key_colour: str, label: str, cells: Sequence[str]) -> str:
    key = f'<span class="key" style="background:{key_colour}"></span>'
    values = "".join(f"<td>{cell}</td>" for cell in cells)
    return f"<tr><td>{key}{escape(label)}</td>{values}</tr>"


def _of_region(figures: dict[str, Any], objective: str, region: str) -> float:
    by_region = figures["regions"] if objective == "net" else figures["detectability"]["regions"]
    return float(by_region[region])


def _figures(site: Site, objective: str, columns: dict[str, dict[str, Any]]) -> str:
    meaning = _SCORES.get(objective, _SCORES["detect"])
    rows = []
    for index, region in enumerate(site.regions.names):
        cells = [f"{_of_region(figures, objective, region):.2f}" for figures in columns.values()]
        rows.append(_row(colour(index), f"{region}: {meaning}", cells))
    rows.append(_row(INK, "Share of the field explained", [f"{figures['field']:.2f}" for figures in columns.values()]))
    headings = "".join(f"<th>{heading}</th>" for heading in columns)
    return f"<table><tr><th></th>{headings}</tr>{''.join(rows)}</table>"


def _ratios(benefit: dict[str, Any] | None) -> str:
    if benefit is None:
        return ""
    rows = [
        _row(colour(index), f"For other activity, anywhere in {region}", [f"×{ratio:.2f}"])
        for index, (region, ratio) in enumerate(benefit["regions"].items())
    ]
    return f"<table>{''.join(rows)}</table>"


def _growing(site: Site, advisor: Advisor) -> list[Layout]:
    """The advised array built up sensor by sensor, and beyond it the best next ones."""
    layout = dict(layout_of(advisor.sensors))
    for _ in range(min(_LOOK_AHEAD, len(site.free(layout)))):
        scores = advisor.goal.scores_with(layout, site.problem.noise)
        layout[max(site.free(layout), key=scores.__getitem__)] = site.problem.noise
    entries = list(layout.items())
    return [dict(entries[:count]) for count in range(len(entries) + 1)]


def _curve(site: Site, objective: str, points: list[dict[str, Any]], mark: int, caption: str) -> str:
    lines = [(INK, [figures["field"] for figures in points])]
    for index, region in enumerate(site.regions.names):
        lines.append((colour(index), [_of_region(figures, objective, region) for figures in points]))
    counts = [figures["sensors"] for figures in points]
    return f"<h2>Gain by number of sensors</h2>{gain_curve(counts, lines, mark, caption)}"
