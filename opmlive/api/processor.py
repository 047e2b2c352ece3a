"""The chain for people with a loop of their own."""

import dataclasses
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import closing
from pathlib import Path
from typing import Any

import mne
import numpy as np

from opmlive.api.arguments import (
    FileName,
    ForwardLike,
    HelmetLike,
    NoiseLike,
    Rois,
    Tables,
    band_edges,
    make_setup,
    noise_like,
    with_bands,
    with_operators,
)
from opmlive.chain.chain import Chain
from opmlive.chain.outputs import OUTPUTS, output_streams
from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.errors import OpmliveError, suggest
from opmlive.core.events import log
from opmlive.files.instances import multiples_in_force, stated_multiples
from opmlive.files.mne_info import from_mne_info, to_mne_info, unused_facts
from opmlive.files.operators import write_operators
from opmlive.session.schema import load_session
from opmlive.session.setup import Setup

_PLAUSIBLE = (1e-18, 1e-6)  # T: far below any sensor's noise, and beyond the range of any OPM
_CHAIN_NAMES = {output.python_name: name for name, output in OUTPUTS.items()}


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What one block gave. Each array is (channels, samples), and has no rows if it was not asked for.

    Attributes
    ----------
    currents : ndarray, shape (regions, samples)
        One row per region, A·m.
    bands : ndarray, shape (band channels, samples)
        Envelopes in A·m, then any phases in radians and relative values.
    clean : ndarray, shape (measured channels, samples)
        The measured channels after the filter and HFC, T.
    field : ndarray, shape (helmet channels, samples)
        Every channel of the helmet, T.
    quality : ndarray, shape (2, samples)
        The expected error over the usual one, and the code of its likely cause. From an error of 1.5 on, a sample
        is not to be trusted.
    """

    currents: Floats
    bands: Floats
    clean: Floats
    field: Floats
    quality: Floats = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))


class Processor:
    """The service's chain, fed block by block. The result does not depend on the size of the blocks.

    Parameters
    ----------
    source : Info | path-like
        The channels that will come, or a session file, which then gives all the settings.
    info : Info | None
        With a session file: the channels that will come, unless its driver can tell them without a device.
    outputs : collection of str
        Which of "currents", "bands", "clean" and "field" to compute. The quality always comes with them.
    rois : str | Label | list | dict | None
        The regions, as for `opmlive.currents`. None stands for the two precentral gyri. This and the following
        arguments go with an Info only.
    helmet : Info | Forward | path-like | None
        All the slots, as for `opmlive.reconstruct`.
    forward : Forward | path-like | None
        The participant's forward solution for the whole helmet. None uses the template head.
    band : (float | None, float) | None
        The edges of a causal band-pass, in Hz. None does not filter.
    hfc_order : int | None
        Of the homogeneous field correction, 0 to 3. None is 1.
    bands : dict | None
        Frequency bands in Hz whose envelopes to compute, as a session's [bands]: ``{"mu": (8, 13)}``.
    noise : Covariance | Raw | path-like | None
        An empty-room measurement. None learns the noise from the data alone.
    settings : dict | None
        Any other tables of a session file.
    operators : path-like | None
        A file from ``opmlive tune``, ``opmlive ctl save`` or `save_operators`, with which to begin, frozen. It goes
        with a session file too. With an Info, `band` and `bands` default to its own.

    Attributes
    ----------
    ch_names : list of str
        The rows that `process` takes.
    infos : dict of Info
        The channels of each output that is computed.
    """

    def __init__(
        self,
        source: "mne.Info | FileName",
        *,
        info: "mne.Info | None" = None,
        outputs: Collection[str] = ("currents", "bands", "clean", "field"),
        rois: "Rois | None" = None,
        helmet: HelmetLike = None,
        forward: ForwardLike = None,
        band: Sequence[float | None] | None = None,
        hfc_order: int | None = None,
        bands: Mapping[str, Any] | None = None,
        noise: NoiseLike = None,
        settings: Tables | None = None,
        operators: "FileName | None" = None,
    ) -> None:
        for name in outputs:
            if name not in _CHAIN_NAMES:
                raise OpmliveError(f"outputs: there is no output {name!r}. {suggest(name, _CHAIN_NAMES)}")
        if isinstance(source, mne.Info):
            info, keys = source, {"clean.band": band_edges(band), "clean.hfc_order": hfc_order}
            tables = with_operators(with_bands(settings, bands), operators)
            setup = make_setup(from_mne_info(info), helmet, forward, rois, tables, keys, noise_like(noise, info))
        elif any(value is not None for value in (rois, helmet, forward, band, hfc_order, bands, noise, settings)):
            raise OpmliveError("A session file gives all the settings. Put them there, or start from an Info.")
        else:
            session = load_session(Path(source))
            session = session.with_operators(Path(operators)) if operators else session
            setup = Setup(session, _own_channels(Setup(session)) if info is None else from_mne_info(info))
        assert setup.source
        array = setup.sensors.bind(setup.source)
        for note in [*array.notes, *setup.geometry.notes, *(unused_facts(info) if info else ())]:
            log.warning(note)
        self._chain = Chain(array, setup.priors, setup.tables, submit=_in_background)
        if setup.operators:
            self._chain.load(setup.operators)
        self._count = self._lost = 0  # samples: so far, and missing before the next one
        self._multiples = stated_multiples(info) if info else np.ones(len(setup.source.channels))
        self._unit_is_known = False
        self.ch_names: list[str] = setup.source.names

        streams = output_streams(self._chain)
        self._wanted = {_CHAIN_NAMES[name] for name in (*outputs, "quality")} & streams.keys()
        self.infos: dict[str, mne.Info] = {}
        for name, output in _CHAIN_NAMES.items():
            if output in self._wanted:
                stream = streams[output]
                edges = setup.tables.clean.band if "filters" in stream.facts else ()
                whole = to_mne_info(stream.info, info, edges, mixed=output == "field")
                self.infos[name] = mne.pick_info(whole, range(whole["nchan"] - len(stream.info.columns("stim"))))

    def process(self, data: Floats, lost: int = 0) -> Outputs:
        """Take the next samples through the chain.

        Parameters
        ----------
        data : ndarray, shape (channels, samples)
            In the order of `ch_names`, with magnetometers in tesla, or in the multiple that the Info states.
            NaN stands for a missing value.
        lost : int
            How many samples are missing just before these. The block may be empty.

        Returns
        -------
        outputs : Outputs
            For just these samples.
        """
        samples = np.array(data, dtype=float, ndmin=2).T  # a copy, since callers reuse their buffers
        if samples.ndim != 2 or samples.shape[1] != len(self.ch_names):
            raise OpmliveError(
                f"data has the shape {np.shape(data)}, and should be ({len(self.ch_names)}, samples). "
                "Transpose what comes from LSL."
            )
        if not (lost >= 0 and float(lost).is_integer()):
            raise OpmliveError(f"lost is a number of samples, not {lost!r}. Multiply seconds by the rate, and round.")
        self._lost += int(lost)
        first, self._count = self._count + int(lost), self._count + int(lost) + len(samples)
        times = np.arange(first, self._count) / self._chain.array.source.sfreq
        chunk = Chunk(self._in_tesla(samples), times, self._lost)
        self._lost = 0 if len(samples) else self._lost
        parts: dict[str, list[Floats]] = {output: [] for output in _CHAIN_NAMES.values()}
        for output, result in self._chain.process(chunk, self._wanted.__contains__) if len(samples) else ():
            parts[output].append(result.data)
        arrays = {}
        for name, output in _CHAIN_NAMES.items():
            rows = self.infos[name]["nchan"] if name in self.infos else 0
            arrays[name] = np.concatenate(parts[output]).T[:rows] if parts[output] else np.zeros((rows, len(samples)))
        return Outputs(**arrays)

    def _in_tesla(self, samples: Floats) -> Floats:
        """The first block that has readings settles their unit."""
        array = self._chain.array
        if not self._unit_is_known and (readings := np.nan_to_num(samples[:, array.columns])).any():
            self._multiples, self._unit_is_known = multiples_in_force(self._multiples, samples), True
            size = np.median(np.abs(readings * self._multiples[array.columns] * array.gains)[readings != 0])
            if not _PLAUSIBLE[0] < size < _PLAUSIBLE[1]:
                log.warning(
                    f"The magnetometers' values are about {size:.2g}, which cannot be tesla. Convert them, or state "
                    "their unit as each channel's unit_mul in the Info."
                )
        return np.multiply(samples, self._multiples, out=samples)

    def freeze(self, frozen: bool = True) -> None:
        """Keep the operators as they have been learnt, as a trained decoder needs.

        Parameters
        ----------
        frozen : bool
            False lets them follow the data again.
        """
        self._chain.set_controls(self._chain.controls.with_frozen(frozen))

    def save_operators(self, path: "FileName", overwrite: bool = False) -> None:
        """Write the operators that are in force, for a later `Processor` or session.

        Parameters
        ----------
        path : path-like
            The file, which should end in .npz.
        overwrite : bool
            Whether to replace one that exists.
        """
        if Path(path).exists() and not overwrite:
            raise OpmliveError(f"{path} exists. Choose another name, or give overwrite=True.")
        write_operators(Path(path), self._chain.save())

    def take_baseline(self, seconds: float = 30.0) -> None:
        """Refer the bands that have ``relative=True`` to their mean over the coming samples.

        Parameters
        ----------
        seconds : float
            The length of the baseline.
        """
        self._chain.take_baseline(seconds)

    def status(self) -> dict[str, Any]:
        """Report the bad channels and the state of learning.

        Returns
        -------
        status : dict
            As under "processing" in the service's status.
        """
        return self._chain.status()


def _own_channels(setup: Setup) -> SourceInfo:
    with closing(setup.make_driver()) as driver:
        source = driver.open() if driver.follows_array else driver.preview()  # only a simulated source follows it
    if source is None:
        raise OpmliveError("This session's driver knows its channels only once it is connected. Give them as info.")
    return source


class _Awaited(Future[Any]):
    """Work that counts as done whenever it is due, so that a caller faster than real time gets the same result."""

    def done(self) -> bool:
        wait([self])
        return True


def _in_background(job: Callable[[], Any]) -> Future[Any]:
    future = _Awaited()

    def work() -> None:
        try:
            future.set_result(job())
        except Exception as error:  # the chain reports it, and tries again
            future.set_exception(error)

    threading.Thread(target=work, name="operators", daemon=True).start()
    return future
