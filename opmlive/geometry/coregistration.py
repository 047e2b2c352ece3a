"""The template, scaled and moved onto a digitised head."""

from functools import cache

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Floats, thinned, transform
from opmlive.core.helmet import Digitisation
from opmlive.geometry.fit import LEAST_GAP, Surface
from opmlive.geometry.template import template

STRAY = 0.02  # m from the scalp: such a point is on hair, the helmet or the shoulders
_MOST_POINTS = 600  # of the head shape in the fit; more would only cost time
# Standard errors, which weigh the parts of the fit against each other.
_LANDMARK_ERROR = 0.003  # m: of the measurement, and of the template's ears and nose as a model of anybody's
_SHAPE_ERROR = 0.003  # m: of a point of the head shape, likewise
_STRETCH_ERROR = 0.04  # of one axis's scale against the mean of the three
_CROWDING_ERROR = 0.001  # m by which the scalp may come too close to a sensor: small, as it is all but a constraint
_INDEPENDENT_POINTS = 100  # neighbours on the scalp miss the template alike, so more points say no more


def fit_template(digitisation: Digitisation, slots: Floats) -> Floats:
    """The affine map (4 x 4) that puts the template on a digitised head, with `slots` (n, 3) outside its scalp.

    All is in the head's frame, in metres. MNE's fit to the landmarks is the start. It is refined on the head shape
    here, because MNE's ICP knows nothing of the helmet, and may push the scalp through the sensors.
    """
    from mne.transforms import fit_matched_points

    landmarks, hull = template()["landmarks"], Surface(template()["scalp"])
    start = np.asarray(fit_matched_points(landmarks, digitisation.landmarks, scale=True))

    def placement(x: Floats) -> Floats:
        """`x` holds a shift, a rotation vector and the logarithms of three scales."""
        change = np.eye(4)
        change[:3, :3] = Rotation.from_rotvec(x[3:6]).as_matrix() * np.exp(x[6:])
        change[:3, 3] = x[:3]
        return start @ change

    def residuals(x: Floats, shape: Floats) -> Floats:
        matrix = placement(x)
        off_landmarks = (transform(matrix, landmarks) - digitisation.landmarks).ravel() / _LANDMARK_ERROR
        stretch = (x[6:] - x[6:].mean()) / _STRETCH_ERROR
        gaps = hull.gaps(transform(np.linalg.inv(matrix), slots))
        crowding = np.minimum(gaps - LEAST_GAP, 0) / _CROWDING_ERROR
        off_scalp = heights_above_scalp(matrix, shape) / _SHAPE_ERROR
        robust = np.sign(off_scalp) * np.sqrt(np.log1p(off_scalp**2))  # Cauchy's loss, for these alone
        weight = np.sqrt(_INDEPENDENT_POINTS / max(len(shape), _INDEPENDENT_POINTS))
        return np.r_[off_landmarks, stretch, crowding, weight * robust]

    x = np.zeros(9)
    for _ in range(2):  # the second pass takes in points that the first fit has brought near
        near = np.abs(heights_above_scalp(placement(x), digitisation.shape)) < STRAY
        shape = thinned(digitisation.shape[near], _MOST_POINTS)
        x = least_squares(residuals, x, x_scale=[0.01] * 3 + [0.1] * 6, ftol=1e-5, max_nfev=40, args=(shape,)).x
    return placement(x)


def heights_above_scalp(placement: Floats, points: Floats) -> Floats:
    """Signed distances (n,) of points (n, 3) from the template's skin, face included, after `placement` (4 x 4)."""
    data = template()
    on_template = transform(np.linalg.inv(placement), points)
    distances, nearest = _skin().query(on_template, k=3)
    heights = ((on_template[:, None] - data["head_points"][nearest]) * data["head_normals"][nearest]).sum(axis=2)
    weights = 1 / (distances**2 + 1e-8)
    height = (heights * weights).sum(axis=1) / weights.sum(axis=1)
    # Far from the mesh, a point can lie in a vertex's tangent plane by chance.
    height = np.where(distances[:, 0] > STRAY, np.copysign(distances[:, 0], height), height)
    return np.asarray(height * mean_scale(placement))


def mean_scale(placement: Floats) -> float:
    return float(np.cbrt(np.linalg.det(placement[:3, :3])))


@cache
def _skin() -> KDTree:
    return KDTree(template()["head_points"])
