"""Where activity is thought to be, as plain numbers for people and pages."""

import math
from typing import Any

import numpy as np

from opmlive.advisor.site import Site
from opmlive.core.arrays import Floats, Ints, transform, unit
from opmlive.geometry.flat import flatten
from opmlive.placement.patches import HEAD_ERROR, PATCH_WIDTH

_MOST_POINTS = 150  # of the likeliest dipoles that are drawn, to keep the reply small
_COVERED = 0.9  # the probability that the activity lies within its stated spread
_NEARBY = 0.15  # radians over which slots lend a source their place on the flat map


def describe_source(site: Site, probabilities: Floats) -> dict[str, Any]:
    """The likeliest region of one source, and its place in the head frame, m. `probabilities` is by patch."""
    patches = site.patches
    by_region = np.bincount(patches.regions, probabilities)
    positions = site.head.positions[patches.centres]
    middle = probabilities @ positions
    distances = np.linalg.norm(positions - middle, axis=1)
    reach = np.quantile(distances, _COVERED, weights=probabilities, method="inverted_cdf")
    return {
        "region": site.regions.names[by_region.argmax()],
        "position": middle.round(4).tolist(),
        "spread": round(math.hypot(reach, HEAD_ERROR, PATCH_WIDTH), 4),
    }


def by_dipole(site: Site, likely: Floats) -> tuple[Ints, Floats]:
    """The likeliest dipoles, and their probabilities relative to the first one's."""
    probabilities = np.bincount(site.patches.centres, likely)
    dipoles = np.argsort(-probabilities)[:_MOST_POINTS]
    weights = probabilities[dipoles] / probabilities.max()
    return dipoles[weights >= 0.02], weights[weights >= 0.02]


def map_of(site: Site, likely: Floats) -> dict[str, Any]:
    """`points` (x, y, weight) on the flattened helmet, and the strength of the expected field in the `slots`."""
    dipoles, weights = by_dipole(site, likely)
    slots = transform(site.head.to_head, site.problem.positions)
    # Flattening pushes slots apart, so it has no formula. A source is drawn among the slots that are above it.
    cosines = unit(site.head.positions[dipoles] - site.centre) @ unit(slots - site.centre).T
    nearness = np.exp((cosines - cosines.max(axis=1, keepdims=True)) / _NEARBY**2)
    points = nearness @ flatten(slots)[0] / nearness.sum(axis=1, keepdims=True)

    fields = site.patches.fields
    power = (likely / np.maximum((fields**2).sum(axis=1), np.finfo(float).tiny)) @ fields**2
    strengths = np.sqrt([power[rows].sum() for rows in site.helmet.rows.values()])
    return {
        "points": np.c_[points, weights].round(3).tolist(),
        "slots": dict(zip(site.slots, (strengths / strengths.max()).round(2).tolist(), strict=True)),
    }
