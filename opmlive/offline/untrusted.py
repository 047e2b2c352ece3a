"""The spans of a recording that no average should use."""

from opmlive.core.events import ignore_event
from opmlive.core.quality import CAUSES, BadSpans
from opmlive.core.trials import Span
from opmlive.files.reader import Recording
from opmlive.geometry.array import Array
from opmlive.offline.bids.derivative import processing_of
from opmlive.session.setup import Setup


def untrusted_spans(setup: Setup, recording: Recording, array: Array) -> list[Span]:
    """Those that are annotated as bad, and those that the chain's quality marks, counted through `recording.chunks`.

    A run that holds its quality has both among its annotations. Any other recording takes a pass of the chain.
    A chain's start-up says nothing of raw data, and counts only in one of its own outputs.
    """
    annotated = [span for span in recording.bad_spans() if span.cause != "startup" or processing_of(recording)]
    if recording.has_quality:
        return annotated
    from opmlive.offline.processing import OfflineChain  # it loads slowly, and advice between runs is waited for

    processing = OfflineChain(setup, recording, ignore_event, array, setup.tables.model_copy(update={"bands": {}}))
    found, count = BadSpans(recording.info.sfreq), 0
    for _, _, quality in processing.run(lambda output: output == "quality"):
        found.add(count, quality.data * (quality.data[:, 1:] != CAUSES.index("startup")))
        count += len(quality)
    return annotated + [Span(*span) for span in found.spans]
