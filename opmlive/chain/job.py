"""Background work whose result takes effect at a fixed sample, so that live output equals `apply`'s."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

import numpy as np

from opmlive.core.events import Report

Result = TypeVar("Result")
Submit = Callable[[Callable[[], Any]], Future[Any]]


def at_once(work: Callable[[], Any]) -> Future[Any]:
    """The `Submit` of a chain that runs on a file."""
    future: Future[Any] = Future()
    try:
        future.set_result(work())
    except np.linalg.LinAlgError as error:  # survived offline as it is live
        future.set_exception(error)
    return future


class Job(Generic[Result]):
    """One piece of work at a time. Time is whatever its owner counts: samples, windows or seconds of data.

    `failure` is reported, with the error in place of its ``{}``, for the first of several failures in a row.
    """

    def __init__(self, submit: Submit, report: Report, failure: str) -> None:
        self._submit, self._report, self._failure = submit, report, failure
        self._future: Future[Result | None] | None = None
        self.due: int | None = None  # None while no work is under way
        self.failures = 0  # in a row

    def start(self, work: Callable[[], Result | None], due: int) -> None:
        self._future, self.due = self._submit(work), due

    def cancel(self) -> None:
        """The result of the work under way will never be used."""
        if self._future:
            self._future.cancel()
        self._future = self.due = None

    def take(self, now: int) -> Result | None:
        """The result, once, if it is due. Work that is late is never waited for."""
        future = self._future
        if future is None or self.due is None or now < self.due or not future.done():
            return None
        self._future = self.due = None
        error = future.exception()
        if error and not self.failures:
            self._report("processing_failed", self._failure.format(error), "error")
        self.failures = self.failures + 1 if error else 0
        return None if error else future.result()
