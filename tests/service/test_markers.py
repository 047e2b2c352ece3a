"""A stimulus program's markers, through a real service to its clients and into its file."""

import time

import mne
import numpy as np
import pylsl
from live_tools import unique_name, until
from tools import read_fif

from opmlive.client import connect


def test_markers_reach_both_clients_and_the_runs_counts_are_those_of_its_export(cli, services):
    task = pylsl.StreamOutlet(pylsl.StreamInfo(stream := unique_name(), "Markers", 1, 0, "string", stream))
    record = {"directory": "data", "markers": [stream]}
    service = services.start(source={"driver": "simulator", "sfreq": 200}, record=record)
    assert task.wait_for_consumers(30)
    with connect(service.name) as by_zeromq, connect(service.name, "lsl") as by_lsl:
        both = [client.trials(["left", "badge"], -0.05, 0.2, timeout=30) for client in (by_zeromq, by_lsl)]
        time.sleep(0.3)
        sent = [("left", pylsl.local_clock() - 0.1), ("other", pylsl.local_clock()), ("badge", pylsl.local_clock())]
        for text, stamp in sent:
            task.push_sample([text], stamp)
        for text, stamp in sent[::2]:
            one, other = map(next, both)
            assert (one.name, one.time, one.data.shape) == (text, stamp, (51, len(by_lsl.channels)))
            assert "gap" not in one.bad and one.bad == other.bad and abs(one.times[10] - stamp) < 0.003
            np.testing.assert_array_equal(one.data, other.data)
            np.testing.assert_array_equal(one.quality, other.quality)
    service.ask("stop")
    task.push_sample(["left"])
    recording = until(lambda: (status := service.status()["recording"])["events"]["ended"] and status)

    cli("export", recording["last"]["file"], "--out", "run_raw.fif")
    raw = read_fif("run_raw.fif")
    codes, counts = np.unique(mne.find_events(raw, shortest_event=1, verbose="error")[:, 2], return_counts=True)
    expected = {("STI", str(code)): count for code, count in zip(codes, counts, strict=True)}
    expected |= {(stream, text): 1 for text, _ in sent}
    assert {(entry["source"], entry["name"]): entry["count"] for entry in recording["events"]["counts"]} == expected
    assert {"left", "other", "marker/badge"} <= set(raw.annotations.description)
