"""`learn.noise`: the sensors' noise and the room's patterns, from an empty-room recording or an MNE covariance."""

from pathlib import Path

import numpy as np

from opmlive.chain.settings import ChainSettings, SuppressTable
from opmlive.core.arrays import Bools, Floats
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError, listing, reading
from opmlive.core.events import log
from opmlive.files.reader import Recording
from opmlive.files.recordings import open_recording
from opmlive.files.stretches import beginning
from opmlive.geometry.array import Array
from opmlive.geometry.cache import cached
from opmlive.geometry.priors import EmptyRoom, Priors
from opmlive.operators.components import split_empty_room
from opmlive.session.sensors import Sensors

_LONGEST = 30.0  # s that are read of a recording
_SHORTEST = 0.25  # s: one window of learning; less gives no covariance
_LOUDEST = 1e-6  # T; beyond it the values cannot be in tesla


def read_empty_room(settings: ChainSettings, sensors: Sensors, priors: Priors) -> EmptyRoom:
    path = settings.learn.noise
    assert path
    if not path.is_file():
        raise OpmliveError(f"{path}: no such file. Check learn.noise.")
    if path.name.lower().endswith(("cov.fif", "cov.fif.gz")):
        array, used, covariance = _from_covariance(path, sensors)
    else:
        array, used, covariance = _from_recording(open_recording(path), settings, sensors, priors)
    powers = np.diag(covariance)
    sound = (powers > 0) & (powers < _LOUDEST**2)  # false for NaN
    if not sound.any() or not np.isfinite(covariance[np.ix_(sound, sound)]).all():
        raise OpmliveError(f"learn.noise: {path} holds no noise in tesla. Check it, and [sensors.gain].")
    channels = [(array.channels[index].name, array.channels[index].slot) for index in np.flatnonzero(used)[sound]]
    if missing := set(sensors.slots.values()) - {slot for _, slot in channels}:
        log.warning(f"learn.noise: {path.name} says nothing of {listing(sorted(missing))}; the stated noise is used.")
    return EmptyRoom(tuple(channels), split_empty_room(covariance[np.ix_(sound, sound)]))


def _bind(source: SourceInfo, sensors: Sensors, path: Path) -> Array:
    try:
        return sensors.bind(source, sensors.slots or None)
    except OpmliveError as error:
        raise OpmliveError(f"learn.noise: {path} does not fit this session's sensors. {error}") from None


def _from_covariance(path: Path, sensors: Sensors) -> tuple[Array, Bools, Floats]:
    import mne

    with reading(path, "an MNE covariance"):
        stored = mne.read_cov(path, verbose="error")
    if applied := [projector["desc"] for projector in stored["projs"] if projector["active"]]:
        log.warning(
            f"learn.noise: the covariance has had projectors applied ({listing(applied, 3)}), and says nothing of the "
            "room along them. That part is learnt from the data alone."
        )
    known = {channel.name: channel for channel in sensors.source.channels} if sensors.source else {}
    channels = tuple(known.get(name) or Channel(name) for name in stored.ch_names)
    array = _bind(SourceInfo(channels, 1000.0), sensors, path)
    used = np.array([not channel.bad and channel.name not in stored["bads"] for channel in array.channels])
    covariance = np.diag(stored.data) if stored["diag"] else stored.data
    columns, gains = array.columns[used], array.gains[used]
    return array, used, covariance[np.ix_(columns, columns)] * np.outer(gains, gains)


def _from_recording(
    recording: Recording, settings: ChainSettings, sensors: Sensors, priors: Priors
) -> tuple[Array, Bools, Floats]:
    """The covariance after the chain's own repair and filter, over the channels that it found good."""
    if recording.samples < _SHORTEST * recording.info.sfreq:
        raise OpmliveError(f"learn.noise: {recording.path} is shorter than {_SHORTEST:g} s. Record half a minute.")
    array = _bind(recording.info, sensors, recording.path)
    plain = ChainSettings(clean=settings.clean, health=settings.health, suppress=SuppressTable(enabled=False))

    def compute() -> dict[str, np.ndarray]:
        from opmlive.chain.chain import Chain  # scipy.signal loads slowly, and a cached result needs none of it

        data = Chain(array, priors, plain).gather(beginning(recording, _LONGEST))[1]
        if data is None:
            raise OpmliveError(
                f"learn.noise: no channel of {recording.path} is usable, or all of it is annotated as bad. "
                "See `opmlive inspect`."
            )
        return {"used": data.channels, "covariance": data.covariance}

    found = cached("empty-room", [*recording.files, array.channels, array.gains, plain], compute)
    return array, found["used"], found["covariance"]
