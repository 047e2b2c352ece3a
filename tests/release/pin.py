"""Write v1/ with the released opmlive. The files never change afterwards.

With commit c115a0c installed and LSLAPICFG set, run `python -m release.pin` in tests/.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import mne
import numpy as np
import pylsl
import zmq
from release import surface

from opmlive.geometry.template import builtin_helmet
from opmlive.placement.methods import spread
from opmlive.session import load_session

FOLDER = Path(__file__).with_name("v1")
WORK = Path("/tmp/visit")  # a neutral name, because recordings and replies hold paths


def opmlive(*words):
    return subprocess.check_output([sys.executable, "-m", "opmlive", *words], cwd=WORK, text=True)


def store(name, value):
    text = json.dumps(value, separators=(",", ":")).replace(os.environ["LSLAPICFG"], "lsl_api.cfg")
    (FOLDER / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def write_tables():
    full = builtin_helmet()
    helmet = full.take(spread(full.positions, [], range(144), 24))
    rows = np.c_[helmet.positions, helmet.orientations].round(5).tolist()
    lines = ["\t".join([f"S{number:02}", *map(str, row)]) for number, row in enumerate(rows, 1)]
    (FOLDER / "helmet.tsv").write_text("\n".join(["name\tPx\tPy\tPz\tOx\tOy\tOz", *lines, ""]))
    pairs = [f"{sensor}\tS{number:02}" for number, sensor in enumerate("ABCDEFGHIJKLMN", 1)]
    (FOLDER / "map.tsv").write_text("\n".join(["sensor\tslot", *pairs, ""]))
    (FOLDER / "to_head.txt").write_text("1 0 0 0\n0 1 0 0.001\n0 0 1 0.002\n0 0 0 1\n")


def record():
    service = subprocess.Popen([sys.executable, "-m", "opmlive", "run", surface.SESSION], cwd=WORK)
    context = zmq.Context()
    listener, control = context.socket(zmq.SUB), context.socket(zmq.REQ)
    listener.subscribe(b"")
    listener.connect("tcp://127.0.0.1:19310")
    control.connect("tcp://127.0.0.1:19311")
    messages = [listener.recv_multipart() for _ in range(150)]
    streams = {}
    for name in ("raw", "clean", "field", "roi"):
        info = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"pinned-{name}")[0]).info()
        description = info.as_xml().partition("<desc>")[2].partition("</desc>")[0]
        streams[name] = {
            "type": info.type(),
            "desc": "<desc>" + "".join(map(str.strip, description.split("\n"))) + "</desc>",
        }
    replies = []
    for request in surface.REQUESTS:
        control.send_json(request)
        replies.append({"request": request, "reply": control.recv_json()})
        time.sleep(1)
    while (event := listener.recv_multipart())[0] != b"event":
        continue
    service.terminate()
    service.wait()
    currents = [message for message in messages if message[0] == b"roi"][-3:]
    store(
        "zeromq", {"roi": [[frame.hex() for frame in message] for message in currents], "event": json.loads(event[1])}
    )
    store("control", replies)
    store("streams", streams)
    shutil.copy(min((WORK / "runs").glob("*.xdf"), key=lambda path: path.stat().st_mtime), FOLDER / "run.xdf")


if __name__ == "__main__":
    write_tables()
    shutil.rmtree(WORK, ignore_errors=True)
    shutil.copytree(FOLDER, WORK)
    opmlive("train", surface.SESSION, "--out", str(FOLDER / "model.npz"), "--overwrite")
    record()
    shutil.copytree(FOLDER, WORK, dirs_exist_ok=True)
    store("commands", {name: json.loads(opmlive(*words, "--json")) for name, words in surface.COMMANDS.items()})
    opmlive("apply", surface.SESSION, "run.xdf", "--out", "out")
    outputs = {name: mne.io.read_raw_fif(WORK / "out" / f"{name}_raw.fif") for name in ("roi", "clean", "field")}
    np.savez_compressed(
        FOLDER / "applied.npz", **{name: raw.get_data()[:, ::10].astype("f4") for name, raw in outputs.items()}
    )
    sessions = {path.name: load_session(path) for path in sorted(WORK.glob("*.toml"))}
    text = json.dumps(
        {
            name: {**s.tables.model_dump(mode="json"), "source": s.source.model_dump(mode="json")}
            for name, s in sessions.items()
        }
    )
    store("sessions", json.loads(text.replace(f"{WORK}/", "")))
    store("command_line", surface.command_line())
    store("python", surface.python_names())
