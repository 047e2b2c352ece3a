"""What a change of array gains, in the terms in which an experiment is planned."""

from typing import Any

import numpy as np

from opmlive.advisor.site import Site
from opmlive.core.arrays import Floats
from opmlive.placement.goals import Detectability
from opmlive.placement.problem import Layout

SEES_NOTHING = 0.02  # below this share of the full helmet's score, ratios to an array say nothing
_WORST = 0.05  # the share of the regions that counts as their worst part


def benefit(
    site: Site, goal: Detectability, before: Layout, after: Layout, likely: Floats | None = None
) -> dict[str, Any] | None:
    """Ratios of the signal-to-noise ratio, in amplitude, after to before. None if the array saw nothing before.

    `goal` is over the site's patches. `likely` (patches,) says where the activity is, if a run has shown it.
    """
    if goal.score(before) < SEES_NOTHING:
        return None
    patches = site.patches
    changes = np.log(goal.shares(after) / goal.shares(before))
    ratio = float(np.exp(np.average(changes, weights=patches.weights if likely is None else likely)))
    by_region = np.exp(np.bincount(patches.regions, changes) / np.bincount(patches.regions))
    return {
        "snr": round(ratio, 3),
        "trials_saved": round(1 - ratio**-2, 3),  # averaging gains with the root of the number of trials
        "regions": dict(zip(site.regions.names, by_region.round(3).tolist(), strict=True)),
        "worst_part": round(float(np.exp(np.quantile(changes, _WORST))), 3),
    }


def summary(gained: dict[str, Any] | None, located: bool) -> str:
    """A `benefit` in one sentence. `located` says that it is for the activity which a run has shown."""
    if gained is None or gained["snr"] == 1:
        return ""
    ratio, saved = gained["snr"], gained["trials_saved"]
    subject = "this participant's activity" if located else "activity in the regions"
    trials = f"{saved:.0%} fewer" if saved >= 0 else f"{-saved:.0%} more"
    return f"Expect {ratio:.2f} times the signal-to-noise ratio for {subject}: the same result from {trials} trials."
