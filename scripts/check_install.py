"""Install opmlive and run its demo from another folder.

The wheel goes in with the lowest version of each package that pyproject.toml allows, and a git URL with the newest.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
import urllib.request
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
API = """
import mne, numpy, opmlive
slots = opmlive.advise(None, [], add=8).slots
noise = 1e-12 * numpy.random.default_rng(0).normal(size=(8, 1000))
raw = mne.io.RawArray(noise, mne.create_info(slots, 200.0, "mag"), verbose="error")
assert opmlive.reconstruct(raw).get_data().shape == (144, 1000)
"""


def floors():
    """Each requirement, pinned to its declared lowest version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def check(target, pins, folder):
    venv.create(folder / "venv", with_pip=True)
    programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    subprocess.run([programs / "python", "-m", "pip", "--quiet", "install", target, *pins], check=True)
    options = {"cwd": folder, "env": os.environ | {"OPMLIVE_CACHE": str(folder / "cache")}, "text": True}
    for words in (["init", "--example", "neuro1", "--overwrite"], ["advise", "session.toml", "--report", "r.html"]):
        subprocess.run([programs / "opmlive", *words], check=True, stdout=subprocess.DEVNULL, **options)
    subprocess.run([programs / "python", "-c", API], check=True, **options)  # from the cached head
    command = [programs / "opmlive", "demo", "--name", "install-check", "--duration", "120"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as demo:
        address = next(line.split()[-1] for line in demo.stderr if line.startswith("Dashboard:"))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        pages = [opener.open(address + name).read() for name in ("", "app.js", "style.css")]
        if os.name != "nt":  # there a signal would end it without its summary
            time.sleep(12)
            demo.terminate()
        summary, errors = demo.communicate()
    if demo.returncode or "Accuracy of the field" not in summary or not all(pages):
        sys.exit(f"The demo from {target} failed:\n{summary}{errors}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir", scratch, ROOT], check=True, stdout=subprocess.DEVNULL
        )
        wheel = str(next(Path(scratch).glob("*.whl")))
        for name, source, pins in (("floors", wheel, floors()), ("newest", f"git+{ROOT.as_uri()}", [])):
            start = time.monotonic()
            check(source, pins, Path(scratch, name))
            print(f"{source} with the {name}: installed and ran in {time.monotonic() - start:.0f} s")
