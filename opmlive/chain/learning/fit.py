"""What the data have taught, and how it is fitted. All of this may run in any thread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opmlive.chain.auxiliary import find_auxiliary
from opmlive.chain.learning.artefacts import ArtefactFinder
from opmlive.chain.learning.history import LearningWindow, Moments, Statistics
from opmlive.chain.settings import ChainSettings
from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.geometry.array import Array
from opmlive.geometry.priors import Priors
from opmlive.operators.artefacts import Artefacts
from opmlive.operators.components import Components, fit_components
from opmlive.operators.hfc import make_hfc
from opmlive.operators.inverse import HVB_LEARNT_WEIGHT, hvb_variances
from opmlive.operators.out_of_band import WINDOW, OutOfBand

_FEWEST_CARRIED = 4  # channels; fewer say nothing about the field at the others
_DOUBT = 0.75  # s of data after which as much interference again is expected from other directions
_CLEAR_INTERFERENCE = 3.0  # times the power of brain and noise: an average is too short to tell less from a response
_MOVEMENT = 5e-12  # T: what a head that has not been seen yet is expected to add


@dataclass(frozen=True, eq=False)
class Learnt:
    """The components and the covariance are over the known channels alone."""

    known: Bools  # per array channel
    components: Components
    covariance: Floats  # of the filtered data, T²
    seconds: float  # of data behind it; none, if it comes from the empty room
    method: str = "mne"  # of the currents
    hvb: Floats | None = None  # the variances of the sampled sources, as that method finds them
    artefacts: Artefacts | None = None  # the rest describes the data without these
    weight: float = 1.0  # of its operators, against the fixed ones; under one only for an average

    def covariance_of(self, channels: Bools, otherwise: Floats) -> Floats:
        """That of the data on some of the array's channels, if all of them are known."""
        kept = channels[self.known]
        return self.covariance[np.ix_(kept, kept)] if self.known[channels].all() else otherwise

    def rearranged(self, origins: Ints) -> "Learnt | None":
        """For another array, whose channels were these ones here, or -1."""
        known = self.known[origins] & (origins >= 0)
        if known.sum() < min(_FEWEST_CARRIED, len(origins)):
            return None
        kept = (np.cumsum(self.known) - 1)[origins[known]]
        covariance = self.covariance[np.ix_(kept, kept)]
        components, artefacts = self.components.take(kept), self.artefacts and self.artefacts.take(kept)
        return replace(self, known=known, components=components, covariance=covariance, artefacts=artefacts)


class Fitter:
    """Fits one array's data."""

    def __init__(self, array: Array, priors: Priors, settings: ChainSettings) -> None:
        self._rows, self._priors, self._settings = array.rows, priors, settings
        self._basis = priors.basis[array.rows]
        self._slots = np.array([channel.slot for channel in array.channels])
        self._noise = settings.clean.variance(array.noise)
        self.auxiliary = find_auxiliary(array, settings)
        self._finder = ArtefactFinder(array, priors, self.auxiliary) if settings.suppresses else None
        self._empty_room = self._place_empty_room(array)
        if self._empty_room:
            self._noise = self._empty_room.noise

    def _place_empty_room(self, array: Array) -> Components | None:
        """Over the array's channels, of which some may have been elsewhere when it was measured."""
        room = self._priors.empty_room
        if not room:
            return None
        indices = {channel: index for index, channel in enumerate(room.channels)}
        origins = np.array([indices.get((channel.name, channel.slot), -1) for channel in array.channels])
        known = origins >= 0
        return room.components.take(origins[known]).extended(known, self._basis, self._noise) if known.any() else None

    def beforehand(self) -> Learnt | None:
        """What the empty room teaches. It shows no movement, so that is allowed to be large."""
        if not self._empty_room:
            return None
        shapes = len(self._priors.field_shapes)
        scales, sources = np.full(shapes, 1 / shapes), np.zeros(self._priors.sample.fields.shape[1])
        movement = _MOVEMENT * np.sqrt(len(self._rows)) * make_hfc(self._basis, 1).removed.T
        components = Components(scales, self._noise, np.c_[self._empty_room.interference, movement], sources)
        return Learnt(np.ones(len(self._rows), dtype=bool), components, components.disturbance, 0.0)

    def moments(
        self,
        windows: Sequence[LearningWindow],
        channels: Bools,
        rate: float,
        *,
        ongoing: bool,
        is_average: bool = False,
    ) -> Moments:
        """Of some windows, whose samples come at `rate`, without their artefacts. An average has none."""
        artefacts = None
        if self._finder and not is_average:
            windows, artefacts = self._finder.split(windows, channels, rate, ongoing)
        seconds = len(windows) * WINDOW if ongoing else sum(len(window.samples) for window in windows) / rate
        moments = Statistics(windows, channels, ongoing, is_average).moments(self._settings.clean.band, rate, seconds)
        return replace(moments, artefacts=artefacts)

    def follow(
        self, windows: Sequence[LearningWindow], channels: Bools, rate: float, calibrated: bool
    ) -> Learnt | None:
        """From the latest windows, whose samples come at `rate`, for the data to come."""
        data = self.moments(windows, channels, rate, ongoing=True)
        learnt = self._fit(data)
        if not learnt:
            return None
        # A few seconds have not shown all the ways in which the head will move.
        unseen = (_DOUBT / data.worth) ** 1.5
        learnt = replace(learnt, components=learnt.components.widened(self._basis[channels], unseen))
        return self._calibrated(learnt) if calibrated else learnt

    def whole(self, data: Moments, trials: int | None) -> Learnt | None:
        """From all of a file, for that same file. `trials` is None unless it is an average."""
        learnt = self._fit(data, trials or 1, is_average=trials is not None)
        return self._calibrated(learnt) if learnt else None

    def _fit(self, data: Moments, trials: int = 1, is_average: bool = False) -> Learnt | None:
        """None if the data hold nothing to learn from, as when the source has stalled."""
        channels, covariance = data.channels, data.covariance
        noise = self._noise[channels] / trials
        if not np.diag(covariance).max() > 1e-6 * noise.min():
            return None
        out_of_band = list(data.out_of_band.values())
        if self._empty_room:
            patterns = self._empty_room.interference[channels]
            out_of_band = [*out_of_band, OutOfBand(patterns @ patterns.T, brain=1e-3, reach=np.inf)]
        rows, samples = self._rows[channels], 2 * self._settings.clean.bandwidth * data.worth
        brain = [shape[np.ix_(rows, rows)] for shape in self._priors.field_shapes]
        sources = self._priors.sample.fields[rows]
        plain = self._priors.plain_basis
        components = fit_components(
            data.spectrum,
            samples,
            brain,
            self._basis[channels],
            noise,
            out_of_band,
            sources,
            plain_basis=None if plain is None else plain[rows],
            response_sensors=len(set(self._slots[channels])) if trials > 1 else None,
            lost=self._priors.lost(rows),
        )
        if is_average and not self._empty_room:
            even = np.tensordot(components.scales, np.array(brain), 1)
            components = components.above(even + (sources * components.sources) @ sources.T, _CLEAR_INTERFERENCE)
        return Learnt(channels, components, covariance, data.seconds, artefacts=data.artefacts)

    def _calibrated(self, learnt: Learnt) -> Learnt:
        """With the currents' own method in force."""
        method, parts = self._settings.currents.method, learnt.components
        if method != "hvb":
            return replace(learnt, method=method)
        fields = self._priors.sample.fields[self._rows[learnt.known]]
        prior = parts.scales.sum() + parts.sources
        disturbance = parts.with_lost(self._priors.lost(self._rows[learnt.known])).disturbance
        variances = hvb_variances(fields, prior, learnt.covariance, disturbance, weight=HVB_LEARNT_WEIGHT)
        return replace(learnt, method=method, hvb=variances)
