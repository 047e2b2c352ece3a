"""The matrices of the suppression, built with the operators from what has been learnt."""

from dataclasses import dataclass, replace

import numpy as np

from opmlive.core.arrays import Bools, Floats
from opmlive.geometry.body import BodyFields
from opmlive.operators.artefacts import Artefacts
from opmlive.operators.bursts import BurstModel, leading
from opmlive.operators.components import Components
from opmlive.operators.slow import TAPS, Regain, fit_regain
from opmlive.operators.whitening import MOST_COMPONENTS, whitener

_OF_A_KIND, _OF_STRONG = 4, 10  # components that a large array keeps for each kind of burst, and for the strong ones
_MODEL_WORTH = 2.0  # independent samples per channel that the model's covariance counts for, against the data's
_NOISE_FLOOR = 0.3  # of the sensors' noise, added so that the whitening does not magnify a pattern's errors
_LEARNT_EYES = 3.0  # the weight of the eyes' learnt patterns, against that of the computed ones
_LEAST_ERROR = 0.1  # share of the brain's power that counts as the usual error, at least


@dataclass(frozen=True, eq=False)
class Suppression:
    """Its channels are all of the array's, with zeros for the bad ones."""

    bursts: BurstModel
    error: Floats  # (components, components): the quadratic form for the field's squared error over the quiet one
    usual: float  # this participant's usual squared error, over the quiet one
    references: Floats | None  # (reference sensors, channels): the part of the channels that they explain
    heart: Floats  # (channels, patterns), T, for the bands; the other operators allow for it themselves
    regain: Regain | None  # for the field


@dataclass(frozen=True, eq=False)
class QuietModel:
    """What is known of the good channels between bursts."""

    data: Floats  # their covariance, T²
    samples: float  # independent ones behind it
    modelled: Floats  # the same as a sum of brain, noise, interference and heart
    steady: Components  # that sum's parts, less the heart
    field: Floats  # (helmet channels, channels): the reconstruction
    judged: Bools  # per helmet channel: the estimated ones, or all if there are none
    error: float  # its expected squared error, summed over those, T²
    brain: float  # and the brain's power there


def build_suppression(
    quiet: QuietModel, artefacts: Artefacts, body: BodyFields, dipoles: Floats, good: Bools
) -> Suppression:
    """All but `good`, which is a mask of the array's channels, are over the good channels."""
    share = quiet.samples / (quiet.samples + _MODEL_WORTH * len(quiet.data))
    covariance = share * (quiet.data + artefacts.heart) + (1 - share) * quiet.modelled
    covariance += _NOISE_FLOOR * np.diag(quiet.steady.noise)
    white = whitener(covariance)

    def of_unit_power(shape: Floats) -> Floats:
        return shape / (np.vdot(white @ shape, white) or 1.0)

    eyes = of_unit_power(body.eyes.T @ body.eyes) + _LEARNT_EYES * of_unit_power(artefacts.eyes)
    field, sway = quiet.field[quiet.judged], quiet.steady.interference @ quiet.steady.interference.T
    kinds = sway, eyes, body.jaw.T @ body.jaw
    if len(white) > MOST_COMPONENTS:
        to_field = field @ covariance @ white.T
        bases = [leading(white @ kind @ white.T, _OF_A_KIND) for kind in kinds]
        bases += [leading(white @ artefacts.heart @ white.T, _OF_A_KIND)]
        bases += [leading(white @ artefacts.strong @ white.T, _OF_STRONG)]
        bases += [leading(to_field.T @ to_field, MOST_COMPONENTS)]
        white = np.linalg.qr(np.hstack(bases)[:, :MOST_COMPONENTS])[0].T @ white
    patterns = white @ covariance
    model = BurstModel.of(white.T, patterns, kinds, dipoles, artefacts.strong)
    to_field = patterns @ field.T
    error = to_field @ to_field.T / max(quiet.error, _LEAST_ERROR * quiet.brain)

    spread, regain = np.eye(len(good))[good], None
    model = replace(model, filters=spread.T @ model.filters, patterns=patterns @ spread)
    if artefacts.taps.any() and (found := fit_regain(artefacts.taps, quiet.modelled - sway, quiet.steady.interference)):
        # The reconstruction is the spatial filter for sway, followed by one for data that are free of it.
        to_field = found.patterns @ np.linalg.solve(quiet.modelled - sway, quiet.modelled) @ quiet.field.T
        regain = Regain(np.kron(np.eye(TAPS), spread.T) @ found.filters, to_field)
    references = artefacts.references @ spread if artefacts.references.any() else None
    usual = 1 + artefacts.strong_share  # a strong burst about doubles it
    return Suppression(model, error, usual, references, spread.T @ artefacts.heart_patterns(), regain)
