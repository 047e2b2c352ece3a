"""Looking after the sensors: hands in the helmet, zeroing, and the wiring check on live data."""

import pickle
import threading
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from pylsl import local_clock

from opmlive.core.arrays import Floats
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import Event
from opmlive.driver import Driver
from opmlive.geometry.array import Array
from opmlive.service.live import LiveSession
from opmlive.service.wiring import reason_of
from opmlive.service.workers import ask_worker

_QUICK_CHECK = 3.0  # s of data
_MOST_CHECKED = 20_000_000  # values, which bounds the memory that a check takes
_GRACE = 10.0  # s beyond a check's own length in which its samples must have come


class Tending:
    """`zero`, `check` and `hands_out` take long. Call them from one thread at a time."""

    def __init__(self, live: LiveSession) -> None:
        self._live = live
        self._hands: dict[str, Any] | None = None
        self._zeroing: dict[str, Any] | None = None
        self._zeroing_since = 0.0
        self._checking = False
        self._checked: tuple[Array, float, dict[str, Any]] | None = None

    def hands_in(self) -> None:
        """The data count as bad from now on, and neither learning nor the health check sees them."""
        if self._hands and self._hands["stage"] != "inside":
            raise OpmliveError(f"The sensors are still {self._hands['stage']}. Wait for that to end.")
        if self._hands:
            return
        self._hands = {"since": local_clock(), "stage": "inside", "moved": []}
        sample_time = self._live.hold(True)
        self._live.report("hands", "Hands are in the helmet: the data are bad.", inside=True, sample_time=sample_time)

    def note_changes(self, changes: Iterable[dict[str, Any]]) -> None:
        """Remember which sensors the hands have put somewhere."""
        if self._hands:
            sensor_in = {slot: sensor for sensor, slot in self._live.wiring.array.slots.items()}
            moved = [*self._hands["moved"], *(sensor_in.get(change["to"]) for change in changes)]
            self._hands["moved"] = [sensor for sensor in dict.fromkeys(moved) if sensor in sensor_in.values()]

    def hands_out(self, zero: bool, check: bool) -> dict[str, Any]:
        """A failure to zero or check becomes a note: the state must end either way."""
        live, hands = self._live, self._hands
        if hands is None:
            raise OpmliveError("No hands are in the helmet. Say so first, with `hands in`.")
        has_device = live.role != "process"
        outcome: dict[str, Any] = {"inside": False, "moved": hands["moved"], "zeroed": False, "check": None}
        notes = []
        try:
            if zero and has_device:  # still within the span that is marked bad, so a run may be under way
                hands["stage"] = "zeroing"
                try:
                    self._zero()
                    outcome["zeroed"] = True
                except Exception as error:
                    notes.append(f"The sensors were not zeroed: {reason_of(error)}")
            live.report("hands", "The hands are out of the helmet.", inside=False, sample_time=live.hold(False))
            if check and has_device:
                hands["stage"] = "checking"
                try:
                    outcome["check"] = self.check(_QUICK_CHECK)
                    notes += _doubts(outcome["check"], hands["moved"])
                except Exception as error:
                    notes.append(f"The wiring was not checked: {reason_of(error)}")
        finally:
            self._hands = None
        for note in notes:
            live.report("note", note, "warning")
        return outcome | {"notes": notes}

    def require_not_zeroing(self) -> None:
        if self._zeroing:
            raise OpmliveError("The sensors are being zeroed. Wait for that to end.")

    def zero(self) -> None:
        live = self._live
        if live.is_recording:
            raise OpmliveError("Zeroing interrupts the data, and a run is being recorded. Stop it first.")
        live.hold(True)
        try:
            self._zero()
        finally:
            live.hold(self._hands is not None)

    def _zero(self) -> None:
        self._zeroing_since, self._zeroing = time.monotonic(), {"message": "Zeroing.", "progress": None}
        try:
            self._live.acquisition.driver.zero()
        finally:
            self._zeroing = None
        self._live.report("zeroed", "The sensors were zeroed.")

    def follow_device(self, event: Event) -> None:
        """A sink for events: what the driver says while it zeroes is the progress."""
        zeroing = self._zeroing
        if zeroing and event["kind"] == "device":
            zeroing.update(message=event["message"], progress=event.get("progress", zeroing["progress"]))

    def check(self, seconds: float) -> dict[str, Any]:
        """The wiring check on the samples that come next."""
        live, wiring = self._live, self._live.wiring
        if self._hands and self._hands["stage"] == "inside":
            raise OpmliveError("Hands are in the helmet. The check follows by itself on `hands out`.")
        self._checking = True
        try:
            wanted = min(round(seconds * wiring.source.sfreq), _MOST_CHECKED // len(wiring.source.channels))
            samples = self._listen(wiring.array, wanted)
            basis = wiring.setup.geometry.basis if wiring.chain else None  # only a chain has needed it so far
            job = wiring.array, basis, samples, wiring.setup.tables.health.saturation
            result = ask_worker("opmlive.service.check_worker", pickle.dumps(job), live.stopping)
        finally:
            self._checking = False
        self._checked = wiring.array, local_clock(), result
        faulty = [channel["name"] for channel in result["channels"] if channel["fault"]]
        words = {"ok": "found no fault", "faults": f"doubts {listing(faulty)}"}.get(result["verdict"], "is undecided")
        live.report("checked", f"The wiring check {words}.", "warning" if faulty else "info", verdict=result["verdict"])
        return result

    def _listen(self, array: Array, wanted: int) -> Floats:
        """So many samples of all the source's channels, without a gap."""
        live, stretch = self._live, _Stretch(wanted)
        deadline = time.monotonic() + wanted / array.source.sfreq + _GRACE
        live.loop.between_reads(lambda: live.loop.listeners.append(stretch.add))
        try:
            while not stretch.is_whole.wait(0.1):
                if time.monotonic() > deadline or live.stopping.is_set():
                    raise OpmliveError("The source gave too few samples without a gap to check. See `status`.")
        finally:
            live.loop.between_reads(lambda: live.loop.listeners.remove(stretch.add))
        if live.wiring.array is not array:
            raise OpmliveError("The array changed during the check. Check again.")
        return np.concatenate(stretch.parts)[:wanted]

    def last_check(self) -> dict[str, Any]:
        if self._checked is None or self._checked[0] is not self._live.wiring.array:
            raise OpmliveError("This array's wiring has not been checked. Run `check` first.")
        return self._checked[2]

    def status(self) -> dict[str, Any]:
        zeroing, checked, summary = self._zeroing, self._checked, None
        if checked and checked[0] is self._live.wiring.array:
            _, checked_at, result = checked
            summary = {
                "time": checked_at,
                "verdict": result["verdict"],
                "faults": sum(bool(channel["fault"]) for channel in result["channels"]),
                "correctable": any(result["corrections"].values()),
            }
        return {
            "hands": self._hands,
            "can_zero": type(self._live.acquisition.driver).zero is not Driver.zero,
            "zeroing": zeroing | {"seconds": time.monotonic() - self._zeroing_since} if zeroing else None,
            "checking": self._checking,
            "check": summary,
        }


class _Stretch:
    """Collects samples, and begins again after a gap."""

    def __init__(self, wanted: int) -> None:
        self.parts: list[Floats] = []
        self.is_whole = threading.Event()
        self._wanted, self._count = wanted, 0

    def add(self, chunk: Chunk) -> None:
        if self._count >= self._wanted:
            return
        if chunk.lost:
            self.parts, self._count = [], 0
        self.parts.append(chunk.data)
        self._count += len(chunk)
        if self._count >= self._wanted:
            self.is_whole.set()


def _doubts(check: dict[str, Any], moved: list[str]) -> list[str]:
    faulty = dict.fromkeys(c["sensor"] for c in check["channels"] if c["fault"] and c["sensor"] in moved)
    if faulty:
        return [f"Look at {listing(faulty)} again: the wiring check finds a fault there since the move."]
    if moved and check["verdict"] == "undecided":
        return [f"The wiring check could not tell whether all is well with {listing(moved)}."]
    return []
