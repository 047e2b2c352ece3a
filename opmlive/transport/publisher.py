"""Currents, bands and events on a ZeroMQ PUB socket. docs/streams.md defines the messages."""

import json
import threading
import uuid
from base64 import b64encode
from dataclasses import dataclass

import numpy as np
import zmq

from opmlive.chain.outputs import OUTPUTS
from opmlive.core.chunk import Chunk, SourceInfo
from opmlive.core.events import Event
from opmlive.transport.endpoints import Endpoints, Port

VERSION = 1


@dataclass
class _Topic:
    frame: bytes
    fixed: bytes = b""  # the header's keys that stay the same, without the closing brace
    seq: int = 0
    sample: int = 0
    wanted: bool = False


class Publisher:
    """Never waits: a subscriber that is 10,000 messages behind loses the next ones, and sees that in `seq`."""

    def __init__(self, context: zmq.Context, endpoints: Endpoints, port: Port) -> None:
        # XPUB is PUB that tells who subscribes, so nothing is encoded for nobody.
        self._socket = context.socket(zmq.XPUB)
        self._socket.sndhwm, self._socket.linger, self._socket.maxmsgsize = 10_000, 500, 1024
        endpoints.bind(self._socket, port)
        self._lock = threading.Lock()
        self._start = uuid.uuid4().hex[:12]
        self._topics = {name: _Topic(name.encode()) for name, output in OUTPUTS.items() if output.quick}
        self._prefixes: set[bytes] = set()  # of those topics, that somebody has subscribed to
        self._event_seq = 0

    def wants(self, topic: str) -> bool:
        """Whether anybody subscribed to the topic, as of the last `poll`."""
        return self._topics[topic].wanted

    def describe(self, info: SourceInfo, topic: str = "roi") -> None:
        """Say what a topic's channels are."""
        fixed = {
            "version": VERSION,
            "start": self._start,
            "sfreq": info.sfreq,
            "channels": info.names,
            "triggers": len(info.columns("stim")),
            "trigger_units": [info.channels[column].unit for column in info.columns("stim")],
        }
        self._topics[topic].fixed = json.dumps(fixed).removesuffix("}").encode()

    def poll(self) -> None:
        """Take note of subscriptions that came and went."""
        with self._lock:
            while self._socket.get(zmq.EVENTS) & zmq.POLLIN:
                message = self._socket.recv()
                subscribed, prefix = message[:1] == b"\x01", message[1:]
                if not subscribed:
                    self._prefixes.discard(prefix)
                elif any(topic.frame.startswith(prefix) for topic in self._topics.values()):
                    self._prefixes.add(prefix)
                for topic in self._topics.values():
                    topic.wanted = topic.frame.startswith(tuple(self._prefixes))

    def send(self, chunk: Chunk, topic: str = "roi") -> None:
        state, samples = self._topics[topic], len(chunk.times)
        state.sample += chunk.lost
        header = state.fixed + b', "seq": %d, "sample": %d, "samples": %d' % (state.seq, state.sample, samples)
        if chunk.quality is not None:  # in the header, since a reader of version 1 may count on four frames
            header += b', "quality": "%s"' % b64encode(np.ascontiguousarray(chunk.quality, "<f4").data)
        data = np.ascontiguousarray(chunk.data, "<f4")
        with self._lock:
            self._socket.send_multipart([state.frame, header + b"}", chunk.times.astype("<f8").data, data.data])
        state.seq += 1
        state.sample += samples

    def send_event(self, event: Event) -> None:
        with self._lock:
            message = {"version": VERSION, "start": self._start, "seq": self._event_seq, **event}
            self._socket.send_multipart([b"event", json.dumps(message).encode()])
            self._event_seq += 1

    def close(self) -> None:
        with self._lock:
            self._socket.close()
