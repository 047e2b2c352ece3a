"""How far each sample can be trusted, and the spans that cannot.

Quality is an array (samples, 2). Its first column is the field's expected error over the usual one, as a ratio of
root mean squares, and its second the likely cause, as an index into `CAUSES`.
"""

from typing import NamedTuple

import numpy as np

from opmlive.core.annotations import Annotation
from opmlive.core.arrays import Bools, Floats

# Streams and files carry the indices, so a new cause goes at the end.
CAUSES = ("none", "movement", "eyes", "muscle", "knock", "railing", "startup", "hands", "dropout")
CHANNELS = ("error", "cause")
UNTRUSTED = 1.5  # times the usual error, from which a sample is bad
UNKNOWN = 10.0  # the error that is stated where it cannot be estimated, as with hands in the helmet
_KNOWN = np.isin(CAUSES, ("railing", "startup", "hands", "dropout"))
_LEAD = 0.05  # s by which a span begins before its first bad sample, since a burst is noticed only once it has begun
_JOIN = 0.2  # s; spans that are closer become one


def is_bad(quality: Floats) -> Bools:
    """Which samples cannot be trusted, (samples,)."""
    return quality[:, 0] >= UNTRUSTED


def causes_in(quality: Floats) -> tuple[str, ...]:
    """The causes of the samples that cannot be trusted, each once."""
    codes = np.unique(quality[is_bad(quality), 1]).astype(int).tolist()
    return tuple(CAUSES[code] if code < len(CAUSES) else "other" for code in codes)  # a later service may know more


class BadSpan(NamedTuple):
    start: int  # its first sample
    stop: int  # the sample after its last
    cause: str  # the one with the most error in it; one that is known goes before those that are inferred

    def annotation(self, sfreq: float) -> Annotation:
        return Annotation(self.start / sfreq, (self.stop - self.start) / sfreq, f"BAD_{self.cause}")


class BadSpans:
    """Gathers the spans that cannot be trusted from quality that comes in chunks. The last one may still grow."""

    def __init__(self, sfreq: float) -> None:
        self.spans: list[BadSpan] = []
        self._sfreq = sfreq
        self._errors: Floats = np.zeros(len(CAUSES))  # in the last span, summed by cause
        self._lead, self._join = round(_LEAD * sfreq), round(_JOIN * sfreq)

    def add(self, first: int, quality: Floats) -> None:
        """Take the quality (samples, 2) of the samples from number `first` on."""
        bad = is_bad(quality)
        if not bad.any():
            return
        for begin, end in np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2).tolist():
            codes = quality[begin:end, 1].astype(int)
            errors: Floats = np.bincount(codes, quality[begin:end, 0], len(CAUSES)).astype(float)
            start = max(first + begin - self._lead, 0)
            if self.spans and first + begin - self.spans[-1].stop < self._join:
                start, errors = self.spans.pop().start, errors + self._errors
            likely = errors * _KNOWN if errors[_KNOWN].any() else errors
            self.spans.append(BadSpan(start, first + end, CAUSES[int(likely.argmax())]))
            self._errors = errors

    def annotations(self) -> list[Annotation]:
        """`BAD_` and the cause, counted from sample 0."""
        return [span.annotation(self._sfreq) for span in self.spans]
