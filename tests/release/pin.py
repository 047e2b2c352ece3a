"""Write a release's files with that release installed. They never change afterwards.

v1/ is from commit c115a0c (0.1.0), and v2/ from 8daac3e (0.2.0). For the next one, copy the last folder's sessions and
tables into a new folder, and add the new keys there and the new commands in surface.py. Then, with LSLAPICFG set, run
`python -m release.pin v3` in tests/.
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

from opmlive.session.schema import load_session

FOLDER = Path(__file__).with_name(sys.argv[1])
WORK = Path("/tmp/visit")  # a neutral name, because recordings and replies hold paths


def opmlive(*words):
    return subprocess.check_output([sys.executable, "-m", "opmlive", *words], cwd=WORK, text=True)


def store(name, value):
    text = json.dumps(value, separators=(",", ":")).replace(os.environ["LSLAPICFG"], "lsl_api.cfg")
    (FOLDER / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def record_a_run(ask, stimuli):
    """Twelve seconds, with everything that an operator can do during a run."""
    ask(command="stop")
    ask(command="start", participant="P07", label="tones")
    for seconds, request in (
        (1, {"command": "note", "text": "Coughed"}),
        (5, {"command": "baseline", "seconds": 2}),
        (3, {"command": "mark", "channel": "D"}),
        (1, {"command": "freeze"}),
        (1.5, {"command": "hands", "inside": True}),
        (0.3, {"command": "hands", "inside": False, "zero": False, "check": False}),
    ):
        time.sleep(seconds)
        stimuli.push_sample([f"before {request['command']}"])
        ask(**request)
    time.sleep(0.5)
    shutil.copy(ask(command="stop")["file"], FOLDER / "run.xdf")
    ask(command="mark", channel="D", bad=False)
    ask(command="freeze", frozen=False)
    ask(command="start", label="first")


def record():
    stimuli = pylsl.StreamOutlet(pylsl.StreamInfo("pinned-stimuli", "Markers", 1, 0, "string", "stimuli"))
    service = subprocess.Popen([sys.executable, "-m", "opmlive", "run", surface.SESSION], cwd=WORK)
    context = zmq.Context()
    listener, control = context.socket(zmq.SUB), context.socket(zmq.REQ)
    listener.subscribe(b"")
    listener.connect("tcp://127.0.0.1:19310")
    control.connect("tcp://127.0.0.1:19311")
    messages = [listener.recv_multipart() for _ in range(150)]
    streams = {}
    for name in ("raw", "clean", "field", "roi", "bands"):
        info = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"pinned-{name}")[0]).info()
        description = info.as_xml().partition("<desc>")[2].rpartition("</desc>")[0]
        streams[name] = {
            "type": info.type(),
            "desc": "<desc>" + "".join(map(str.strip, description.split("\n"))) + "</desc>",
        }

    def ask(**request):
        control.send_json(request)
        return control.recv_json()

    record_a_run(ask, stimuli)
    replies = []
    for request in surface.REQUESTS:
        replies.append({"request": request, "reply": ask(**request)})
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


if __name__ == "__main__":
    shutil.rmtree(WORK, ignore_errors=True)
    shutil.copytree(FOLDER, WORK)
    opmlive("train", surface.SESSION, "--out", str(FOLDER / "model.npz"), "--overwrite")
    opmlive("doctor", surface.SESSION, "--device", "--seconds", "1", "--save", "contact.xdf")
    shutil.copy(WORK / "contact.xdf", FOLDER)
    record()
    shutil.copytree(FOLDER, WORK, dirs_exist_ok=True)
    store("commands", {name: json.loads(opmlive(*words, "--json")) for name, words in surface.COMMANDS.items()})
    opmlive("apply", surface.SESSION, "run.xdf", "--out", "out")
    outputs = {name: mne.io.read_raw_fif(WORK / "out" / f"{name}_raw.fif") for name in surface.OUTPUTS}
    np.savez_compressed(
        FOLDER / "applied.npz", **{name: raw.get_data()[:, ::20].astype("f4") for name, raw in outputs.items()}
    )
    sessions = {path.name: load_session(path) for path in sorted(WORK.glob("*.toml"))}
    text = json.dumps(
        {
            name: {**s.tables.model_dump(mode="json"), "source": s.source.model_dump(mode="json")}
            for name, s in sessions.items()
        }
    )
    store("sessions", json.loads(text.replace(f"{WORK}/", "")))
    opmlive("plan", surface.SESSION, "--anchors", "2", "--write")
    shutil.copy(WORK / "every_key_plan.json", FOLDER)
    store("command_line", surface.command_line())
    store("python", surface.python_names())
