"""Samples reduced to what a plot can show."""

from typing import Any

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.operators.noise import spectra

SECONDS = 5.0
_COLUMNS = 250
_HIGHEST = 200.0  # Hz


def rounded(values: Floats, digits: int = 0) -> list[Any]:
    """For JSON, which has no NaN."""
    finite = np.nan_to_num(values.astype(float), posinf=0, neginf=0).clip(-1e12, 1e12).round(digits)
    return list((finite if digits else finite.astype(np.int64)).tolist())


def traces(chunk: Chunk, names: list[str], scale: float, centre: bool = False) -> dict[str, Any]:
    """Each channel's least and greatest value in every column of a plot, so that no spike is missed."""
    data = np.nan_to_num(chunk.data.astype(float) * scale, posinf=0, neginf=0)
    data -= data.mean(axis=0) if centre else 0
    columns = np.floor(chunk.times * _COLUMNS / SECONDS)  # tied to the clock, so that the traces do not shimmer
    starts = np.flatnonzero(np.diff(columns, prepend=-np.inf))
    return {
        "names": names,
        "x": rounded(1 + (columns[starts] - columns[-1]) / _COLUMNS, 3),
        "low": rounded(np.minimum.reduceat(data, starts).T),
        "high": rounded(np.maximum.reduceat(data, starts).T),
    }


def noise_spectra(data: Floats, removed: Floats, sfreq: float) -> dict[str, Any]:
    """The median channel's spectrum before and after HFC, in fT/√Hz."""
    frequencies, coefficients = spectra(np.nan_to_num(data * 1e15, posinf=0, neginf=0), sfreq, seconds=1.0)
    shown = (frequencies > 0) & (frequencies <= min(_HIGHEST, 0.45 * sfreq))
    before = coefficients[:, shown]
    pair = {"before": before, "after": before - before @ removed @ removed.T}
    medians = {name: np.median(np.sqrt((np.abs(x) ** 2).mean(axis=0)), axis=1) for name, x in pair.items()}
    return {"frequencies": rounded(frequencies[shown], 2), **{name: rounded(x, 1) for name, x in medians.items()}}
