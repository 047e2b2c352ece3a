"""How the head sits in the helmet: its scalp, the slots' distances from it, and the residuals of its fit."""

from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull

from opmlive.core.arrays import Floats, Ints, transform, unit
from opmlive.core.errors import listing
from opmlive.core.helmet import Helmet
from opmlive.geometry.coregistration import STRAY, heights_above_scalp
from opmlive.geometry.fit import Surface
from opmlive.geometry.head import Head
from opmlive.geometry.template import template

_CORTEX_TO_SCALP = 0.015  # m, to estimate the scalp of a head that has none
# Beyond these, in metres, a fit is poor. Landmarks are hard to find twice alike, and no head is the template's.
_POOR_LANDMARK, _POOR_SHAPE, _POOR_TIE, _POOR_DISTANCE = 0.01, 0.005, 0.005, 0.045
_USUAL_SCALES = (0.55, 1.15)  # from a newborn to the largest adult


class Seating:
    """All is in the head's frame, in metres."""

    def __init__(self, helmet: Helmet, head: Head) -> None:
        self._helmet, self._head = helmet, head
        self.slots = transform(head.to_head, helmet.slot_positions)  # (slots, 3)
        self._template_to_head = np.linalg.inv(head.head_to_mri) @ template()["head_to_mri"]
        self._has_template_scalp = head.fsaverage and not len(head.scalp)
        self.scalp_is_guessed = not head.fsaverage and not len(head.scalp)

    @cached_property
    def scalp(self) -> tuple[Floats, Ints]:
        """Points (n, 3) and triangles (m, 3)."""
        if self._has_template_scalp:
            return transform(self._template_to_head, template()["head_points"]), template()["head_triangles"]
        points = self._head.scalp
        if self.scalp_is_guessed:
            directions = unit(np.random.default_rng(0).normal(size=(400, 3)))
            outermost = self._head.positions[(self._head.positions @ directions.T).argmax(axis=0)]
            points = outermost + _CORTEX_TO_SCALP * directions
        return points, ConvexHull(points).simplices

    @cached_property
    def distances(self) -> Floats:
        """Of each slot from the scalp, (slots,). Negative inside."""
        if self._has_template_scalp:
            return heights_above_scalp(self._template_to_head, self.slots)
        return Surface(self.scalp[0]).gaps(self.slots)

    @cached_property
    def fitted_landmarks(self) -> Floats | None:
        """The model's own nasion, left and right ear point (3, 3), where they are known."""
        return transform(self._template_to_head, template()["landmarks"]) if self._head.fsaverage else None

    @cached_property
    def landmark_residuals(self) -> Floats | None:
        if self._helmet.digitisation is None or self.fitted_landmarks is None:
            return None
        return np.asarray(np.linalg.norm(self._helmet.digitisation.landmarks - self.fitted_landmarks, axis=1))

    @cached_property
    def shape_residual(self) -> float | None:
        """The median distance of the head-shape points from the scalp, strays left out unless most are."""
        digitisation = self._helmet.digitisation
        if digitisation is None or not len(digitisation.shape) or self.scalp_is_guessed:
            return None
        if self._has_template_scalp:
            distances = np.abs(heights_above_scalp(self._template_to_head, digitisation.shape))
        else:
            distances = np.abs(Surface(self._head.scalp).gaps(digitisation.shape))
        near = distances < STRAY
        return float(np.median(distances[near] if near.mean() > 0.5 else distances))

    @property
    def warnings(self) -> list[str]:
        """A sentence on all that is poor about the head's place, or none."""
        digitisation, findings = self._helmet.digitisation, []
        if self.landmark_residuals is not None and self.landmark_residuals.max() > _POOR_LANDMARK:
            findings.append(f"a landmark is {self.landmark_residuals.max() * 1e3:.0f} mm from the fitted head's")
        if (self.shape_residual or 0) > _POOR_SHAPE:
            findings.append(f"the head shape is typically {(self.shape_residual or 0) * 1e3:.0f} mm from the scalp")
        if digitisation and digitisation.tie_residual and digitisation.tie_residual > _POOR_TIE:
            findings.append(f"the helmet points miss their slots by {digitisation.tie_residual * 1e3:.0f} mm")
        if not _USUAL_SCALES[0] < self._head.scale < _USUAL_SCALES[1]:
            findings.append(f"the head is {self._head.scale:.0%} of the template's size")
        if not self.scalp_is_guessed:
            gaps = zip(self._helmet.rows, self.distances, strict=True)
            inside = [slot for slot, gap in gaps if gap < -0.001 and slot not in self._helmet.estimated]
            if inside:
                findings.append(f"slots lie under the scalp ({listing(inside, 4)})")
            if np.median(self.distances) > _POOR_DISTANCE:
                findings.append(f"the slots are typically {np.median(self.distances) * 1e3:.0f} mm from the scalp")
        if not findings:
            return []
        return [
            f"The head fits poorly: {'; '.join(findings)}. Look at it with `opmlive inspect SESSION --report "
            "head.html`, and check the landmarks or the transform."
        ]
