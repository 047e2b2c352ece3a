"""`opmlive inspect --report`: one self-contained page on how the head sits in the helmet."""

from collections.abc import Collection, Iterable
from html import escape
from typing import Any

import numpy as np

from opmlive.geometry.drawing import head_svg, residuals

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1a2330; max-width: 1240px; margin: 24px auto; padding: 0 20px }
h1 { font-size: 26px; margin: 0 }
h2 { font-size: 14px; letter-spacing: .06em; text-transform: uppercase; color: #566; margin: 22px 0 8px }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(320px, 100%), 1fr)); gap: 0 40px }
svg { width: 100%; margin-top: 12px }
p { margin: 6px 0; overflow-wrap: anywhere }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
td { padding: 4px 8px; border-bottom: 1px solid #dde; overflow-wrap: anywhere }
td + td, .matrix td { text-align: right }
.note { color: #566; font-size: 14px }
.warning { background: #fff4e0; border-left: 4px solid #d55e00; padding: 8px 12px }
"""


def head_report(
    title: str, view: dict[str, Any], to_head: list[list[float]], filled: Collection[str], notes: Iterable[str]
) -> str:
    """`view` is what `head_view` gives, and `to_head` the helmet-to-head transform (4 x 4, metres)."""
    warnings = "".join(f'<p class="warning" role="alert">{escape(text)}</p>' for text in view["warnings"])
    others = "".join(f'<p class="note">{escape(note)}</p>' for note in notes if note not in view["warnings"])
    distances = view["distances"]
    nearest, farthest = min(distances, key=distances.get), max(distances, key=distances.get)
    from_scalp = {
        f"Nearest slot, {nearest}": distances[nearest],
        "Median": float(np.median(list(distances.values()))),
        f"Farthest slot, {farthest}": distances[farthest],
    }
    fit = _millimetres(residuals(view)) if residuals(view) else '<p class="note">There are none to show.</p>'
    matrix = "".join(f"<tr>{''.join(f'<td>{round(x, 4) + 0:.4f}</td>' for x in row)}</tr>" for row in to_head)
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>The head in the helmet: {escape(title)}</title><style>{_STYLE}</style>
<h1>The head in the helmet: {escape(title)}</h1>
<p>{escape(view["method"])}</p>{warnings}
{head_svg(view, filled)}
<main><section><h2>Residuals of the fit</h2>{fit}</section>
<section><h2>Distance from the scalp</h2>{_millimetres(from_scalp)}</section>
<section><h2>Helmet to head, in metres</h2><table class="matrix">{matrix}</table></section></main>
{f"<h2>Notes</h2>{others}" if others else ""}</html>
"""


def _millimetres(lengths: dict[str, float]) -> str:
    rows = (
        f"<tr><td>{escape(name[0].upper() + name[1:])}</td><td>{metres * 1e3:.1f} mm</td></tr>"
        for name, metres in lengths.items()
    )
    return f"<table>{''.join(rows)}</table>"
