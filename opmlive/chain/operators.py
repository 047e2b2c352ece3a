"""The chain's matrices, built for whichever channels are good."""

from dataclasses import dataclass

import numpy as np

from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.field import expected_error, reconstruction
from opmlive.operators.hfc import affordable_order, make_hfc
from opmlive.operators.inverse import lcmv, minimum_norm
from opmlive.operators.prior import with_model_error


@dataclass(frozen=True, eq=False)
class Calibration:
    """The covariance of a stretch of filtered data, and the channels that were good throughout."""

    covariance: Floats
    good: Bools


class FieldMap:
    """The reconstruction, applied to corrected samples without multiplying out what is known.

    A measured channel is its own sample plus a few patterns that HFC took, so only the estimated channels need
    a dense product.
    """

    def __init__(self, matrix: Floats, removed: Floats, good: Bools, rows: Ints) -> None:
        """`matrix` is (array channels, helmet channels); `rows` are those that the good channels measure."""
        estimated = np.setdiff1d(np.arange(matrix.shape[1]), rows)
        self._weights = np.c_[matrix[:, rows] @ removed[good], matrix[:, estimated]].astype("f4")
        self._patterns = np.ascontiguousarray(removed.T, "f4")
        self._order = np.empty(matrix.shape[1], dtype=int)
        self._order[rows], self._order[estimated] = np.flatnonzero(good), len(good) + np.arange(len(estimated))

    def __call__(self, clean: Floats) -> Floats:
        products, fields = clean.dot(self._weights), len(self._patterns)
        measured = clean + products[:, :fields].dot(self._patterns)
        return np.concatenate((measured, products[:, fields:]), axis=1).take(self._order, axis=1)


@dataclass(frozen=True, eq=False)
class Operators:
    """Matrices that multiply samples (samples, array channels) from the right. Bad channels have zeros."""

    good: Bools
    order: int  # of HFC: lower than the session's when too few channels are good
    method: str  # of the currents
    removed: Floats  # (array channels, fields), orthonormal
    field: FieldMap
    roi: Floats  # (array channels, regions)
    precision: Floats  # (array channels, array channels), to tell one channel from the others
    measured: Bools  # per helmet channel
    errors: Floats  # per helmet channel, expected root mean square, T
    relative_errors: Floats  # the same, as a share of the expected field


class OperatorBuilder:
    """Holds only arrays, so `build` does no I/O and may run in any thread."""

    def __init__(self, array: Array, priors: Priors, settings: ChainSettings) -> None:
        self._settings = settings
        self._rows = array.rows
        self._basis = priors.basis[array.rows]
        self._prior, self._covariance = priors.sources, priors.covariance
        self._sensor_noise = settings.clean.variance(array.noise)
        # The field of a unit current in each region, spread over it as evenly as its folds allow.
        self._patterns = self._prior.cross / self._prior.currents[:, None]

    def build(self, good: Bools, calibration: Calibration | None = None) -> Operators:
        rows, covariance = self._rows[good], self._covariance
        order = affordable_order(self._settings.clean.hfc_order, len(rows))
        hfc = make_hfc(self._basis[good], order)
        noise, table = with_model_error(self._sensor_noise[good], covariance, rows), self._settings.reconstruct
        field = reconstruction(table.method, covariance, noise, rows, hfc, table.rank)
        errors = expected_error(field, covariance, noise, rows)

        expected = self._prior.expected(rows, self._sensor_noise[good])
        method, roi = "mne", _spread(minimum_norm(self._prior.cross[:, rows], expected, hfc).T, good)
        if calibration and (used := good & calibration.good).any():
            seen = calibration.covariance[np.ix_(used, used)]
            own_hfc = make_hfc(self._basis[used], affordable_order(order, int(used.sum())))
            if np.trace(own_hfc.kept @ seen @ own_hfc.kept.T) > 0:
                method, roi = "lcmv", _spread(lcmv(self._patterns[:, self._rows[used]], seen, own_hfc).T, used)
        removed = _spread(hfc.removed.T, good)
        return Operators(
            good=good,
            order=order,
            method=method,
            removed=removed,
            field=FieldMap(_spread(field.T, good), removed, good, rows),
            roi=roi,
            precision=_spread(_spread(hfc.precision(expected), good).T, good),
            measured=np.isin(np.arange(len(covariance)), rows),
            errors=errors,
            relative_errors=errors / np.sqrt(np.maximum(np.diag(covariance), 1e-60)),
        )


def _spread(matrix: Floats, rows: Bools) -> Floats:
    """The matrix with rows of zeros wherever `rows` is false."""
    full = np.zeros((len(rows), matrix.shape[1]))
    full[rows] = matrix
    return full
