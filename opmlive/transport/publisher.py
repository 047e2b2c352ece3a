"""Currents and events on a ZeroMQ PUB socket. docs/streams.md defines the messages."""

import json
import threading
import uuid

import numpy as np
import zmq

from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.events import Event
from opmlive.transport.endpoints import Endpoints, Port

VERSION = 1


class Publisher:
    """Never waits: a subscriber that is 10,000 messages behind loses the next ones, and sees that in `seq`."""

    def __init__(self, context: zmq.Context, endpoints: Endpoints, port: Port) -> None:
        # XPUB is PUB that tells who subscribes, so nothing is encoded for nobody.
        self._socket = context.socket(zmq.XPUB)
        self._socket.sndhwm, self._socket.linger, self._socket.maxmsgsize = 10_000, 500, 1024
        endpoints.bind(self._socket, port)
        self._lock = threading.Lock()
        self._start = uuid.uuid4().hex[:12]
        self._topics: set[bytes] = set()
        self._seq = self._sample = self._event_seq = 0
        self.has_subscribers = False

    def describe(self, info: SourceInfo) -> None:
        """Say what the currents' channels are."""
        fixed = {
            "version": VERSION,
            "start": self._start,
            "sfreq": info.sfreq,
            "channels": info.names,
            "triggers": len(info.columns("stim")),
        }
        self._header = json.dumps(fixed)[:-1].encode() + b', "seq": %d, "sample": %d, "samples": %d}'

    def poll(self) -> None:
        """Take note of subscriptions that came and went."""
        with self._lock:
            while self._socket.get(zmq.EVENTS) & zmq.POLLIN:
                message = self._socket.recv()
                if b"roi".startswith(message[1:]):
                    (self._topics.add if message[:1] == b"\x01" else self._topics.discard)(message[1:])
        self.has_subscribers = bool(self._topics)

    def send(self, chunk: Chunk) -> None:
        self._sample += chunk.lost
        header = self._header % (self._seq, self._sample, len(chunk))
        data = np.ascontiguousarray(chunk.data, "<f4")
        with self._lock:
            self._socket.send_multipart([b"roi", header, chunk.times.astype("<f8").data, data.data])
        self._seq += 1
        self._sample += len(chunk)

    def send_event(self, event: Event) -> None:
        with self._lock:
            message = {"version": VERSION, "start": self._start, "seq": self._event_seq, **event}
            self._socket.send_multipart([b"event", json.dumps(message).encode()])
            self._event_seq += 1

    def close(self) -> None:
        with self._lock:
            self._socket.close()
