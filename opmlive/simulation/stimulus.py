"""Lets a simulated participant follow a real stimulus program."""

import threading
from collections import deque

from opmlive.core.events import ignore_event
from opmlive.simulation.schedule import GivenCues
from opmlive.transport.markers import follow_markers

_SIDES = {"left": -1, "right": 1}


class CueListener:
    """Takes the markers "left" and "right" of the LSL stream `name` for cues, from when they arrive."""

    def __init__(self, name: str) -> None:
        self.cues, self._name = GivenCues(), name
        self._heard: deque[int] = deque()
        self._closing = threading.Event()

    def start(self) -> None:
        arguments = self._name, ignore_event, self._closing, self._hear
        threading.Thread(target=follow_markers, args=arguments, name="cues", daemon=True).start()

    def _hear(self, stream: str, texts: list[str], time: float) -> None:
        if side := _SIDES.get(texts[0].strip().lower()):
            self._heard.append(side)

    def pass_on(self, time: float) -> None:
        """Call before each block, with its first sample's time in s."""
        while self._heard:
            self.cues.give(time, self._heard.popleft())

    def close(self) -> None:
        self._closing.set()
