"""A geometry once more is known than the session's files say: where the sensors are, or where the head is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from opmlive.core.arrays import Floats, transform
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Helmet
from opmlive.geometry import leadfield
from opmlive.geometry.coregistration import heights_above_scalp, mean_scale
from opmlive.geometry.fit import SKULL_AND_SCALP, Surface
from opmlive.geometry.geometry import FIXED_FORWARD, Geometry
from opmlive.geometry.head import Anatomy, Head
from opmlive.geometry.leadfield import HeadModel, HeadPose
from opmlive.geometry.priors import Priors
from opmlive.geometry.regions import Regions
from opmlive.geometry.sliding import Heights, fit_to_touches, touched_points, with_empty_slots_at_scalp
from opmlive.geometry.template import template


@dataclass(frozen=True, eq=False)
class _Seat:
    """A head in the helmet, before its lead field is computed."""

    pose: HeadPose
    heights: Heights  # above its scalp, in the head's frame
    model: Callable[[], HeadModel]
    by_depths: bool = False  # whether the sensors' depths have placed it


class AdjustedGeometry(Geometry):
    """`design` with the sensors and the head of `helmet`. With `sliding`, sensors touch the scalp.

    A head that comes from a forward solution cannot be adjusted.
    """

    def __init__(self, design: Geometry, helmet: Helmet, sliding: bool) -> None:
        anatomy = design.anatomy
        assert isinstance(anatomy, Anatomy)
        touched = touched_points(helmet, design.helmet) if sliding else np.zeros((0, 3))
        seat = (_seat_own_head if anatomy.bem else _seat_template)(design, anatomy, helmet, touched)
        to_head = seat.pose.to_head
        if sliding:
            helmet = with_empty_slots_at_scalp(helmet, design.helmet, lambda x: seat.heights(transform(to_head, x)))
        if seat.pose.front_known and (seat.by_depths or helmet.to_head is None):
            helmet = replace(helmet, to_head=to_head, placed_by="depths" if seat.by_depths else "assumed")
        super().__init__(helmet, anatomy, design.rois, design.atlas)
        self.design, self.pose, self._model = design, seat.pose, seat.model

    @cached_property
    def model(self) -> HeadModel:
        return self._model()

    @cached_property
    def head(self) -> Head:
        return self.model.seen_by(self.helmet, self.pose)


class MovedGeometry(Geometry):
    """`before`, with the head where its coils now show it. The sensors have stayed where they were."""

    def __init__(self, before: Geometry, to_head: Floats) -> None:
        helmet = before.helmet.located(to_head)
        super().__init__(helmet, before.anatomy, before.rois, before.atlas, before.design)
        if isinstance(before, MovedGeometry):
            before = before._first
        if not isinstance(before, AdjustedGeometry) or before.helmet.placed_by != "coils":
            before = AdjustedGeometry(before.design, helmet, sliding=False)  # the template takes the digitised shape
        self._first: AdjustedGeometry = before

    @cached_property
    def head(self) -> Head:
        assert self.helmet.to_head is not None
        return self._first.model.seen_by(self.helmet, replace(self._first.pose, to_head=self.helmet.to_head))

    @cached_property
    def basis(self) -> Floats:
        return self._first.basis

    @cached_property
    def regions(self) -> Regions:
        return self._first.regions


def moved_priors(priors: Priors, to_head: Floats) -> Priors:
    """The priors with the head elsewhere. What was trained or measured in the empty room stays."""
    following = priors.following
    assert following
    if not following.geometry.is_adjustable:
        raise OpmliveError(FIXED_FORWARD)
    geometry = MovedGeometry(following.geometry, to_head)
    new = following.make_priors(geometry)
    if priors.untrained is not None:
        new = replace(new, covariance=priors.covariance, untrained=new.covariance)
    return replace(new, empty_room=priors.empty_room, following=replace(following, geometry=geometry))


def _seat_template(design: Geometry, anatomy: Anatomy, helmet: Helmet, touched: Floats) -> _Seat:
    digitisation, by_depths = helmet.digitisation, False
    if digitisation and helmet.to_head is not None:
        if not len(digitisation.shape):  # coils and sensors sit on the scalp too
            digitisation = replace(digitisation, shape=np.r_[digitisation.coils, transform(helmet.to_head, touched)])
        pose, placement = leadfield.place_template(replace(helmet, digitisation=digitisation), anatomy)
    elif len(touched):
        by_depths = not helmet.head_is_measured
        start = leadfield.place_template(design.helmet, anatomy)[0] if by_depths else HeadPose(_to_head(helmet))
        heights, centre = partial(heights_above_scalp, np.eye(4)), Surface(template()["scalp"]).centre
        to_head, scales = fit_to_touches(
            touched, heights, centre, start.to_head, start.scale, movable=by_depths, scalable=True
        )
        placement = np.diag([*scales, 1.0])
        pose = HeadPose(to_head, mean_scale(placement), start.front_known)
    else:
        pose, placement = leadfield.place_template(helmet, anatomy)
    return _Seat(pose, partial(heights_above_scalp, placement), partial(HeadModel.of_template, placement), by_depths)


def _seat_own_head(design: Geometry, anatomy: Anatomy, helmet: Helmet, touched: Floats) -> _Seat:
    model = HeadModel.of_bem(anatomy, design.head)
    surface, thickness = (Surface(model.head.scalp), 0.0) if len(model.head.scalp) else (model.skull, SKULL_AND_SCALP)

    def heights(points: Floats) -> Floats:
        return surface.gaps(points) - thickness

    start = design.head
    if helmet.head_is_measured:
        return _Seat(HeadPose(_to_head(helmet)), heights, lambda: model)
    if not len(touched):
        return _Seat(HeadPose(start.to_head, 1.0, start.front_known, start.notes), heights, lambda: model)
    to_head = fit_to_touches(touched, heights, surface.centre, start.to_head, 1.0, movable=True, scalable=False)[0]
    return _Seat(HeadPose(to_head, 1.0, start.front_known), heights, lambda: model, by_depths=True)


def _to_head(helmet: Helmet) -> Floats:
    assert helmet.to_head is not None
    return helmet.to_head
