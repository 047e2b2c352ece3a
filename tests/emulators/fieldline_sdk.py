"""A stand-in for FieldLine's SDK, which passes each call to the emulated chassis. PORT is appended to this text."""

import multiprocessing
import socket
import threading
import time
from multiprocessing.connection import Connection


class FieldLineService:
    def __init__(self, ip_list, prefix=""):
        self._addresses = ip_list

    def open(self):
        self._call("open")
        print("Connected")  # the real one prints too
        for _ in self._addresses:  # a forked child per chassis inherits every socket, and outlives its parent
            multiprocessing.get_context("fork").Process(target=time.sleep, args=(120,)).start()

    def read_data(self, data_callback=None):
        self._call("read_data", data_callback=data_callback)

    def __getattr__(self, name):
        return lambda *arguments, **callbacks: self._call(name, *arguments, **callbacks)

    def _call(self, name, *arguments, **callbacks):
        line = Connection(socket.create_connection(("127.0.0.1", PORT)).detach())  # noqa: F821
        line.send((name, arguments, list(callbacks)))
        while (message := line.recv())[0] in callbacks:
            callbacks[message[0]](*message[1:])
        if message[0] == "error":
            raise message[1]
        if callbacks:
            threading.Thread(target=self._call_back, args=(line, callbacks), daemon=True).start()
        return message[1]

    def _call_back(self, line, callbacks):
        try:
            while True:
                name, *arguments = line.recv()
                callbacks[name](*arguments)
        except (EOFError, OSError):
            return
