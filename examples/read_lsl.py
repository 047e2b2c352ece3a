"""Region currents with nothing but pylsl: python read_lsl.py SESSION_NAME"""

import sys

import pylsl

found = pylsl.resolve_byprop("name", f"{sys.argv[1]}-roi", timeout=10)
if not found:
    sys.exit("No such stream. Start the session with `opmlive run` or `opmlive demo`.")
inlet = pylsl.StreamInlet(found[0], max_buflen=10)  # the default of six minutes would hide falling behind
names = inlet.info().get_channel_labels()

for _ in range(20):
    # min_samples=1 returns as soon as there is anything, rather than at the timeout.
    data, times = inlet.pull_chunk(timeout=1.0, min_samples=1, as_numpy=True)
    if len(times):
        print(f"{times[-1]:.3f} s  {names[0]} = {data[-1, 0] * 1e9:+.2f} nAm")
