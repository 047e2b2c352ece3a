"""The gate for bursts at work, and the quality that follows from it. `operators/bursts.py` has the method.

Time runs in hops of 10 ms, of which each gives its last sample. Every second hop a decision is made, and it holds from
the end of the next hop on. So the decisions for at least the coming hop are always known, and the currents need not
wait for them.
"""

from typing import NamedTuple

import numpy as np

from opmlive.chain.learning.suppression import Suppression
from opmlive.chain.monitors.quality import constant_quality
from opmlive.core.arrays import Floats
from opmlive.core.quality import CAUSES, UNTRUSTED
from opmlive.operators.bursts import MEMORY, Burst, find_burst, mean_frequency

_HOP = 0.01  # s: often enough for the usual band, and as long as the usual chunk
_LEAK_MEMORY = 0.1  # s over which the power that has passed the gate is averaged
_BRAIN_VARIES = 2.0  # times its usual power that the brain may have in that time
_GROWTH = 1.2  # a burst that outruns the gate leaks so much more in the hops to come than in the last
_RECENT = 5  # decisions over which a burst's frequency is taken: one cycle of alpha
_FAST = 8.0  # Hz, above which a strong burst is a knock or muscle
_ABOVE_ALPHA = 12.5  # Hz, the same for one that the brain could have made
_FITS = 0.6  # how well the patterns of eyes or jaw must fit a very loud burst to be named its cause


class Decision(NamedTuple):
    """What is done to the samples for two hops, while there is a burst."""

    burst: Burst
    correction: Floats  # (components, channels), T: the components times this are subtracted
    quality: tuple[float, int]

    @property
    def spoils(self) -> bool:
        """Whether its samples must not be taken for usual ones."""
        return self.quality[0] >= UNTRUSTED or self.burst.beyond_brain == 1


Schedule = list[tuple[int, Decision | None]]  # for some samples: the number up to which each decision holds


class Gate:
    """It does nothing until `use` gives it a model. Its decisions do not depend on how the samples are chunked."""

    def __init__(self, sfreq: float) -> None:
        self._hop = max(int(np.ceil(_HOP * sfreq - 1e-6)), 1)
        self._hop_rate = sfreq / self._hop
        self._keep, self._keep_leak = (float(np.exp(-2 * self._hop / sfreq / time)) for time in (MEMORY, _LEAK_MEMORY))
        self.model: Suppression | None = None
        self._phase = 0  # samples since the last decision
        self.restart()

    def restart(self) -> None:
        """Forget the last samples."""
        self._first: Floats | None = None  # the sample from the first of these two hops
        self._now: Decision | None = None
        self._next: Decision | None = None
        self._covariance = np.eye(len(self.model.error) if self.model else 0)
        self._passed = 0.0  # the running power behind the gate
        self._recent: list[Floats] = []  # the last hops' components

    def use(self, model: Suppression | None, same_channels: bool) -> None:
        old, self.model = self.model, model
        if not (old and model and same_channels):
            self.restart()
            return
        to_new = old.bursts.patterns @ model.bursts.filters
        identity = np.eye(len(to_new))
        self._covariance = np.eye(len(to_new.T)) + to_new.T @ (self._covariance - identity) @ to_new
        self._recent = [each @ to_new for each in self._recent]
        self._now = self._next = self._decide(model, None)

    def ahead(self, skipped: int) -> Schedule:
        """The known decisions for the samples to come, after the first `skipped` ones."""
        switch, end = self._hop - self._phase - skipped, 3 * self._hop - self._phase - skipped
        if self._now is self._next or switch <= 0:
            return [(end, self._next)]
        return [(switch, self._now), (end, self._next)]

    def weights(self, weights: Floats, most: int) -> tuple[Floats, int | None, int]:
        """Weights (channels, outputs) with the gate in them, for the samples to come.

        If the gate changes, those for before and after stand side by side. Also returns after how many samples it
        does, and for how many, up to `most`, they are known.
        """
        if self.model is None:
            return weights, None, most
        filters, schedule = self.model.bursts.filters, self.ahead(0)
        gated = [weights - filters.dot(each.correction.dot(weights)) if each else weights for _, each in schedule]
        if len(gated) == 1:
            return gated[0], None, min(schedule[0][0], most)
        return np.concatenate(gated, axis=1), schedule[0][0], min(schedule[1][0], most)

    def run(self, filtered: Floats) -> tuple[Floats, Schedule]:
        """The samples (samples, channels) less their bursts, and the decisions that held for them."""
        model, hop, samples = self.model, self._hop, len(filtered)
        if model is None:
            self._phase, self._first = (self._phase + samples) % (2 * hop), None
            return filtered, [(samples, None)]
        schedule: Schedule = []
        gated, start = filtered, 0
        while start < samples:
            stop, now = min(start + hop - self._phase % hop, samples), self._now
            if now:
                gated = filtered.copy() if gated is filtered else gated
                gated[start:stop] -= filtered[start:stop].dot(model.bursts.filters).dot(now.correction)
            if schedule and schedule[-1][1] is now:
                schedule.pop()
            schedule.append((stop, now))
            self._phase += stop - start
            if self._phase == hop:
                self._first, self._now = filtered[stop - 1].copy(), self._next
            elif self._phase == 2 * hop:
                self._phase = 0
                if self._first is not None:
                    self._follow(model, np.array((self._first, filtered[stop - 1])).dot(model.bursts.filters))
            start = stop
        return gated, schedule

    def _follow(self, model: Suppression, white: Floats) -> None:
        self._covariance = self._keep * self._covariance + (1 - self._keep) / 2 * white.T.dot(white)
        self._recent = [*self._recent[1 - _RECENT :], white]
        if self._now:
            white = white - white.dot(self._now.burst.removed)
        self._passed = self._keep_leak * self._passed + (1 - self._keep_leak) / 2 * np.vdot(
            white.dot(model.error), white
        )
        self._next = self._decide(model, white)

    def _decide(self, model: Suppression, passed: Floats | None) -> Decision | None:
        """`passed` are the last hops' components, as they left the gate."""
        burst = find_burst(model.bursts, self._covariance)
        if burst is None or not self._recent:
            return None
        # The brain's field is lost in the directions that are removed, and some of the burst has passed.
        lost = np.vdot(model.error, burst.removed)
        leaked = burst.certainty * max(self._passed - _BRAIN_VARIES * model.error.trace(), 0.0)
        if passed is not None:
            missed = passed.dot(burst.removed)
            leaked = max(leaked, _GROWTH * np.vdot(missed.dot(model.error), missed) / len(missed))
        error, cause = float(np.sqrt(max((1 + lost + leaked) / model.usual, 1.0))), self._cause(burst)
        if cause == "knock":  # it is over before the gate has closed, and a sensor may have shifted
            error = max(error, 1 + 2 * (UNTRUSTED - 1) * burst.suspect)
        elif not burst.certainty:
            return None
        return Decision(burst, burst.removed @ model.bursts.patterns, (error, CAUSES.index(cause)))

    def _cause(self, burst: Burst) -> str:
        frequency = mean_frequency(np.concatenate(self._recent).dot(burst.loudest), self._hop_rate)
        named = burst.kind if burst.fit > _FITS or not burst.suspect else None
        rings_on = self._now is not None and CAUSES[self._now.quality[1]] == "knock"
        if frequency < (_FAST if burst.beyond_brain or rings_on else _ABOVE_ALPHA):
            return "eyes" if named == "eyes" else "movement"
        return "muscle" if named == "muscle" else "knock" if burst.suspect else "movement"


def quality_of(schedule: Schedule, samples: int) -> Floats:
    """The first samples' quality, (samples, 2)."""
    if not (len(schedule) > 1 or schedule[0][1]):
        return constant_quality(samples)
    quality, start = np.empty((samples, 2), "f4"), 0
    for stop, decision in schedule:
        quality[start:stop], start = decision.quality if decision else (1.0, 0), stop
    return quality
