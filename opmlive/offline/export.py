"""`opmlive export`: a recording as FIF, with its geometry, bad channels, gaps and markers."""

import json
from dataclasses import replace
from pathlib import Path

from opmlive.core.annotations import gap_annotations
from opmlive.core.chunk import SourceInfo
from opmlive.files.fif_writer import FifWriter
from opmlive.files.mne_info import measurement_info, to_mne_info
from opmlive.files.reader import Recording


def to_fif(recording: Recording, source: SourceInfo, out: Path) -> None:
    """`source` is the recording's, or that with a session's geometry. The samples on either side of a gap join."""
    bads = recording.bad_channels()
    channels = tuple(replace(channel, bad=channel.bad or channel.name in bads) for channel in source.channels)
    info = to_mne_info(replace(source, channels=channels), measurement_info(recording))
    info["line_freq"] = recording.line_frequency
    if recording.processing:
        info["description"] = json.dumps(recording.processing)
    with FifWriter(out, info, recording.first_sample, recording.annotations) as writer:
        for first, chunk in recording.numbered_chunks(with_pauses=True):
            if chunk.lost:
                writer.annotations += gap_annotations(first, chunk.lost, source.sfreq)
            writer.write(chunk.data)
