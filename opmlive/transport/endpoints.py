"""Where a session's sockets are, and who may connect to them."""

import ipaddress
import zlib
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Self

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from opmlive.core.errors import OpmliveError, reading


class Port(IntEnum):
    """Offsets from a session's first port."""

    DATA = 0  # currents and events, from `run` or `process`
    CONTROL = 1  # of `run` or `acquire`
    PROCESS_CONTROL = 2  # of `run` or `process`
    ACQUIRE_EVENTS = 3
    DASHBOARD = 4


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Endpoints:
    host: str
    first_port: int
    keys: Path | None = None  # a folder that `opmlive keys` wrote

    @classmethod
    def of(cls, name: str, host: str = "127.0.0.1", port: int | None = None, keys: Path | None = None) -> Self:
        """Ports follow from the name, so clients need no registry and find a restarted service again."""
        first = port or 20000 + len(Port) * (zlib.crc32(name.encode()) % 2400)
        return cls("127.0.0.1" if host == "localhost" else host, first, keys)

    def address(self, port: Port) -> str:
        return f"tcp://{self.host}:{self.first_port + port}"

    def _certificate(self, name: str) -> tuple[bytes, bytes | None]:
        assert self.keys
        with reading(self.keys / name, "a CURVE key made by `opmlive keys`"):
            return zmq.auth.load_certificate(self.keys / name)

    def guard(self, context: zmq.Context) -> ThreadAuthenticator | None:
        """Start admitting only the clients whose public keys are in `clients/`, if there are keys."""
        if self.keys is None:
            if not is_loopback(self.host):
                raise OpmliveError(
                    f"zeromq.host: {self.host} is open to the network, which needs CURVE keys. "
                    "Run `opmlive keys FOLDER` and set zeromq.keys to that folder."
                )
            return None
        self._certificate("server.key_secret")
        if not any((self.keys / "clients").glob("*.key")):
            raise OpmliveError(f"zeromq.keys: {self.keys / 'clients'} holds no client's key. Run `opmlive keys`.")
        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        authenticator.configure_curve(location=self.keys / "clients")
        return authenticator

    def bind(self, socket: zmq.Socket, port: Port) -> None:
        if self.keys:
            socket.curve_publickey, socket.curve_secretkey = self._certificate("server.key_secret")
            socket.curve_server = True
        try:
            socket.bind(self.address(port))
        except zmq.ZMQError as error:
            remedy = "Correct zeromq.host."
            if error.errno == zmq.EADDRINUSE:
                remedy = "If this session is already running, stop it first; if not, set another zeromq.port."
            raise OpmliveError(f"{self.address(port)} cannot be opened ({error.strerror}). {remedy}") from None

    def connect(self, socket: zmq.Socket, port: Port) -> None:
        if self.keys:
            socket.curve_publickey, socket.curve_secretkey = self._certificate("client.key_secret")
            socket.curve_serverkey = self._certificate("server.key")[0]
        socket.linger = 0
        try:
            socket.connect(self.address(port).replace("//0.0.0.0:", "//127.0.0.1:").replace("*", "127.0.0.1"))
        except zmq.ZMQError as error:
            raise OpmliveError(f"{self.host!r} is not a host to connect to ({error.strerror}). Correct it.") from None


def make_keys(folder: Path) -> None:
    """A server's and one client's key pair, with that client admitted."""
    if any(folder.glob("*.key*")):
        raise OpmliveError(f"{folder} already holds keys, which are never overwritten. Name an empty folder.")
    (folder / "clients").mkdir(parents=True, exist_ok=True)
    for name in ("server", "client"):
        (folder / f"{name}.key_secret").touch(mode=0o600)
        zmq.auth.create_certificates(folder, name)
    (folder / "client.key").replace(folder / "clients" / "client.key")
