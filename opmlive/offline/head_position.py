"""Which of several head positions a result states."""

from dataclasses import replace

from opmlive.core.chunk import SourceInfo
from opmlive.files.mne_info import measurement_info, shares_frame
from opmlive.files.reader import Recording
from opmlive.session.setup import Setup


def with_best_head(source: SourceInfo, setup: Setup, recording: Recording) -> SourceInfo:
    """`source`, made from `recording` in the session's helmet, with the best known place of the head.

    Head coils come first, and the session's own transform or landmarks. Next is what was measured with the recording,
    then the helmet file's. A head that was only fitted into the helmet replaces nothing, not even MNE's identity.
    """
    table, measured = setup.tables.helmet, measurement_info(recording)
    if table.transform or table.landmarks or source.helmet is None or measured["dev_head_t"] is None:
        return source
    if source.helmet.placed_by == "coils":
        return source
    own = recording.info.helmet.to_head if recording.info.helmet else None  # None for a placeholder too
    helmet_tells = setup.geometry.helmet.to_head is not None
    if (own is None and helmet_tells) or not shares_frame(source.helmet, measured["chs"]):
        return source
    to_head = measured["dev_head_t"]["trans"] if own is None else own
    return replace(source, helmet=replace(source.helmet, to_head=to_head, digitisation=None))
