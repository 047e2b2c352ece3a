"""Linear prediction of the samples beyond the end of a stretch of data, on which filters can settle.

The principal components are predicted, and those of like size share one autoregressive model. So the error in large
interference stays in its own patterns, where a spatial filter removes it, and the brain has a model of its own.
"""

import numpy as np

from opmlive.core.arrays import Floats

BASIS = 2.0  # s of data from which the model is fitted
_LIKE_SIZE = 5.0  # ratio of the amplitudes of components that share a model; with one each, short data would overfit
_MEMORY = 0.25  # s that the model looks back: a few cycles of alpha
_MOST_ORDER = 200  # samples; the work grows with it
_LOADING = 1e-7  # of the variance, as white noise: keeps the model of filtered data well conditioned
_INNOVATIONS = 0.5  # s next to the end, whose innovations are used again


def predict(data: Floats, samples: int, sfreq: float, keep_power: bool = False) -> Floats:
    """The `samples` that follow `data` (samples, channels). Reverse both for those that came before.

    The best prediction dies away, and an envelope would fall with it. With `keep_power` the model is driven by the
    data's own last innovations, so that the spectrum stays as it was, at the price of twice the squared error.
    """
    data = data[-round(BASIS * sfreq) :]
    changes = data - data.mean(axis=0)
    if not changes.any():
        return np.tile(data[-1], (samples, 1))
    powers, patterns = np.linalg.eigh(changes.T @ changes)
    groups = (-np.log(np.maximum(powers / powers[-1], 1e-14)) / np.log(_LIKE_SIZE**2)).astype(int)
    components, future = changes @ patterns, np.zeros((samples, data.shape[1]))
    for group in np.unique(groups):
        future[:, groups == group] = _further_change(components[:, groups == group], samples, sfreq, keep_power)
    return np.asarray(data[-1] + future @ patterns.T)


def _further_change(data: Floats, samples: int, sfreq: float, keep_power: bool) -> Floats:
    """From the last sample on, by one model for all columns. It is of their steps, which offsets do not enter."""
    from scipy.linalg import hankel, solve_toeplitz  # SciPy loads slowly, and the live chain needs none of this
    from scipy.signal import lfilter

    steps = np.diff(data, axis=0)
    order = min(round(_MEMORY * sfreq), _MOST_ORDER, len(steps) // 3)
    if order < 1 or not steps.any():
        return np.zeros((samples, data.shape[1]))
    tapered = steps * np.hanning(len(steps) + 2)[1:-1, None]
    lags = np.fft.irfft(np.sum(np.abs(np.fft.rfft(tapered, 2 * len(steps), axis=0)) ** 2, axis=1))[: order + 1]
    lags /= lags[0]
    weights = solve_toeplitz(np.r_[1 + _LOADING, lags[1:-1]], lags[1:])  # the Yule-Walker equations

    whitening, drive = np.r_[1, -weights], np.zeros((samples, data.shape[1]))
    if keep_power:
        recent = steps[-order - round(_INNOVATIONS * sfreq) :]
        innovations = lfilter(whitening, [1.0], recent, axis=0)[order:]
        drive = np.resize(innovations - innovations.mean(axis=0), drive.shape)
    state = hankel(weights) @ steps[: -order - 1 : -1]
    return np.asarray(lfilter([1.0], whitening, drive, axis=0, zi=state)[0].cumsum(axis=0))
