"""The service's end of the pipes to the process in which FieldLine's SDK runs."""

import contextlib
import os
import pickle
import sys
import threading
from concurrent.futures import Future
from itertools import count
from typing import Any

from opmlive.driver import ChildProcess, OpmliveError, SourceLost

from . import fieldline_host


class SdkLink:
    """One thread must keep calling `receive`, which also completes the others' calls."""

    def __init__(self) -> None:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, [fieldline_host.STAND_INS, *sys.path])),
            "PYTHONWARNINGS": "ignore:resource_tracker",  # it frees the SDK's buffers, and would call that a leak
            "OPENBLAS_NUM_THREADS": "1",
        }
        self._process = ChildProcess(fieldline_host.__name__, env=environment)
        assert self._process.stdin and self._process.stdout
        self._calls, self._messages = self._process.stdin, self._process.stdout
        self._numbers, self._sending = count(), threading.Lock()
        self._waiting: dict[int, Future[Any]] = {}

    def call(self, name: str, *arguments: Any) -> Future[Any]:
        """The future fails with OSError if the SDK does, and with OpmliveError if the user can mend it."""
        future: Future[Any] = Future()
        with self._sending:
            number = next(self._numbers)
            self._waiting[number] = future
            try:
                pickle.dump((number, name, arguments), self._calls)
                self._calls.flush()
            except (OSError, ValueError):
                future.set_exception(OSError("the SDK's process has ended"))
        return future

    def receive(self) -> tuple[Any, ...]:
        """The host's next message. Once it has started, one comes at least ten times a second."""
        try:
            message: tuple[Any, ...] = pickle.load(self._messages)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError) as error:
            raise SourceLost("The process of FieldLine's SDK has ended.") from error
        if message[0] == "result":
            self._waiting.pop(message[1]).set_result(message[2])
        elif message[0] == "error":
            _, number, is_ours, text = message
            self._waiting.pop(number).set_exception(OpmliveError(text) if is_ours else OSError(text))
        return message

    def close(self) -> None:
        self._process.end()
        for pipe in (self._calls, self._messages):
            with contextlib.suppress(OSError):
                pipe.close()
