"""Where the sensors and the head were during the runs of one visit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opmlive.core.chunk import SourceInfo
from opmlive.files.reader import Recording
from opmlive.offline.binding import bind_recording
from opmlive.session.setup import Setup


def with_usual_head(source: SourceInfo, setup: Setup, recording: Recording) -> SourceInfo:
    """`source`, with the head where it was for most of the recording, if coils stayed on. `setup` is the run's."""
    if not setup.geometry.helmet.coil_lines or recording.is_average:
        return source
    from opmlive.offline.head_track import head_positions  # SciPy loads slowly

    array = bind_recording(setup, recording)
    transforms = np.array([position.to_head for position in head_positions(array, setup, recording)])
    if not len(transforms) or array.source.helmet is None:
        return source
    usual = transforms[np.abs(transforms - np.median(transforms, axis=0)).sum(axis=(1, 2)).argmin()]
    return replace(array.source, helmet=array.source.helmet.located(usual))


def as_during(setup: Setup, recordings: Sequence[Recording]) -> Setup:
    """The setup with the places that these runs had, and with the head where the last one had it."""
    if not recordings:
        return setup
    *earlier, last = recordings
    latest = with_usual_head(last.info, setup.with_places_of([last.info]), last)
    return setup.with_places_of([latest, *(recording.info for recording in earlier)])
