"""The chain's matrices, built for whichever channels are good, from the priors or from what has been learnt."""

from dataclasses import dataclass, replace

import numpy as np

from opmlive.chain.auxiliary import find_auxiliary
from opmlive.chain.learning.calibration import Calibration
from opmlive.chain.learning.fit import Learnt
from opmlive.chain.learning.suppression import QuietModel, Suppression, build_suppression
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.artefacts import Artefacts
from opmlive.operators.components import Components
from opmlive.operators.field import expected_error, learnt_reconstruction, reconstruction
from opmlive.operators.hfc import Hfc, affordable_order, make_hfc
from opmlive.operators.inverse import hvb_variances, lcmv, minimum_norm, robust_lcmv
from opmlive.operators.prior import MODEL_ERROR, Prior, with_model_error


class FieldMap:
    """The reconstruction, applied to filtered samples without multiplying out what is known.

    A measured channel is its own sample less a few patterns of interference, so only the estimated channels need
    a dense product. That is made in single precision, once the large interference is gone.
    """

    def __init__(self, matrix: Floats, patterns: Floats, good: Bools, rows: Ints) -> None:
        """`matrix` is (helmet channels, good channels), and its `rows` take out `patterns` (good channels, some)."""
        estimated = np.setdiff1d(np.arange(len(matrix)), rows)
        patterns = np.linalg.qr(patterns)[0]
        amounts = (np.eye(len(rows)) - matrix[rows]).T @ patterns
        # The estimates are made from the corrected channels, so that correction is undone (by Woodbury's identity),
        # except where it leaves nothing, as HFC does.
        left, kept, right = np.linalg.svd(np.eye(patterns.shape[1]) - amounts.T @ patterns)
        undo = (right.T / np.where(kept > 1e-11, kept, np.inf)) @ left.T
        weights = matrix[estimated] + matrix[estimated] @ patterns @ undo @ amounts.T
        self._amounts, self._patterns = _spread(amounts, good), _spread(patterns, good).T.copy()
        self._weights = _spread(weights.T, good).astype("f4")
        self._order = np.empty(len(matrix), dtype=int)
        self._order[rows], self._order[estimated] = np.flatnonzero(good), len(good) + np.arange(len(estimated))

    def __call__(self, filtered: Floats) -> Floats:
        interference = filtered.dot(self._amounts).dot(self._patterns)
        measured = np.subtract(filtered, interference, interference).astype("f4")
        return np.concatenate((measured, measured.dot(self._weights)), axis=1).take(self._order, axis=1)


@dataclass(frozen=True)
class Findings:
    """What learning has found, in a user's terms."""

    seconds: float  # of data behind it
    interference: float  # what is taken out of the channels, root mean square in the band, T
    removed_db: float  # by how much the measured channels' power falls when it is taken out
    explained: float  # the share of the brain's field on the estimated channels that is expected to be right
    noise: Floats  # per good channel, fT/√Hz


@dataclass(frozen=True, eq=False)
class Operators:
    """Matrices that multiply samples (samples, array channels) from the right. Bad channels have zeros."""

    good: Bools
    order: int  # of HFC: lower than the session's when too few channels are good
    method: str  # of the currents
    removed: Floats  # (array channels, fields), orthonormal: what the clean output lacks
    field: FieldMap
    roi: Floats  # (array channels, regions)
    precision: Floats  # (array channels, array channels), to tell one channel from the others
    measured: Bools  # per helmet channel
    errors: Floats  # per helmet channel, expected root mean square, T
    relative_errors: Floats  # the same, as a share of the expected field
    findings: Findings | None = None
    suppression: Suppression | None = None

    def clean(self, filtered: Floats) -> Floats:
        interference = filtered.dot(self.removed).dot(self.removed.T)
        return np.subtract(filtered, interference, interference).astype("f4")


class OperatorBuilder:
    """Holds only arrays, so `build` does no I/O and may run in any thread."""

    def __init__(self, array: Array, priors: Priors, settings: ChainSettings) -> None:
        self._settings, self._priors = settings, priors
        self._rows, self._references = array.rows, len(find_auxiliary(array, settings).references)
        self._basis = priors.basis[array.rows]
        self._sensor_noise = settings.clean.variance(array.noise)
        # The field of a unit current in each region, spread over it as evenly as its folds allow.
        self._patterns = priors.sources.cross / priors.sources.currents[:, None]

    def build(self, good: Bools, calibration: Calibration | None = None, learnt: Learnt | None = None) -> Operators:
        order = affordable_order(self._settings.clean.hfc_order, int(good.sum()))
        hfc = make_hfc(self._basis[good], order, self._priors.lost(self._rows[good]))
        if learnt and (good & learnt.known).any():
            operators = self._from_learning(good, order, hfc, learnt)
        else:
            operators = self._from_priors(good, order, hfc)
        return self._calibrated(operators, calibration) if calibration else operators

    def _from_priors(self, good: Bools, order: int, hfc: Hfc) -> Operators:
        rows, prior = self._rows[good], self._priors.sources
        field, covariance, noise = self._fixed_field(good, hfc)
        errors = expected_error(field, covariance, noise, rows)
        expected = prior.expected(rows, self._sensor_noise[good])
        return Operators(
            good=good,
            order=order,
            method="mne",
            removed=_spread(hfc.removed.T, good),
            field=self._field_map(field, hfc.removed.T, good),
            roi=_spread(minimum_norm(prior.cross[:, rows], expected, hfc).T, good),
            precision=_spread(_spread(hfc.precision(expected), good).T, good),
            measured=np.isin(np.arange(len(covariance)), rows),
            errors=errors,
            relative_errors=errors / np.sqrt(np.maximum(np.diag(covariance), 1e-60)),
        )

    def _fixed_field(self, good: Bools, hfc: Hfc) -> tuple[Floats, Floats, Floats]:
        """The matrix (helmet channels, good channels), and the covariance and the noise that it rests on."""
        rows, table, covariance = self._rows[good], self._settings.reconstruct, self._priors.covariance
        if self._settings.learn.enabled:  # no data have vouched for a trained covariance yet
            covariance = np.mean(self._priors.field_shapes, axis=0)
        noise = with_model_error(self._sensor_noise[good], covariance, rows)
        return reconstruction(table.method, covariance, noise, rows, hfc, table.rank), covariance, noise

    def _from_learning(self, good: Bools, order: int, hfc: Hfc, learnt: Learnt) -> Operators:
        rows, table = self._rows[good], self._settings.reconstruct
        steady = learnt.components.extended(learnt.known, self._basis, self._sensor_noise).take(good)
        artefacts = self._artefacts(good, learnt)
        heart = artefacts.heart_patterns() if artefacts else np.zeros((len(rows), 0))
        room = steady.with_lost(self._priors.lost(rows))
        parts = replace(room, interference=np.c_[room.interference, heart])
        active = self._priors.sample.prior(parts.sources)
        covariance = np.tensordot(parts.scales, self._priors.field_shapes, 1) + active.channels
        field = learnt_reconstruction(table.method, covariance, parts.noise, parts.interference, rows, table.rank)
        patterns, roi = parts.interference, self._learnt_currents(good, learnt, parts, active, heart)
        if learnt.weight < 1:
            field += (1 - learnt.weight) * (self._fixed_field(good, hfc)[0] - field)
            patterns = np.c_[patterns, hfc.removed.T]
            if learnt.method == "mne":
                roi += (1 - learnt.weight) * (self._from_priors(good, order, hfc).roi[good].T - roi)
        errors = expected_error(field, covariance, parts.disturbance, rows)
        measured = np.isin(np.arange(len(covariance)), rows)

        seen = covariance[np.ix_(rows, rows)] + parts.disturbance
        judged = measured if measured.all() else ~measured
        sensor_noise = parts.noise - MODEL_ERROR * np.diag(covariance)[rows]
        data = learnt.covariance_of(good, seen)
        taken = np.eye(len(rows)) - field[rows]
        findings = Findings(
            seconds=learnt.seconds,
            interference=float(np.sqrt(abs(np.vdot(taken @ data, taken)) / len(rows))),
            removed_db=float(10 * np.log10(np.trace(data) / abs(np.vdot(field[rows] @ data, field[rows])))),
            explained=max(float(1 - np.sum(errors[judged] ** 2) / np.diag(covariance)[judged].sum()), 0.0),
            noise=np.sqrt(np.maximum(sensor_noise, 0) / self._settings.clean.variance(1.0)),
        )
        removed = _with_learnt_patterns(hfc, room, seen) if self._settings.clean.learnt else hfc.removed.T
        suppression = None
        if artefacts:
            samples = 2 * self._settings.clean.bandwidth * learnt.seconds
            error, brain = float(np.sum(errors[judged] ** 2)), float(np.diag(covariance)[judged].sum())
            quiet = QuietModel(data, samples, seen, steady, self._less_absent(field), judged, error, brain)
            body, dipoles = self._priors.body.take(rows), self._priors.sample.fields[rows]
            suppression = build_suppression(quiet, artefacts, body, dipoles, good)
        # The repair mends the worst moments, when interference may be of any size; so it goes by HFC.
        precision = hfc.precision(self._priors.sources.expected(rows, self._sensor_noise[good]))
        return Operators(
            good=good,
            order=order,
            method=learnt.method,
            removed=_spread(removed, good),
            field=self._field_map(field, patterns, good),
            roi=_spread(roi.T, good),
            precision=_spread(_spread(precision, good).T, good),
            measured=measured,
            errors=errors,
            relative_errors=errors / np.sqrt(np.maximum(np.diag(covariance), 1e-60)),
            findings=findings if learnt.seconds else None,
            suppression=suppression,
        )

    def _artefacts(self, good: Bools, learnt: Learnt) -> Artefacts | None:
        """Over the good channels. What was learnt with other reference sensors goes without them."""
        if not (learnt.artefacts and self._settings.suppresses):
            return None
        artefacts = learnt.artefacts.take(np.where(learnt.known, np.cumsum(learnt.known) - 1, -1)[good])
        fits = len(artefacts.references) == self._references
        return artefacts if fits else replace(artefacts, references=artefacts.references[:0])

    def _field_map(self, field: Floats, patterns: Floats, good: Bools) -> FieldMap:
        rows, projectors = self._rows[good], self._priors.projectors
        patterns = np.c_[patterns, projectors.absent[rows]] if projectors else patterns
        return FieldMap(self._less_absent(field), patterns, good, rows)

    def _less_absent(self, field: Floats) -> Floats:
        """A field that states projectors lacks their patterns exactly, so that MNE may apply them again."""
        projectors = self._priors.projectors
        return field - projectors.absent @ (projectors.absent.T @ field) if projectors else field

    def _learnt_currents(self, good: Bools, learnt: Learnt, parts: Components, active: Prior, heart: Floats) -> Floats:
        """(regions, good channels). `active` is what single sources add to the evenly active brain."""
        rows, even = self._rows[good], self._priors.sources
        scale = parts.scales.sum()  # the shapes all have the power of the lead field's
        if learnt.hvb is not None:
            scale, active = 0.0, self._priors.sample.prior(learnt.hvb)
        cross = (scale * even.cross + active.cross)[:, rows]
        modelled = (scale * even.channels + active.channels)[np.ix_(rows, rows)] + parts.disturbance
        if learnt.method != "lcmv":
            return np.linalg.solve(modelled, cross.T).T
        patterns = cross / (scale * even.currents + active.currents)[:, None]
        return robust_lcmv(patterns, learnt.covariance_of(good, modelled) + heart @ heart.T, modelled)

    def _calibrated(self, operators: Operators, calibration: Calibration) -> Operators:
        """With the currents' own method, through HFC, when learning is off."""
        used = operators.good & calibration.good
        if not used.any():
            return operators
        rows, seen = self._rows[used], calibration.covariance[np.ix_(used, used)]
        hfc = make_hfc(self._basis[used], affordable_order(operators.order, len(rows)), self._priors.lost(rows))
        kept, method = hfc.kept, self._settings.currents.method
        if not np.trace(kept @ seen @ kept.T) > 0:
            return operators
        if method == "lcmv":
            roi = lcmv(self._patterns[:, rows], seen, hfc)
        else:
            sample = self._priors.sample
            noise = with_model_error(self._sensor_noise[used], self._priors.sources.channels, rows)
            fields, even = kept @ sample.fields[rows], np.ones(sample.fields.shape[1])
            prior = sample.prior(hvb_variances(fields, even, kept @ seen @ kept.T, (kept * noise) @ kept.T))
            roi = minimum_norm(prior.cross[:, rows], prior.expected(rows, self._sensor_noise[used]), hfc)
        return replace(operators, method=method, roi=_spread(roi.T, used))


def _with_learnt_patterns(hfc: Hfc, parts: Components, seen: Floats) -> Floats:
    """HFC's fields, and the patterns in which what HFC leaves is mostly interference: (channels, patterns)."""
    vectors, strengths, _ = np.linalg.svd(hfc.kept @ parts.interference, full_matrices=False)
    patterns = hfc.kept.T @ vectors
    mostly = strengths**2 > 0.5 * (patterns * (seen @ patterns)).sum(axis=0)
    return np.c_[hfc.removed.T, patterns[:, mostly][:, : len(hfc.kept) // 2]]


def _spread(matrix: Floats, rows: Bools) -> Floats:
    """The matrix with rows of zeros wherever `rows` is false."""
    full = np.zeros((len(rows), matrix.shape[1]))
    full[rows] = matrix
    return full
