"""HTTP for the dashboard, closed to other web sites and, beyond loopback, to whoever lacks the token."""

import hmac
import ipaddress
import json
import socket
import sys
from collections.abc import Iterable
from http import HTTPStatus
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from opmlive.core.errors import OpmliveError
from opmlive.dashboard.frames import pack
from opmlive.dashboard.monitor import Monitor
from opmlive.transport.endpoints import is_loopback

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_MAX_BODY = 4096
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Server(ThreadingHTTPServer):
    request_queue_size = 64  # a browser asks for the page's modules all at once

    def __init__(self, address: tuple[str, int], token: str | None, monitor: Monitor) -> None:
        self.host, self.token, self.monitor = address[0], token, monitor
        static = files("opmlive.dashboard") / "static"
        served = (entry for entry in static.iterdir() if entry.name.rpartition(".")[2] in _TYPES)
        self.pages = {f"/{entry.name}": entry.read_bytes() for entry in served}
        super().__init__(address, _Handler)

    def server_bind(self) -> None:
        if sys.platform == "win32":  # where SO_REUSEADDR would let this bind a port that another program listens on
            self.allow_reuse_address = False
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)
        TCPServer.server_bind(self)  # HTTPServer's would ask DNS for a name that is never used

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that hangs up is no news, and the service's log is not the place for it."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)

    def is_own_name(self, host: str) -> bool:
        """Whether a Host header means this server. A foreign name that resolves here is DNS rebinding."""
        name = host.rpartition(":")[0].lower() if ":" in host else host.lower()
        if is_loopback(self.host):
            return is_loopback(name)
        try:
            return bool(ipaddress.ip_address(name))
        except ValueError:
            return name in ("localhost", self.host.lower(), socket.gethostname().lower())


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", 30, True

    def log_message(self, format: str, *args: Any) -> None:
        """Several requests a second are not worth a log."""

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query, path = dict(parse_qsl(url.query)), "/index.html" if url.path == "/" else url.path
        if not self._admit(query.get("token")):
            return
        if path in self.server.pages:
            self._send(HTTPStatus.OK, self.server.pages[path], f"{_TYPES[path.rpartition('.')[2]]}; charset=utf-8")
        elif path == "/api/state":
            self._json(HTTPStatus.OK, self.server.monitor.state(query))
        elif path in ("/api/frames", "/api/average"):
            try:
                monitor = self.server.monitor
                frames = monitor.frames(query) if path == "/api/frames" else [monitor.average(query)]
            except OpmliveError as error:
                self._refuse(HTTPStatus.BAD_REQUEST, str(error))
            else:
                self._stream(frames)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")

    def do_POST(self) -> None:
        if not self._admit(None):
            return
        length = self.headers.get("Content-Length", "")
        if self.path != "/api/command":
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
        elif self.headers.get_content_type() != "application/json":  # which no form on another site can send
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send application/json.")
        elif not (length.isdecimal() and len(length) < 9 and int(length) <= _MAX_BODY):
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"Send at most {_MAX_BODY} bytes, with their length.")
        else:
            try:
                self._json(HTTPStatus.OK, self.server.monitor.command(json.loads(self.rfile.read(int(length)))))
            except (ValueError, RecursionError):
                self._refuse(HTTPStatus.BAD_REQUEST, "The request is not JSON.")
            except OpmliveError as error:
                self._refuse(HTTPStatus.BAD_REQUEST, str(error))

    def _admit(self, token: str | None) -> bool:
        host, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        cookie = SimpleCookie(self.headers.get("Cookie", "")).get(self._cookie)
        token = token or (cookie.value if cookie else "")
        if not self.server.is_own_name(host) or origin not in (None, f"http://{host}"):
            self._refuse(HTTPStatus.FORBIDDEN, "Open the dashboard by the address that opmlive printed.")
        elif self.server.token and not hmac.compare_digest(token.encode(), self.server.token.encode()):
            self._refuse(HTTPStatus.UNAUTHORIZED, "Add ?token= and the session's dashboard.token to the address.")
        else:
            return True
        return False

    @property
    def _cookie(self) -> str:
        return f"opmlive{self.server.server_address[1]}"

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self.close_connection = True
        self._json(status, {"ok": False, "error": reason})

    def _json(self, status: HTTPStatus, value: dict[str, Any]) -> None:
        self._send(status, json.dumps(value, separators=(",", ":")).encode(), "application/json; charset=utf-8")

    def _stream(self, frames: Iterable[dict[str, Any]]) -> None:
        """Until the frames end or the browser hangs up."""
        self.close_connection = True
        self._begin(HTTPStatus.OK, {"Content-Type": "application/octet-stream"})
        for frame in frames:
            self.wfile.write(pack(frame))

    def _send(self, status: HTTPStatus, body: bytes, content_type: str) -> None:
        self._begin(status, {"Content-Type": content_type, "Content-Length": str(len(body))})
        self.wfile.write(body)

    def _begin(self, status: HTTPStatus, headers: dict[str, str]) -> None:
        self.send_response(status)
        headers = {**_HEADERS, **headers}
        if self.server.token and status == HTTPStatus.OK:
            headers["Set-Cookie"] = f"{self._cookie}={self.server.token}; HttpOnly; SameSite=Strict; Path=/"
        if self.close_connection:
            headers["Connection"] = "close"
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
