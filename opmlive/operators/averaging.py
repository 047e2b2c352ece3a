"""Which trials count, and their average. `merge`, `advise`, `report` and the dashboard all use these rules."""

from collections import Counter, deque
from collections.abc import Iterable

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints
from opmlive.core.trial_settings import Reject
from opmlive.core.trials import GAP, Span, Trial

LOUD = "too loud"
_USUAL = 0.25  # the quantile of the trials' peak-to-peak values that counts as usual: over half of them may be loud
_USUAL_FROM = 2000  # the latest trials
# Limits, as multiples of the usual value. In trials of 0.5 s or more, a resting person's heart and alpha reach half.
_ONE_CHANNEL = 6.0
_ALL_CHANNELS = 3.0  # as a root mean square


def too_loud(peak_to_peak: Floats, reject: Reject = "auto") -> Bools:
    """Find the trials that would spoil an average.

    Parameters
    ----------
    peak_to_peak : ndarray, shape (trials, channels)
        Of cleaned trials of one kind, in T.
    reject : float | "auto" | "off"
        A threshold in T, or "auto" for one that follows the quieter trials.

    Returns
    -------
    ndarray of bool, shape (trials,)
    """
    if reject == "off" or not peak_to_peak.size:
        return np.zeros(len(peak_to_peak), dtype=bool)
    if reject != "auto":
        return np.asarray((peak_to_peak > reject).any(axis=1))
    usual = np.quantile(peak_to_peak[-_USUAL_FROM:], _USUAL, axis=0, method="lower")
    if not usual.any():
        return np.zeros(len(peak_to_peak), dtype=bool)
    # A channel that is nearly flat in most trials must not make all the others loud.
    ratios = peak_to_peak / np.maximum(usual, np.median(usual[usual > 0]) / 2)
    return np.asarray((ratios.max(axis=1) > _ONE_CHANNEL) | (np.square(ratios).mean(axis=1) > _ALL_CHANNELS**2))


def count_in_words(causes: Iterable[str]) -> str:
    """Such as "2 movement, 1 too loud"."""
    return ", ".join(f"{count} {cause}" for cause, count in Counter(causes).most_common())


class TrialSelection:
    """Judges the trials of one event. A trial is known by its event's time.

    The verdict on a trial may change as more come, since they tell what is usual.
    """

    def __init__(self, reject: Reject = "auto") -> None:
        self._reject = reject
        self._bad: dict[float, str] = {}
        self._extents: dict[float, tuple[float, float]] = {}  # the first and the last sample's time of each other trial
        self._peak_to_peak: dict[float, Floats] = {}

    def __len__(self) -> int:
        return len(self._bad) + len(self._extents)

    def add(self, trial: Trial, columns: slice | Ints = slice(None)) -> None:
        """Take a trial whose `columns` are the magnetometers, cleaned."""
        values = np.ptp(trial.data[:, columns], axis=0)
        if trial.bad or not np.isfinite(values).all():
            self._bad[trial.time] = trial.bad[0] if trial.bad else GAP
        else:
            self._extents[trial.time], self._peak_to_peak[trial.time] = (trial.times[0], trial.times[-1]), values

    def mark_bad(self, spans: Iterable[Span]) -> int:
        """Take spans that became known only after the trials that they touch. Returns how many trials that spoils."""
        before = len(self._bad)
        for span in spans:
            for time in [time for time, extent in self._extents.items() if span.touches(*extent)]:
                self._bad[time] = span.cause
                del self._extents[time], self._peak_to_peak[time]
        return len(self._bad) - before

    def kept(self) -> set[float]:
        """The trials that count."""
        return self._extents.keys() - self.left_out().keys()

    def left_out(self) -> dict[float, str]:
        """The cause, for each trial that does not count."""
        loud = too_loud(np.array(list(self._peak_to_peak.values())), self._reject)
        return self._bad | {time: LOUD for time, is_loud in zip(self._peak_to_peak, loud, strict=True) if is_loud}


class Averager:
    """The mean of the trials that a selection keeps, each less the mean of its first `baseline` samples.

    To bound its memory it holds only the latest `held` trials. For earlier ones, the verdict of that time stands.
    """

    def __init__(self, selection: TrialSelection, baseline: int, held: int) -> None:
        self._selection, self._baseline, self._held = selection, baseline, held
        self._trials: deque[tuple[float, Floats]] = deque()
        self._count = 0
        self._sums: tuple[Floats, Floats] = np.zeros(()), np.zeros(())  # of the even and the odd trials before those

    def add(self, time: float, data: Floats) -> None:
        """Take a trial, (samples, channels), by its event's time."""
        offsets = data[: self._baseline].mean(axis=0, dtype=float) if self._baseline else 0.0
        self._trials.append((time, (data - offsets).astype("f4")))
        if len(self._trials) > self._held:
            oldest = [self._trials.popleft() for _ in range(1 + self._held // 4)]
            self._count, self._sums = self._summed(oldest)

    def _summed(self, trials: Iterable[tuple[float, Floats]]) -> tuple[int, tuple[Floats, Floats]]:
        count, sums, kept = self._count, list(self._sums), self._selection.kept()
        for time, data in trials:
            if time in kept:
                sums[count % 2] = sums[count % 2] + data.astype(float)
                count += 1
        return count, (sums[0], sums[1])

    def result(self) -> tuple[int, Floats, Floats]:
        """The number of trials that count; their mean, (samples, channels); and its noise.

        The noise is half the difference between the even and the odd trials' means, which holds no response.
        """
        count, (even, odd) = self._summed(self._trials)
        return count, (even + odd) / max(count, 1), (even / max((count + 1) // 2, 1) - odd / max(count // 2, 1)) / 2
