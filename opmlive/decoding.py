"""Tuning as a step of a scikit-learn pipeline. It needs ``pip install scikit-learn``."""

from collections.abc import Mapping
from typing import Any, Self

import mne
import numpy as np

from opmlive.api.arguments import ForwardLike, HelmetLike, Rois, Tables, make_setup, with_bands
from opmlive.core.arrays import Floats, Ints
from opmlive.core.errors import OpmliveError
from opmlive.files.mne_info import from_mne_info
from opmlive.geometry.priors import Priors
from opmlive.operators.analytic import Resonators
from opmlive.tuning.assessment import RegionTuner
from opmlive.tuning.contrasts import Contrast, EvokedContrast, PowerContrast, usual_covariance
from opmlive.tuning.sources import RegionFields
from opmlive.tuning.spectra import Spectra, resolves

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError("opmlive.decoding needs scikit-learn. Install it with: pip install scikit-learn") from error

__all__ = ["Tuner"]

_MU = {"mu": (8.0, 13.0)}


class Tuner(TransformerMixin, BaseEstimator):
    """Finds the source in each region that tells the conditions apart, as ``opmlive tune`` does.

    All is learnt in `fit`, from those epochs alone, so cross-validation has no leak. The whole of each epoch is the
    window. Do not band-pass the epochs to one band: the frequencies beside it help to find a rhythm's source.

    Parameters
    ----------
    info : Info | None
        The channels of the data. None takes them from the Epochs that are given to `fit`.
    rois : str | Label | list | dict | None
        The regions, as for `opmlive.currents`. None stands for the two precentral gyri.
    bands : dict | None
        The bands whose log powers are the features, in Hz. None is ``{"mu": (8, 13)}``.
    evoked : bool
        Whether to tune to a difference of evoked waveforms instead, and give the currents.
    helmet : Info | Forward | path-like | None
        All the slots, as for `opmlive.reconstruct`.
    forward : Forward | path-like | None
        The participant's forward solution for the whole helmet. None uses the template head.
    settings : dict | None
        Any other tables of a session file, such as those that place the sensors.

    Attributes
    ----------
    classes_ : ndarray, shape (conditions,)
        The labels that `fit` saw.
    ch_names_ : list of str
        The channels that are used: the magnetometers that have a slot and are not bad.
    filters_ : ndarray, shape (features, channels)
        In A·m per T. The features are each band's regions in turn, or with `evoked` the regions.
    patterns_ : ndarray, shape (features, channels)
        The field of each filter's source, in T per A·m.
    tuned_ : ndarray of bool, shape (features,)
        False where no source of the region was found, so that the filter is a plain beamformer for it.
    """

    def __init__(
        self,
        info: "mne.Info | None" = None,
        *,
        rois: "Rois | None" = None,
        bands: Mapping[str, Any] | None = None,
        evoked: bool = False,
        helmet: HelmetLike = None,
        forward: ForwardLike = None,
        settings: Tables | None = None,
    ) -> None:
        self.info = info
        self.rois = rois
        self.bands = bands
        self.evoked = evoked
        self.helmet = helmet
        self.forward = forward
        self.settings = settings

    def fit(self, X: Any, y: Any) -> Self:
        """Find the sources.

        Parameters
        ----------
        X : Epochs | ndarray, shape (epochs, channels, samples)
            In tesla, with the channels of `info`.
        y : array-like, shape (epochs,)
            Each epoch's condition. There must be two or more, with two epochs or more each.

        Returns
        -------
        self : Tuner
            Fitted.
        """
        info = self.info or _info_of(X)
        if info is None:
            raise ValueError("An array does not say where its sensors are. Give Tuner(info), or fit it to Epochs.")
        self._names = list(info.ch_names)
        priors, rows, banks = self._place(info)
        data = self._data(X)
        labels = self._labels(y, len(data))
        fields, every = RegionFields.of(priors, rows), np.ones(len(labels), dtype=bool)
        filters, patterns, tuned = [], [], []
        for contrast in self._contrasts(data, banks):
            tuner = RegionTuner(contrast, fields, _beamformers(contrast, priors, rows))
            sources = tuner.sources(labels, every)
            weights = tuner.weights(sources)
            filters.append(weights.T)
            patterns.append((contrast.usual @ weights / np.sum(weights * (contrast.usual @ weights), axis=0)).T)
            tuned += [source is not None for source in sources]
        self.filters_, self.patterns_, self.tuned_ = np.vstack(filters), np.vstack(patterns), np.array(tuned)
        return self

    def transform(self, X: Any) -> Floats:
        """Give the features.

        Parameters
        ----------
        X : Epochs | ndarray, shape (epochs, channels, samples)
            With the channels and the rate that `fit` had.

        Returns
        -------
        features : ndarray, shape (epochs, features), or with `evoked` (epochs, regions, samples)
            The natural logarithm of each source's power in (A·m)², or with `evoked` its current in A·m.
        """
        check_is_fitted(self, "filters_")
        currents = self._data(X) @ self.filters_.T
        if self.evoked:
            return currents.mT
        spectra = self._spectra(currents.shape[1])
        responses = [spectra.of_band(bank) for bank in self._banks]
        powers = np.array([np.diagonal(spectra.covariances(epoch, responses), axis1=1, axis2=2) for epoch in currents])
        own_band = np.arange(len(self.filters_)) // (len(self.filters_) // len(responses))
        return np.log(powers[:, own_band, np.arange(len(own_band))])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the features.

        Parameters
        ----------
        input_features : None
            Not used.

        Returns
        -------
        names : ndarray of str, shape (features,)
            As the channels of the streams are named: REGION_BAND, or with `evoked` the regions.
        """
        check_is_fitted(self, "filters_")
        return np.array(self._features, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array, tags.target_tags.required = False, True, True
        return tags

    def _place(self, info: Any) -> tuple[Priors, Ints, list[Resonators]]:
        if self.evoked and self.bands:
            raise ValueError("evoked=True gives currents, and bands give powers. Use two Tuners for both.")
        tables = with_bands(self.settings, self.bands or (None if "bands" in (self.settings or {}) else _MU))
        source = from_mne_info(info)
        setup = make_setup(source, self.helmet, self.forward, self.rois, tables, {})
        array, regions, bands = setup.sensors.bind(source), setup.priors.regions.names, setup.tables.bands
        if not regions:
            raise OpmliveError('rois is empty. Name a region, such as "precentral-lh".')
        good = np.array([not channel.bad for channel in array.channels])
        self._columns, self._gains, self._sfreq = array.columns[good], array.gains[good], source.sfreq
        self.ch_names_ = [source.names[column] for column in self._columns]
        for name, band in bands.items():
            band.check(name, source.sfreq)
        notch = setup.tables.clean.notch
        self._banks = [Resonators(b.edges[0], b.edges[1], b.delay, source.sfreq, notch) for b in bands.values()]
        self._features = list(regions) if self.evoked else [f"{each}_{band}" for band in bands for each in regions]
        return setup.priors, array.rows[good], self._banks

    def _data(self, given: Any) -> Floats:
        """(epochs, samples, channels that are used), T"""
        if (info := _info_of(given)) is not None:
            if info.ch_names != self._names or not np.isclose(info["sfreq"], self._sfreq):
                raise ValueError("These Epochs have other channels, or another rate, than the Tuner was given.")
            given = np.concatenate([epochs.get_data() for epochs in (given if isinstance(given, list) else [given])])
        data = np.asarray(given, dtype=float)
        if data.ndim != 3 or data.shape[1] != len(self._names):
            raise ValueError(f"X has the shape {data.shape}, and should be (epochs, {len(self._names)}, samples).")
        data = data[:, self._columns].mT * self._gains
        if not np.isfinite(data).all():
            raise ValueError("X has NaN or infinite values. Drop those epochs, or mark the channel as bad.")
        return data

    def _labels(self, y: Any, count: int) -> Ints:
        if y is None:
            raise ValueError("Tuner requires y to be passed, but the target y is None.")
        check_classification_targets(y)
        self.classes_, labels, counts = np.unique(column_or_1d(y), return_inverse=True, return_counts=True)
        if len(labels) != count:
            raise ValueError(f"X has {count} epochs, and y has {len(labels)} labels.")
        if len(counts) < 2 or counts.min() < 2:
            raise ValueError(f"y needs two classes or more, with two epochs or more each. It has {counts.tolist()}.")
        return labels

    def _spectra(self, samples: int) -> Spectra:
        for bank in self._banks:
            if not resolves(samples / self._sfreq, bank.low, bank.high):
                seconds = samples / self._sfreq
                raise ValueError(f"Epochs of {seconds:.2g} s are too short for {bank.low:g} to {bank.high:g} Hz.")
        return Spectra(samples, self._sfreq)

    def _contrasts(self, data: Floats, banks: list[Resonators]) -> list[Contrast]:
        if self.evoked:
            return [EvokedContrast(data)]
        spectra, contrasts = self._spectra(data.shape[1]), list[Contrast]()
        for bank in banks:
            responses = [spectra.of_band(bank), spectra.of_flanks(bank.low, bank.high)]
            within, beside = np.array([spectra.covariances(epoch, responses) for epoch in data]).swapaxes(0, 1)
            contrasts.append(PowerContrast(within, usual_covariance(within)[0], usual_covariance(beside)[0]))
        return contrasts


def _info_of(given: Any) -> Any:
    """scikit-learn hands over some of an Epochs as a list of Epochs of one each."""
    first = given[0] if isinstance(given, list) and given else given
    return first.info if isinstance(first, mne.BaseEpochs) else None


def _beamformers(contrast: Contrast, priors: Priors, rows: Ints) -> Floats:
    """(channels, regions), with unit gain for a current that is spread over each region."""
    patterns = (priors.sources.cross / priors.sources.currents[:, None])[:, rows].T
    white = contrast.whitening.forward
    weights = white.T @ (white @ patterns)
    return weights / np.sum(weights * patterns, axis=0)
