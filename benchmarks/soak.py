"""432 channels at 5 kHz, recorded, with a consumer on every stream: python benchmarks/soak.py [MINUTES]

Twenty minutes, the default, write 10.5 GB to the temporary folder.
"""

import subprocess
import sys
import time

import numpy as np
import psutil
from common import EIGHT_REGIONS, OPMLIVE, SCRATCH, machine, memory, session, table

from opmlive.files.recordings import open_recording
from opmlive.geometry.template import builtin_helmet
from opmlive.transport import lsl
from opmlive.transport.control import request
from opmlive.transport.endpoints import Endpoints

SFREQ = 5000


def soak(minutes):
    text = f'name = "soak"\n[source]\ndriver = "simulator"\nsfreq = {SFREQ}\n[helmet]\naxes = 3\n{EIGHT_REGIONS}'
    text += f'[sensors]\nslots = {list(builtin_helmet().rows)}\n[record]\ndirectory = "runs"'
    with psutil.Popen([*OPMLIVE, "run", session(text)], stdout=subprocess.DEVNULL) as service:
        try:
            parts = ("raw", "clean", "field", "roi")
            inlets = {part: lsl.open_inlet(lsl.resolve(f"soak-{part}", 90), seconds=5)[0] for part in parts}
            spans, counts, megabytes = {}, dict.fromkeys(parts, 0), []
            start, cpu = time.monotonic(), sum(service.cpu_times()[:2])
            while (elapsed := time.monotonic() - start) < 60 * minutes:
                time.sleep(0.1)
                for part, inlet in inlets.items():
                    if len(times := inlet.pull_chunk(0.0, inlet.samples_available() + 1)[1]):
                        spans[part] = spans.get(part, times)[0], times[-1]
                        counts[part] += len(times)
                if elapsed >= 10 * len(megabytes):
                    megabytes.append(memory(service))
            share = (sum(service.cpu_times()[:2]) - cpu) / elapsed
            status = request(Endpoints.of("soak"), "status")
        finally:
            service.terminate()
    recording = open_recording(next((SCRATCH / "runs").iterdir()))
    rows = [
        [part, counts[part], round((last - first) * SFREQ) + 1 - counts[part]] for part, (first, last) in spans.items()
    ]
    table(
        ["", "Samples", "Lost"],
        [*rows, ["recording", recording.samples, sum(chunk.lost for chunk in recording.chunks())]],
    )
    settled = np.array(megabytes[6:] or megabytes)
    print(f"Skipped: {status['processing']['skipped']}. CPU, with the simulator: {share:.0%} of a core.")
    print(f"Memory: {settled[0]:.0f} MB after a minute, {settled[-1]:.0f} at the end, {settled.max():.0f} at most.")
    print(f"End / first minute: {settled[-1] / settled[0]:.3f}")


if __name__ == "__main__":
    machine()
    soak(float(sys.argv[1]) if len(sys.argv) > 1 else 20)
