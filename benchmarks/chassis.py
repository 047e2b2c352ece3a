"""Emulated FieldLine chassis through seeded sequences of zeroing, pauses, drops, clock resets and reconnects.

python benchmarks/chassis.py [--sequences 10] [--first 0] [--chassis 3] [--reconnects 50] [--hidden-queues]

Every emulated sensor measures the sample's number, so each sample shows whether the chassis are in step. With
--hidden-queues the stand-in for the SDK does not show each chassis' own timestamps, and the driver's fallback is tried.
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

import numpy as np
import pytest
from chassis_tools import chassis_sequence, drop, left_after_reconnects, pause, reconnect, reset_clock, zero
from common import machine, table
from driver_tools import running
from emulators.fieldline import Chassis


def main(options):
    happenings = [zero, pause, reconnect] + ([] if options.hidden_queues else [drop, drop, drop, reset_clock])
    outcomes = []
    with pytest.MonkeyPatch.context() as patch:
        for seed in range(options.first, options.first + options.sequences):
            with running(Chassis(patch, count=options.chassis, shows_queues=not options.hidden_queues)) as chassis:
                chassis.adcs = {seed % options.chassis}
                outcomes.append(chassis_sequence(chassis, seed, happenings))
        with running(Chassis(patch, count=options.chassis)) as chassis:
            left = left_after_reconnects(chassis, options.reconnects)
    samples, out_of_step, gaps, unreported = np.sum(outcomes, axis=0).tolist()
    table(
        ["Sequences", "Samples", "Out of step", "Gaps", "Gaps not reported"],
        [[len(outcomes), samples, out_of_step, gaps, unreported]],
    )
    table(["Reconnects", "Processes left", "Handles left", "Buffers left"], [[options.reconnects, *left]])
    return bool(out_of_step or unreported or any(left))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sequences", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--chassis", type=int, default=3)
    parser.add_argument("--reconnects", type=int, default=50)
    parser.add_argument("--hidden-queues", action="store_true")
    machine()
    sys.exit(main(parser.parse_args()))
