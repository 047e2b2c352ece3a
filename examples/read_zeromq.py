"""Region currents with nothing but ZeroMQ: python read_zeromq.py SESSION_NAME"""

import json
import struct
import sys
import zlib

import zmq

port = 20000 + 5 * (zlib.crc32(sys.argv[1].encode()) % 2400)  # unless the session sets zeromq.port
with zmq.Context() as context, context.socket(zmq.SUB) as socket:
    socket.connect(f"tcp://127.0.0.1:{port}")
    socket.subscribe(b"roi")
    expected = None
    for _ in range(20):
        if not socket.poll(10_000):
            sys.exit("Nothing came. Start the session with `opmlive run` or `opmlive demo`.")
        _, text, stamps, values = socket.recv_multipart()[:4]
        header = json.loads(text)
        if expected not in (None, header["seq"]):
            print(f"{header['seq'] - expected} messages were lost")
        expected = header["seq"] + 1
        times = struct.unpack(f"<{header['samples']}d", stamps)
        *_, last = struct.iter_unpack(f"<{len(header['channels'])}f", values)
        print(f"{times[-1]:.3f} s  {header['channels'][0]} = {last[0] * 1e9:+.2f} nAm")
