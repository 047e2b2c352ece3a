"""How far a fit to an average is trusted: it must predict sensors that it has not seen better than the prior does.

An average is a few hundred samples of a few sources. With few sensors, or a head that is not the template's, a fit
follows them closely and yet predicts the other slots no better.
"""

from collections.abc import Callable

import numpy as np

from opmlive.chain.learning.fit import Learnt
from opmlive.chain.learning.history import Moments
from opmlive.chain.learning.operators import OperatorBuilder
from opmlive.core.arrays import Floats
from opmlive.geometry.array import Array

_FEWEST_SENSORS = 4  # with fewer, those that are left predict nothing
_FOLDS, _FOLDS_IF_MANY, _MANY = 8, 4, 32  # groups of sensors, each of which costs a fit; fewer from so many sensors on
# The share of the fixed operators' error that the fit must remove to count at all, and to count alone. Where the two
# are equally good, chance moves that share by about a tenth.
_LEAST_GAIN, _FULL_GAIN = 0.1, 0.2


def weight_of_fit(
    learnt: Learnt, data: Moments, fit: Callable[[Moments], Learnt | None], builder: OperatorBuilder, array: Array
) -> float:
    """From 0 for the fixed operators to 1 for `learnt`, which `fit` has made of `data`.

    Each group of sensors is left out of a fit in turn. What is to be predicted is their data less the interference.
    """
    slots, known = np.array([channel.slot for channel in array.channels]), data.channels
    sensors = list(dict.fromkeys(slots[known]))
    if len(sensors) < _FEWEST_SENSORS:
        return 1.0
    powers, patterns = np.linalg.eigh(data.covariance)
    samples = np.zeros((len(powers), len(array)))  # which have the data's covariance
    samples[:, known] = (patterns * np.sqrt(np.abs(powers))).T
    wanted: Floats = builder.build(known, learnt=learnt).field(samples).astype(float)

    folds = min(len(sensors), _FOLDS if len(sensors) < _MANY else _FOLDS_IF_MANY)
    errors = np.zeros(2)  # fixed, learnt
    for fold in range(folds):
        seen = known & ~np.isin(slots, sensors[fold::folds])
        rows = array.rows[known & ~seen]
        for index, model in enumerate((None, fit(data.take(seen)))):
            errors[index] += np.sum((builder.build(seen, learnt=model).field(samples) - wanted)[:, rows] ** 2)
    gain = 1 - errors[1] / errors[0] if errors[0] else 0.0
    return float(np.clip((gain - _LEAST_GAIN) / (_FULL_GAIN - _LEAST_GAIN), 0, 1))
