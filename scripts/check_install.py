"""Install opmlive from a wheel and from a git URL, and run the demo of each from another folder."""

import os
import subprocess
import sys
import tempfile
import time
import urllib.request
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(target, folder):
    programs = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    pip = [programs / "python", "-m", "pip", "--quiet"]
    subprocess.run([*pip, "uninstall", "--yes", "opmlive"], check=True, capture_output=True)
    subprocess.run([*pip, "install", target], check=True)
    options = {"cwd": folder, "env": os.environ | {"OPMLIVE_CACHE": str(folder / "cache")}, "text": True}
    for words in (["init", "--example", "neuro1", "--overwrite"], ["advise", "session.toml", "--report", "r.html"]):
        subprocess.run([programs / "opmlive", *words], check=True, stdout=subprocess.DEVNULL, **options)
    command = [programs / "opmlive", "demo", "--name", "install-check", "--duration", "6"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as demo:
        address = next(line.split()[-1] for line in demo.stderr if line.startswith("Dashboard:"))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        pages = [opener.open(address + name).read() for name in ("", "app.js", "style.css")]
        summary, errors = demo.communicate()
    if demo.returncode or "Accuracy of the field" not in summary or not all(pages):
        sys.exit(f"The demo from {target} failed:\n{summary}{errors}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        venv.create(Path(scratch, "venv"), with_pip=True)
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir", scratch, ROOT], check=True, stdout=subprocess.DEVNULL
        )
        for source in (str(next(Path(scratch).glob("*.whl"))), f"git+{ROOT.as_uri()}"):
            start = time.monotonic()
            check(source, Path(scratch))
            print(f"{source}: installed and ran in {time.monotonic() - start:.0f} s")
