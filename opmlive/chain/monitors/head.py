"""Follows the head by its coils, warns when it has moved, and has the priors remade for its new place.

The sample path only keeps a reference to each chunk. All else happens in background jobs.
"""

from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from opmlive.chain.job import Job, Submit
from opmlive.core.arrays import Bools, Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report
from opmlive.geometry.adjusted import moved_priors
from opmlive.geometry.array import Array
from opmlive.geometry.coil_search import CoilSearch
from opmlive.geometry.head_coils import Location, distance_between
from opmlive.geometry.priors import Priors
from opmlive.geometry.tracking import block_seconds

# Windows of a quarter of a second that the jobs are given. The first fit searches, and the first priors fit the head.
_FIRST_FIT, _FIT, _FIRST_PRIORS, _PRIORS = 8, 2, 16, 4
_PATIENCE = 3  # blocks without a pose before that is reported: one that holds a movement fits none


class HeadFollower:
    """`priors.following` says how. Time is counted in windows of `window` samples.

    `previous` is the follower of the array before a rearrangement. It may be running, so it is only read.
    """

    # A checkpoint holds the pose that is in use, from which the priors follow. The fits begin afresh.
    NOT_SAVED = ("_search", "_tracker", "_fit", "_remake", "_chunks", "_location", "_in_use")
    ALSO_SAVED = ("pose",)

    def __init__(
        self, array: Array, priors: Priors, window: int, report: Report, submit: Submit, previous: "HeadFollower | None"
    ) -> None:
        assert priors.following
        following, helmet, sfreq = priors.following, priors.helmet, array.source.sfreq
        self.given, self._distance, self._window, self._report = priors, following.distance, window, report
        self.priors, self._revision = priors, 0
        self._in_use = self.pose  # by the priors, or soon to be
        self._reference, self._reference_scatter = self._in_use, 0.0  # from which a movement is measured
        if previous and previous.given is priors and (moved := previous.priors) is not priors:
            self.priors, helmet, self._in_use = moved, moved.helmet, moved.helmet.to_head
            self._reference, self._reference_scatter = previous._reference, previous._reference_scatter
        self._search = CoilSearch.of(replace(array, source=replace(array.source, helmet=helmet)), following.frequencies)
        self._block = int(np.ceil(block_seconds(following.frequencies) * sfreq / window))  # windows
        self._tracker = self._search.tracker()
        self._fit: Job[Location | OpmliveError] = Job(submit, report, "The head could not be followed ({}).")
        self._remake: Job[Priors | OpmliveError] = Job(submit, report, "The head's new place cannot be used ({}).")
        self._chunks: deque[tuple[int, Chunk]] = deque()  # each after the number of its first sample
        self._samples = self._windows = self._clear_since = self._failures = 0
        self._fitted_from = -self._block  # the window at which the last block began
        self._stamp = 0.0  # of its last sample
        self._location: Location | None = None
        self._problem: str | None = None

    @property
    def pose(self) -> Floats | None:
        """The priors' helmet-to-head transform, if coils have given it."""
        return self.priors.helmet.to_head if self.priors.helmet.placed_by == "coils" else None

    @pose.setter
    def pose(self, to_head: Floats | None) -> None:
        if to_head is not None and (self.pose is None or not np.array_equal(to_head, self.pose)):
            self.priors = moved_priors(self.given, to_head)
        self._in_use, self._clear_since = to_head, self._windows + 1

    def keep(self, chunk: Chunk) -> None:
        """Take samples that still have the coils' lines. They may run ahead of `review`."""
        self._chunks.append((self._samples, chunk))
        self._samples += len(chunk.times)

    def review(self, good: Bools, held: bool, frozen: bool) -> Priors | None:
        """Call at the end of each window. Returns new priors when they are due."""
        self._windows += 1
        if held:
            self._clear_since = self._windows
        if (outcome := self._fit.take(self._windows)) is not None:
            self._take(outcome)
        self._start_fit(good)
        if frozen:
            if self._remake.due is not None:
                self._remake.cancel()
                self._in_use = self.pose
            return None
        new = self._remake.take(self._windows)
        if isinstance(new, OpmliveError):
            self._report("head_lost", f"The operators keep the head's earlier place. {new}", "warning")
        elif new:
            self.priors, self._revision = new, self._revision + 1
        if self._location and self._remake.due is None and self._is_outdated(self._location):
            allowance = _FIRST_PRIORS if self.pose is None else _PRIORS
            self._in_use = self._location.to_head
            self._remake.start(partial(_remade, self.priors, self._in_use), self._windows + allowance)
        return new if isinstance(new, Priors) else None

    def status(self) -> dict[str, Any]:
        location, reference = self._location, self._reference
        state = "lost" if self._problem else "following" if location else "searching"
        status = {
            "state": state,
            "revision": self._revision,
            "warning": self._problem or (location and location.warning),
        }
        if location is None or reference is None:
            return status
        moved = round(distance_between(location.to_head, reference), 5)
        return location.describe() | status | {"moved": moved}

    def _start_fit(self, good: Bools) -> None:
        begins = self._windows - self._block
        start, stop = begins * self._window, self._windows * self._window
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) <= start:
            self._chunks.popleft()
        if self._fit.due is not None or begins < max(self._clear_since, self._fitted_from + self._block):
            return
        parts = [(first, chunk) for first, chunk in self._chunks if first < stop]
        if any(chunk.lost and first > start for first, chunk in parts):
            return
        self._fitted_from, self._stamp = begins, float(parts[-1][1].times[stop - 1 - parts[-1][0]])
        allowance = _FIT if self._location else _FIRST_FIT
        self._fit.start(partial(self._fitted, parts, start, stop, good), self._windows + allowance)

    def _fitted(self, parts: list[tuple[int, Chunk]], start: int, stop: int, good: Bools) -> Location | OpmliveError:
        data = np.concatenate([chunk.data[max(start - first, 0) : stop - first] for first, chunk in parts])
        return self._tracker.update(self._search.fields(data), good)

    def _take(self, outcome: Location | OpmliveError) -> None:
        if isinstance(outcome, OpmliveError):
            self._failures += 1
            if self._failures == _PATIENCE:
                self._problem = f"The head is not being followed. {outcome}"
                self._report("head_lost", self._problem, "warning")
            return
        before, was_lost = self._location, self._problem is not None
        self._location, self._failures, self._problem = outcome, 0, None
        facts = {"helmet_to_head": outcome.to_head.round(7).tolist(), "sample_time": self._stamp}
        if before is None or was_lost:
            message = f"The coils place the head to within {outcome.fit.uncertainty * 1e3:.1f} mm."
            self._report("head_located", message, uncertainty=round(outcome.fit.uncertainty, 5), **facts)
        if outcome.warning and (before is None or outcome.unused != before.unused):
            self._report("coil_left_out", outcome.warning, "warning", coils=outcome.unused)
        if self._reference is not None:
            moved = distance_between(outcome.to_head, self._reference)
            if moved < max(self._distance, np.hypot(outcome.fit.scatter, self._reference_scatter)):
                return
            message = f"The head has moved by {moved * 1e3:.0f} mm in the helmet."
            self._report("head_moved", message, "warning", distance=round(moved, 5), **facts)
        self._reference, self._reference_scatter = outcome.to_head, outcome.fit.scatter

    def _is_outdated(self, location: Location) -> bool:
        """Half of the distance that is warned of, so that the last of a slow slip is made up for too."""
        if self._in_use is None:
            return True
        return distance_between(location.to_head, self._in_use) > max(self._distance / 2, location.fit.scatter)


def _remade(priors: Priors, to_head: Floats) -> Priors | OpmliveError:
    try:
        return moved_priors(priors, to_head)
    except OpmliveError as error:
        return error
