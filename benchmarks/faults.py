"""Seeded sequences of source losses, changed channels, slow and failing chains, commands and disk errors.

python benchmarks/faults.py [--sequences 200] [--first 0] [--jobs 4]

After each, the XDF files must hold every sample that the source handed over during a run, and the currents, bands and
quality that were sent for those. The sequences mostly sleep, so there may be more jobs than cores. Before them, the age
of the currents is measured under overloads of the chain.
"""

import argparse
import logging
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

import pylsl
from common import machine, table
from fault_tools import Device, Faulty, fault_sequence, slower

from opmlive.service.streaming.outlets import Outlets

logging.getLogger("opmlive").addHandler(logging.NullHandler())


def prepare_worker(cache):
    """Share the lead field. Sessions get their ports by the number of their worker."""
    os.environ["OPMLIVE_CACHE"] = cache
    os.environ["PYTEST_XDIST_WORKER"] = f"gw{multiprocessing.current_process().name.rpartition('-')[2]}"


def sequence(seed):
    with tempfile.TemporaryDirectory() as folder:
        try:
            received, missing, sent, unrecorded = fault_sequence(Path(folder), seed)
        except Exception as error:
            error.add_note(f"The seed was {seed}.")
            raise
    return seed, received, len(missing), sent, len(unrecorded)


def overload(hook, seconds=6):
    """The samples received, those missing from the recording, those processed, and the oldest currents' age."""
    ages, push = [], Outlets.push

    def timed(outlets, output, chunk):
        if output == "roi":
            ages.append(pylsl.local_clock() - chunk.times[0])
        push(outlets, output, chunk)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Outlets, "push", timed):
        with Faulty(Path(folder), Device(most=250)) as rig:
            rig.on_chunk = hook
            time.sleep(seconds)
            rig.on_chunk = lambda *_: None
            rig.runs_on(part="processing")
            processed = rig.status("processing")["samples"]
        return rig.device.count, len(rig.missing()), processed, max(ages)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sequences", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="The first seed.")
    parser.add_argument("--jobs", type=int, default=4, choices=range(1, 9))
    arguments = parser.parse_args()
    machine()
    loads = {f"{times:g} times too slow": slower(times) for times in (1.2, 3, 10, 50)}
    loads["hangs for 5 s"] = lambda *_: time.sleep(5)
    rows = [[name, *overload(hook)] for name, hook in loads.items()]
    table(["The chain", "Samples received", "Missing", "Processed", "Oldest currents, s"], rows)

    seeds = range(arguments.first, arguments.first + arguments.sequences)
    with multiprocessing.get_context("spawn").Pool(
        arguments.jobs, prepare_worker, [os.environ["OPMLIVE_CACHE"]]
    ) as pool:
        results = pool.map(sequence, seeds, chunksize=1)
        pool.close()
        pool.join()
    failed = [seed for seed, _, missing, _, unrecorded in results if missing or unrecorded]
    totals = [sum(result[column] for result in results) for column in range(1, 5)]
    headings = ["Sequences", "Samples received", "Missing", "Rows of outputs sent", "Missing", "Seeds that lost any"]
    table(headings, [[len(seeds), *totals, failed]])
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
