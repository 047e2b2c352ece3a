"""The control socket: one JSON object in, one out."""

import json
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import zmq

from opmlive.core.errors import OpmliveError
from opmlive.transport.endpoints import Endpoints, Port

VERSION = 1
MAX_REQUEST = 16_384  # bytes; ZeroMQ itself hangs up on whoever sends 100 times as much
_MAX_WAITING = 16

Reply = dict[str, Any]
STOPPING = {"ok": False, "error": "The service is stopping."}


class ControlServer:
    """Answers from its own thread. `handle` returns a reply, or a future of one for work that takes long."""

    def __init__(self, context: zmq.Context, endpoints: Endpoints, ports: Sequence[Port]) -> None:
        self._socket = context.socket(zmq.ROUTER)
        self._socket.maxmsgsize, self._socket.rcvhwm, self._socket.sndhwm = 100 * MAX_REQUEST, 16, 16
        self._socket.linger = 200
        for port in ports:
            endpoints.bind(self._socket, port)
        self._waiting: list[tuple[list[bytes], Future[Reply]]] = []
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def serve(self, handle: Callable[[bytes], Future[Reply]]) -> None:
        self._thread = threading.Thread(target=self._serve, args=(handle,), name="control", daemon=True)
        self._thread.start()

    def _serve(self, handle: Callable[[bytes], Future[Reply]]) -> None:
        while not self._closing.is_set():
            if self._socket.poll(20 if self._waiting else 200):
                frames = self._socket.recv_multipart()
                split = frames.index(b"") + 1 if b"" in frames[1:2] else 1  # REQ adds an empty frame, DEALER not
                if len(self._waiting) < _MAX_WAITING:
                    self._waiting.append((frames[:split], handle(b"".join(frames[split:]))))
                else:
                    self._send(frames[:split], {"ok": False, "error": "The service is busy. Try again shortly."})
            for entry in [entry for entry in self._waiting if entry[1].done()]:
                self._waiting.remove(entry)
                self._send(entry[0], STOPPING if entry[1].cancelled() else entry[1].result())

    def _send(self, envelope: list[bytes], reply: Reply) -> None:
        self._socket.send_multipart([*envelope, json.dumps({"version": VERSION, **reply}).encode()])

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join()
        self._socket.close()


class NoAnswer(OpmliveError):
    """The service has not said what became of a message."""


class NotRunning(NoAnswer):
    """Nobody listens on the control socket."""


def ask(endpoints: Endpoints, port: Port, message: dict[str, Any], timeout: float) -> Reply:
    """Send one message to one port. `service.commands.request` knows which."""
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.setsockopt(zmq.IMMEDIATE, 1)  # writable only once connected, which tells "absent" from "slow"
        endpoints.connect(socket, port)
        if not socket.poll(500, zmq.POLLOUT):
            raise NotRunning(
                f"Nothing answers on {endpoints.address(port)}. Start the session with `opmlive run`, or check "
                "its name and keys."
            )
        socket.send_json(message)
        if not socket.poll(round(timeout * 1000)):
            raise NoAnswer(f"No answer to {message['command']} within {timeout:g} s. See the service's log.")
        reply: Reply = json.loads(socket.recv())
    if not reply["ok"]:
        raise OpmliveError(reply["error"])
    return reply
