"""One rigid pose of the head, fitted to the fields of all its coils at once.

A coil is a magnetic dipole. Its place in the helmet and its moment are free, but tied to its digitised place and to the
scalp's normal, as far as these can be trusted. The sensors' errors of gain, direction and position enter as a
covariance, so the fit is a generalised least-squares one, and its curvature gives the pose's uncertainty.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from opmlive.core.arrays import Bools, Floats, Ints, frames_about, transform
from opmlive.operators.coil_signals import CoilPattern

FEWEST_COILS = 3
# Standard deviations of what the model takes for known.
_GAIN_ERROR = 0.03
_DIRECTION_ERROR = np.radians(1.5)  # of a sensor's axis, to either side
_SENSOR_ERROR = 0.0007  # m along each axis
_DIGITISING_ERROR = 0.0015  # m along each axis
_TILT = 0.3  # of a coil's moment, across the scalp's normal
_COIL_RADIUS = 0.004  # m: close to a coil, its field differs from a dipole's by the square of this over the distance
_SHIFT, _TURN = 0.015, np.radians(10.0)  # m and radians along each axis: how far the head may be from the guess
# The search.
_DRAWS, _STARTS = 3000, 4  # poses that are screened, and the best of them that are refined
_SLACK = (0.5, 0.5, 0.3, 0.3, 0.2, 0.1, 0.1, 0.05)  # error of the field that is allowed for in the first steps
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 30, 0.008, 2e-5  # a count, m, m
_CHANNELS_PER_COIL = 32  # the strongest; further ones cost time and add little
_COVERAGE = 0.95


@dataclass(frozen=True, eq=False)
class CoilModel:
    """The channels in the helmet's frame, and the coils in the head's. Lengths are in m."""

    positions: Floats  # (channels, 3)
    orientations: Floats  # (channels, 3)
    coils: Floats  # (coils, 3), as digitised
    normals: Floats  # (coils, 3), of the scalp
    centre: Floats  # (3,), of the brain

    def take(self, channels: Ints | Bools) -> "CoilModel":
        return replace(self, positions=self.positions[channels], orientations=self.orientations[channels])


@dataclass(frozen=True, eq=False)
class PoseFit:
    """Arrays have a row for each pattern that was fitted."""

    to_head: Floats  # 4 x 4, from the helmet
    coils: Ints  # which of the model's coils made each pattern
    places: Floats  # (patterns, 3), m, in the helmet's frame
    moments: Floats  # (patterns, 3), A·m², in the helmet's frame
    goodness: Floats  # (patterns,): the share of each pattern's power that is explained
    misfit: float = np.inf  # chi-squared per degree of freedom: about 1 if all errors are as assumed
    freedom: int = 0  # its degrees
    uncertainty: float = np.inf  # m: the brain's centre is this close to the truth in 95 % of cases
    scatter: float = np.inf  # m: the part of that which noise makes, and which differs from fit to fit
    cost: float = np.inf  # twice the negative log-posterior, to compare fits of the same patterns


def dipole_fields(offsets: Floats, moments: Floats) -> Floats:
    """The fields (..., 3), T, of magnetic dipoles with `moments` in A·m², at `offsets` (..., 3) in m from them."""
    squared = (offsets**2).sum(axis=-1, keepdims=True)
    along = (offsets * moments).sum(axis=-1, keepdims=True)
    return np.asarray(1e-7 * (3 * along * offsets / squared - moments) / squared**1.5)


def fit_pose(model: CoilModel, patterns: Sequence[CoilPattern], guess: Floats, start: PoseFit | None = None) -> PoseFit:
    """Fit the head's pose to three or more coils' patterns.

    Parameters
    ----------
    model : CoilModel
        Where the channels and the coils are.
    patterns : sequence of CoilPattern
        In any order, and no more than there are coils. The fit finds which coil made which.
    guess : array, shape (4, 4)
        A helmet-to-head transform within about 40 mm and 30 degrees of the truth.
    start : PoseFit | None
        An earlier fit of the same coils, which spares the search.

    Returns
    -------
    fit : PoseFit
        The best one, however poor.
    """
    fields = np.array([pattern.field for pattern in patterns])
    used = np.unique(np.argsort(-np.abs(fields), axis=1)[:, :_CHANNELS_PER_COIL])
    model = model.take(used)
    fields, noise = fields[:, used], block_diag(*(pattern.noise[np.ix_(used, used)] for pattern in patterns))
    starts = [(start.to_head, start.coils)] if start else _screen(model, fields, noise, guess)
    fits = [_refine(model, fields, noise, guess, to_head, coils) for to_head, coils in starts]
    return min(fits, key=lambda fit: fit.cost)


def _moved(to_head: Floats, centre: Floats, shifts: Floats, turns: Floats) -> Floats:
    """Transforms (..., 4, 4) that go on from `to_head` by rotation vectors about `centre`, and by shifts."""
    change = np.tile(np.eye(4), (*shifts.shape[:-1], 1, 1))
    change[..., :3, :3] = Rotation.from_rotvec(turns).as_matrix()
    change[..., :3, 3] = centre + shifts - change[..., :3, :3] @ centre
    return change @ to_head


def _best_moments(gains: Floats, fields: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Moments (..., 3) for `gains` (..., channels, 3), and the weighted sums of squares that they leave."""
    weighted = np.swapaxes(gains / variances[..., None], -1, -2)
    evidence = weighted @ fields[..., None]
    moments = np.linalg.solve(weighted @ gains + 1e-30 * np.eye(3), evidence)
    return moments[..., 0], (fields**2 / variances).sum(axis=-1) - (moments * evidence).sum(axis=(-1, -2))


def _rough_variances(fields: Floats, noise: Floats) -> Floats:
    """Of patterns (patterns, channels) under a pose that is only nearly right, so that no one sensor decides."""
    typical = np.median(np.abs(fields), axis=1, keepdims=True)
    return np.asarray(np.diag(noise).reshape(fields.shape) + 0.25 * (fields**2 + typical**2))


def _screen(model: CoilModel, fields: Floats, noise: Floats, guess: Floats) -> list[tuple[Floats, Ints]]:
    """Of many poses around the guess, those that explain the patterns best, each with the coil of each pattern."""
    draws = np.random.default_rng(0).standard_normal((_DRAWS, 6))
    poses = _moved(guess, model.centre, _SHIFT * draws[:, :3], _TURN * draws[:, 3:])
    places = np.einsum("pji,pkj->pki", poses[:, :3, :3], model.coils - poses[:, None, :3, 3])
    # By symmetry, a channel's gain for each axis of a moment is the field of a moment along the channel.
    gains = dipole_fields(model.positions - places[:, :, None], model.orientations)
    pairs = zip(fields, _rough_variances(fields, noise), strict=True)
    costs = np.stack([_best_moments(gains, field, variances)[1] for field, variances in pairs], axis=1)
    best = np.argsort(costs.min(axis=2).sum(axis=1) + 0.1 * (draws**2).sum(axis=1))[:_STARTS]
    return [(poses[index], linear_sum_assignment(costs[index])[1]) for index in best]


def _refine(model: CoilModel, fields: Floats, noise: Floats, guess: Floats, to_head: Floats, coils: Ints) -> PoseFit:
    """Gauss-Newton steps. The parameters are a shift and a turn, then each coil's place and moment."""
    places = transform(np.linalg.inv(to_head), model.coils[coils])
    gains = dipole_fields(model.positions - places[:, None], model.orientations)
    moments = _best_moments(gains, fields, _rough_variances(fields, noise))[0]
    fit = PoseFit(to_head, coils, places, moments, np.zeros(len(coils)))
    for slack in (*_SLACK, *[0.0] * _MOST_STEPS):
        expected, of_field, covariance = _linearised_fields(model, fit, fields, slack)
        root = cholesky(covariance + noise, lower=True, check_finite=False)
        whitened = solve_triangular(root, np.c_[(fields - expected).ravel(), of_field], lower=True, check_finite=False)
        system = np.r_[whitened, _linearised_ties(model, fit, guess)]
        residuals, scales = system[:, 0], np.linalg.norm(system[:, 1:], axis=0)
        jacobian = system[:, 1:] / scales
        posterior = np.linalg.inv(jacobian.T @ jacobian + 1e-12 * np.eye(len(scales))) / np.outer(scales, scales)
        step = posterior @ (system[:, 1:].T @ residuals)
        of_coils = step[6:].reshape(-1, 2, 3)
        longest = np.linalg.norm(of_coils[:, 0], axis=1).max()
        if not slack and longest < _SETTLED:
            break
        step *= min(_LONGEST_STEP / longest, 1.0 if slack else 0.7)  # the covariance changes with each step too
        fit = replace(
            fit,
            to_head=_moved(fit.to_head, model.centre, step[:3], step[3:6]),
            places=fit.places + of_coils[:, 0],
            moments=fit.moments + of_coils[:, 1],
        )
    freedom = len(residuals) - len(scales)
    misfit = float(residuals @ residuals) / freedom
    of_noise = solve_triangular(root, whitened[:, 1:] @ posterior[:, :3], lower=True, trans="T", check_finite=False)
    return replace(
        fit,
        goodness=1 - ((fields - expected) ** 2).sum(axis=1) / (fields**2).sum(axis=1),
        misfit=misfit,
        freedom=freedom,
        uncertainty=_radius(posterior[:3, :3] * max(misfit, 1.0)),
        scatter=_radius(of_noise.T @ noise @ of_noise),
        cost=float(residuals @ residuals + 2 * np.log(np.diag(root)).sum()),
    )


def _linearised_fields(model: CoilModel, fit: PoseFit, fields: Floats, slack: float) -> tuple[Floats, Floats, Floats]:
    """The expected patterns, their derivatives by the parameters, and the covariance that the sensors' errors add."""
    offsets, axes, moments = model.positions - fit.places[:, None], model.orientations, fit.moments[:, None]
    squared = (offsets**2).sum(axis=2, keepdims=True)
    vectors, gains = dipole_fields(offsets, moments), dipole_fields(offsets, axes)
    expected = (vectors * axes).sum(axis=2)
    m_d, a_d, m_a = (
        (a * b).sum(axis=2, keepdims=True) for a, b in ((moments, offsets), (axes, offsets), (moments, axes))
    )
    gradients = 3e-7 * (m_d * axes + a_d * moments + (m_a - 5 * m_d * a_d / squared) * offsets) / squared**2.5
    derivatives = block_diag(*np.concatenate([-gradients, gains], axis=2))

    # A sensor has the same errors for every coil.
    across = vectors - expected[..., None] * axes
    effects = np.concatenate([_GAIN_ERROR * fields[..., None], _DIRECTION_ERROR * across, _SENSOR_ERROR * gradients], 2)
    covariance = np.einsum("kce,lce,cd->kcld", effects, effects, np.eye(len(axes)), optimize=True)
    near = (_COIL_RADIUS**2 / squared[..., 0]) ** 2 * (vectors**2).sum(axis=2)
    own = near + (slack**2 + 1e-5) * (fields**2 + np.median(fields**2, axis=1, keepdims=True))
    covariance = covariance.reshape(fields.size, fields.size) + np.diag(own.ravel())
    return expected, np.c_[np.zeros((fields.size, 6)), derivatives], covariance


def _linearised_ties(model: CoilModel, fit: PoseFit, guess: Floats) -> Floats:
    """Rows of a residual and its derivatives, in standard deviations: each coil's place and tilt, then the pose."""
    rotation, count = fit.to_head[:3, :3], len(fit.coils)
    rows = np.zeros((count, 5, 7 + 6 * count))
    for index, (coil, place) in enumerate(zip(fit.coils, transform(fit.to_head, fit.places), strict=True)):
        of_place, of_tilt, own = rows[index, :3], rows[index, 3:], 7 + 6 * index
        of_place[:, 0], of_place[:, 1:4] = model.coils[coil] - place, np.eye(3)
        of_place[:, 4:7], of_place[:, own : own + 3] = np.cross(np.eye(3), place - model.centre).T, rotation
        of_place /= _DIGITISING_ERROR
        moment, tangents = rotation @ fit.moments[index], frames_about(model.normals[coil : coil + 1])[0, :2]
        of_tilt[:, 0], of_tilt[:, 4:7] = -tangents @ moment, np.cross(moment, tangents)
        of_tilt[:, own + 3 : own + 6] = tangents @ rotation
        of_tilt /= _TILT * np.linalg.norm(moment)
    back = guess @ np.linalg.inv(fit.to_head)
    to_guess = np.r_[transform(back, model.centre) - model.centre, Rotation.from_matrix(back[:3, :3]).as_rotvec()]
    of_pose = np.c_[to_guess, np.eye(6, 6 + 6 * count)] / np.repeat([2 * _SHIFT, 2 * _TURN], 3)[:, None]
    return np.r_[rows.reshape(5 * count, -1), of_pose]


def _radius(covariance: Floats) -> float:
    """Of the ball that holds `_COVERAGE` of a normal distribution with this covariance (3, 3)."""
    squares = np.random.default_rng(0).standard_normal((4000, 3)) ** 2
    return float(np.sqrt(np.quantile(squares @ np.linalg.eigvalsh(covariance), _COVERAGE)))
