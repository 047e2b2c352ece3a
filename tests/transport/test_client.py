"""The client against a publisher and an outlet that the test feeds by hand."""

import contextlib
import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from live_tools import unique_name, until

from opmlive.client import connect
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.stream import Stream
from opmlive.transport.endpoints import Endpoints, Port
from opmlive.transport.lsl import Outlet
from opmlive.transport.publisher import Publisher

NAMES = ["top 10% motor", '"%d" {hörrinde}']
INFO = SourceInfo((*(Channel(name, "misc", "Am") for name in NAMES), Channel("STI", "stim", "")), 1000.0)


@contextlib.contextmanager
def connected(transport, stream):
    """A client that has read one chunk, and a function that sends it samples by their numbers."""
    name = unique_name()
    with zmq.Context() as context, contextlib.closing(Publisher(context, Endpoints.of(name), Port.DATA)) as publisher:
        publisher.describe(INFO, stream)
        outlet = Outlet(f"{name}-{stream}", Stream(INFO))

        def send(start, stop, lost=0):
            numbers = np.arange(start, stop)
            chunk = Chunk(np.tile(numbers[:, None], 3), 100 + numbers / 1000, lost)
            publisher.send(chunk, stream)
            outlet.push(chunk.data, chunk.times)

        with ThreadPoolExecutor(1) as pool:
            connecting = pool.submit(connect, name, transport, stream=stream)
            until(lambda: publisher.poll() or publisher.wants(stream) or outlet.has_consumers())
            assert not publisher.wants("bands" if stream == "roi" else "roi")
            send(0, 1)
        with connecting.result() as client:
            client.read()
            yield client, send


@pytest.mark.parametrize(("transport", "stream"), [("zeromq", "roi"), ("zeromq", "bands"), ("lsl", "bands")])
def test_any_names_come_through_and_chunks_end_at_gaps(transport, stream):
    with connected(transport, stream) as (client, send):
        assert (client.channels, client.regions, client.triggers) == (NAMES, NAMES, ["STI"])
        for start, lost in ((1, 0), (11, 0), (26, 5)):
            send(start, start + 10, lost)
        chunks = []
        while sum(len(chunk.times) for chunk in chunks) < 30:
            chunks.append(client.read(30))
    assert np.concatenate([chunk.data[:, 1] for chunk in chunks]).tolist() == [*range(1, 21), *range(26, 36)]
    assert [(chunk.triggers[0, 0], chunk.lost) for chunk in chunks if chunk.lost] == [(26, 5)]


def test_a_slow_reader_catches_up_at_once_and_is_told(caplog):
    with connected("zeromq", "roi") as (client, send), caplog.at_level(logging.WARNING, "opmlive.client"):
        for start in range(1, 6001, 100):
            send(start, start + 100)
        lengths = []
        until(lambda: lengths.append(len(client.read(30).times)) or sum(lengths) == 6000)
    assert len(lengths) < 6
    assert caplog.text.count("s behind") == 1
