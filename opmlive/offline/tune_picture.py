"""The picture that goes with tuned operators: each source's field, with the channel's own separation."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opmlive.core.arrays import Floats, sphere_through, transform, unit
from opmlive.files.output import replacing
from opmlive.geometry.flat import flatten
from opmlive.offline.tune import Tuning

_MOST_REGIONS = 16  # in one picture: the best ones
_COLUMNS = 4
_PANEL = 2.6  # inches


def draw_patterns(tuning: Tuning, to_head: Floats, path: Path) -> None:
    """A map for each region and measure, seen from above with the nose up. `to_head` (4, 4) places the helmet."""
    helmet, array = tuning.chain.priors.helmet, tuning.chain.array
    points = flatten(transform(to_head, helmet.slot_positions))[0]
    outward = np.sum(helmet.orientations * unit(helmet.positions - sphere_through(helmet.positions)[0]), axis=1)
    filled = np.isin(list(helmet.rows), [helmet.slots[row] for row in array.rows[tuning.channels]])

    best = np.max([[each.accuracy for each in measure.assessment.regions] for measure in tuning.measures], axis=0)
    regions = np.sort(np.argsort(-best)[:_MOST_REGIONS])
    panels = [(measure, region) for measure in tuning.measures for region in regions]
    columns = min(len(regions), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(_PANEL * max(columns, 2), 1.2 * _PANEL * rows + 0.3), layout="constrained")
    figure.supxlabel("The field of each channel's source; red leaves the head. Dots are sensors.", fontsize=8)
    for number, (measure, region) in enumerate(panels, 1):
        pattern = measure.spatial.covariance @ measure.spatial.weights[:, region]
        field = tuning.chain.operators.field(1e-12 * unit(pattern)[None])[0] * outward
        axes = figure.add_subplot(rows, columns, number)
        _draw_map(axes, points, np.array([field[own].sum() for own in helmet.rows.values()]), filled)
        separation, state = measure.assessment.regions[region], "" if measure.tuned[region] else ", untuned"
        low, high = separation.interval
        title = f"{tuning.channel_name(measure, region)}{state}\n{separation.accuracy:.2f} ({low:.2f} to {high:.2f})"
        axes.set_title(title, fontsize=9, parse_math=False)
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110, format="png")


def _draw_map(axes: Axes, points: Floats, values: Floats, filled: np.ndarray) -> None:
    largest = np.abs(values).max() or 1.0
    axes.tricontourf(points[:, 0], points[:, 1], values / largest, levels=np.linspace(-1, 1, 16), cmap="RdBu_r")
    axes.plot(*points[filled].T, "k.", markersize=4)
    axes.plot([-0.1, 0, 0.1], [1.03, 1.13, 1.03], color="grey")
    axes.set(aspect="equal", xlim=(-1.1, 1.1), ylim=(-1.1, 1.16))
    axes.axis("off")
