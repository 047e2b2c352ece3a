"""The dashboard's process. Its settings come as one line of JSON on standard input."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

from opmlive.core.priority import give_way


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    give_way()
    from opmlive.dashboard.monitor import Monitor
    from opmlive.dashboard.server import Server
    from opmlive.transport import lsl
    from opmlive.transport.endpoints import Endpoints

    settings = json.loads(sys.stdin.readline())
    lsl.configure(settings["scope"])
    host, port, keys = settings["zeromq"]
    endpoints = Endpoints(host, port, keys and Path(keys))
    session = settings["session"] and Path(settings["session"])
    monitor = Monitor(
        settings["name"], endpoints, settings["bands"], session, settings["reject"], settings["has_markers"]
    )
    try:
        server = Server((settings["host"], settings["port"]), settings["token"], monitor)
    except OSError as error:
        print(f"Port {settings['port']} cannot be opened ({error.strerror}). Set dashboard.port.", flush=True)
    else:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        print("ready", flush=True)
        sys.stdin.read()
    os._exit(0)  # it holds nothing worth closing, and liblsl's threads would make it linger


if __name__ == "__main__":
    main()
