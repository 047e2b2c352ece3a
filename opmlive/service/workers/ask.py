"""Slow questions go to a process of their own, which cannot take the interpreter from the sample path."""

import json
import subprocess
import threading
import time
from contextlib import suppress
from typing import Any

from opmlive.core.errors import OpmliveError
from opmlive.core.processes import ChildProcess

_PATIENCE = 120.0  # s


def ask_worker(module: str, job: bytes, stopping: threading.Event) -> dict[str, Any]:
    """Give `job` to `python -m module`, and return the JSON that it prints. The worker ends with the service."""
    deadline = time.monotonic() + _PATIENCE
    with ChildProcess(module, stderr=subprocess.PIPE) as process:
        answered = threading.Event()

        def end_if_unwanted() -> None:
            while not answered.wait(0.2):
                if stopping.is_set() or time.monotonic() > deadline:
                    process.kill()

        threading.Thread(target=end_if_unwanted, name="worker's keeper", daemon=True).start()
        try:
            output, complaints = process.communicate(job)
        finally:
            answered.set()
    reply: dict[str, Any] = {}
    with suppress(ValueError):
        reply = json.loads(output)
    if "error" in reply:
        raise OpmliveError(reply["error"])
    if reply:
        return reply
    if stopping.is_set():
        raise OpmliveError("The service is stopping.")
    if time.monotonic() > deadline:
        raise OpmliveError(f"There was no answer within {_PATIENCE:g} s. Try again when the machine is less busy.")
    last_words = complaints.decode(errors="replace").strip().splitlines()[-1:]
    raise OpmliveError(f"{module} failed: {''.join(last_words) or process.returncode}")
