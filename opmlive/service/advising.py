"""Advice for a running session, from the noise that it has now or from the runs that it has recorded."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pylsl import local_clock

from opmlive.advisor.request import Request
from opmlive.core.errors import OpmliveError
from opmlive.service.live import LiveSession
from opmlive.service.workers import ask_worker
from opmlive.transport.control import request


class Advising:
    def __init__(self, live: LiveSession) -> None:
        self._live = live
        self._last: tuple[dict[str, str], dict[str, Any]] | None = None  # the array that was advised on, and the advice

    def advise(self, runs: int, question: Mapping[str, Any]) -> dict[str, Any]:
        """`question` has fields of `Request`. `runs` is how many of the latest runs to look for a response in."""
        live = self._live
        chain, session = live.chain, live.wiring.setup.session
        files = self._latest_files(runs)
        job = {
            "request": asdict(Request(**question, runs=files)),
            "session": session.text,
            "directory": str(session.directory),
            "has_source": live.role == "run",  # a processor's machine may lack the source's file
            "slots": chain.array.slots,
            "bad": chain.bad,
        }
        reply = ask_worker("opmlive.advisor.worker", json.dumps(job).encode(), live.stopping)
        slots = reply["advice"]["array"]
        self._last = chain.array.slots, {"time": local_clock(), "slots": slots}
        return reply | {"slots": slots, "runs": files}

    def _latest_files(self, count: int) -> tuple[str, ...]:
        if not count:
            return ()
        live = self._live
        if live.role == "process":  # the other half records
            recording = request(live.wiring.setup.session.endpoints, "status", timeout=5)["recording"]
            runs = recording["runs"] if recording else []
        else:
            runs = live.ended_runs()
        runs = [run for run in runs if run["samples"]]
        if not runs:
            raise OpmliveError("No run has ended yet on this machine. Record one, `stop` it, and ask again.")
        return tuple(run["file"] for run in runs[-count:])

    def status(self) -> dict[str, Any] | None:
        """The last advice, for as long as the array is the one that it was given for."""
        if self._last and self._last[0] == self._live.wiring.array.slots:
            return self._last[1]
        return None
