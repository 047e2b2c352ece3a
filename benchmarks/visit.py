"""Seeded sequences in which two pages and `ctl` work one service, with crashes among them.

python benchmarks/visit.py [--sequences 6] [--first 100] [--steps 150]

After each, every file must hold the code, label, array and notes that were shown when they were given.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

from common import machine
from live_tools import Services
from visit_tools import Lab, PageWithoutBrowser, Terminal, VisitModel

CRASHES = 2  # in a sequence

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sequences", 6), ("first", 100), ("steps", 150)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    machine()
    files = overtaken = 0
    with tempfile.TemporaryDirectory() as folder, Services(Path(folder)) as services:
        lab = Lab(services)
        for seed in range(given.first, given.first + given.sequences):
            operators = [PageWithoutBrowser(lab), PageWithoutBrowser(lab), Terminal(lab)]
            model = VisitModel(lab, operators, seed).play(given.steps, CRASHES)
            files, overtaken = files + len(model.files), overtaken + model.overtaken
    print(
        f"{given.sequences * given.steps} steps, {overtaken} of them from a state that had passed, and "
        f"{given.sequences * CRASHES} crashes: all {files} files hold what was shown."
    )
