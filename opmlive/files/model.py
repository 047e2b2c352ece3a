"""Trained models: a covariance over a helmet's channels, in NumPy's .npz."""

import zipfile
from pathlib import Path

import numpy as np

from opmlive.core.arrays import Floats
from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.core.helmet import Helmet
from opmlive.files.output import replacing

VERSION = 1


def write_model(path: Path, helmet: Helmet, covariance: Floats) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, opmlive_model=VERSION, channels=np.array(helmet.names), covariance=covariance)


def read_model(path: Path) -> tuple[list[str], Floats]:
    with reading(path, "a model made by `opmlive train`"), path.open("rb") as file:
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a whole .npz archive")
        stored = np.load(file)
        if stored["opmlive_model"] > VERSION:
            raise OpmliveError(f"{path} was trained by a newer opmlive. Upgrade this one.")
        names, covariance = stored["channels"].tolist(), stored["covariance"].astype(float)
        if covariance.shape != (len(names),) * 2 or not np.isfinite(covariance).all() or np.trace(covariance) <= 0:
            raise ValueError("its covariance is damaged")
    return names, covariance


def model_for(path: Path, helmet: Helmet) -> Floats:
    names, covariance = read_model(path)
    if missing := [name for name in helmet.names if name not in names]:
        raise OpmliveError(f"{path} was trained for another helmet: it lacks {listing(missing)}. Train it again.")
    rows = [names.index(name) for name in helmet.names]
    return covariance[np.ix_(rows, rows)]
