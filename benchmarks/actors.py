"""The processes of the live benchmark: the source, a consumer, and opmlive's three peers.

    python actors.py ROLE FOLDER CHANNELS SFREQ CHUNK [STREAM]

Every one gets its best settings: a blocking pull of exactly one chunk, one BLAS thread, float32 matrices made
beforehand, the currents sent first, and a single timestamp per push.
"""

import gc
import os
import sys
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pylsl

FOLDER, CHANNELS, SFREQ, CHUNK = Path(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]), int(sys.argv[5])
OUTPUTS = ("roi", "clean", "field")


def outlet(name, channels, labels=None):
    info = pylsl.StreamInfo(name, "MEG", channels, SFREQ, "float32", name)
    if labels:
        info.set_channel_labels(labels)
        info.set_channel_types("mag")
        info.set_channel_units("T")
    return pylsl.StreamOutlet(info, max_buffered=5)


def inlet(name):
    found = pylsl.resolve_byprop("name", name, timeout=60)[0]
    return pylsl.StreamInlet(found, max_buflen=5, recover=False, as_numpy=True)


def pull(stream):
    """One chunk. A reader that subscribed in the middle of one would otherwise stay out of step for ever."""
    if CHUNK == 1:
        sample, stamp = stream.pull_sample()
        return sample[None], [stamp]
    return stream.pull_chunk(0.001 if stream.samples_available() else 1.0, CHUNK)


def matrices():
    stored = np.load(FOLDER / "job.npz")
    return [np.ascontiguousarray(stored[output], "f4") for output in OUTPUTS]


def source():
    """Stamps samples on an even grid, and notes in a shared file when each chunk was really pushed."""
    stored = np.load(FOLDER / "job.npz")
    out, chunks = (
        outlet("bench-source", CHANNELS, stored["names"].tolist()),
        stored["samples"].reshape(-1, CHUNK, CHANNELS),
    )
    pushed = np.memmap(FOLDER / "pushed", "f8", "r+")
    pushed[0] = start = pylsl.local_clock()
    gc.disable()
    for number in range(1, len(pushed)):
        due = start + number * CHUNK / SFREQ
        time.sleep(max(due - pylsl.local_clock(), 0))
        pushed[number] = pylsl.local_clock()
        out.push_chunk(chunks[number % len(chunks)], due)


def consumer():
    """Notes when the last sample of each chunk came, and how many samples came with it."""
    stream, start = inlet(sys.argv[6]), float(np.memmap(FOLDER / "pushed", "f8", "r")[0])
    received = np.asarray(np.memmap(FOLDER / sys.argv[6], "f8", "r+")).reshape(-1, 2)
    wanted = CHUNK
    gc.disable()
    while True:
        _, times = stream.pull_chunk(1.0, wanted)
        now = pylsl.local_clock()
        if len(times):
            number, wanted = divmod(-round((times[-1] - start) * SFREQ), CHUNK)
            received[-number, 0], wanted = now, wanted or CHUNK
            received[-number, 1] += len(times)


def relay():
    stream, out = inlet("bench-source"), outlet("bench-roi", CHANNELS)
    gc.disable()
    while True:
        data, times = pull(stream)
        if len(times):
            out.push_chunk(data, times[-1])


def by_hand():
    from scipy import signal

    operators = matrices()
    outlets = [outlet(f"bench-{name}", matrix.shape[1]) for name, matrix in zip(OUTPUTS, operators, strict=True)]
    sos = signal.butter(4, (1, 40), "bandpass", fs=SFREQ, output="sos")
    stream, state = inlet("bench-source"), np.zeros((len(sos), 2, CHANNELS))
    gc.disable()
    while True:
        data, times = pull(stream)
        if len(times):
            filtered, state = signal.sosfilt(sos, data, axis=0, zi=state)
            filtered = filtered.astype("f4")
            for out, matrix in zip(outlets, operators, strict=True):
                out.push_chunk(filtered @ matrix, times[-1])


def with_mne_lsl():
    import mne_lsl

    mne_lsl.set_log_level("ERROR")
    operators = matrices()
    infos = [
        mne_lsl.lsl.StreamInfo(f"bench-{name}", "MEG", matrix.shape[1], SFREQ, "float32", f"bench-{name}")
        for name, matrix in zip(OUTPUTS, operators, strict=True)
    ]
    outlets = [mne_lsl.lsl.StreamOutlet(info, chunk_size=CHUNK, max_buffered=5) for info in infos]

    def publish(data, times, info):
        for out, matrix in zip(outlets, operators, strict=True):
            values = np.ascontiguousarray(data @ matrix, "f4")
            if len(values) == 1:
                out.push_sample(values[0], float(times[-1]))
            else:
                out.push_chunk(values, float(times[-1]))
        return data, times

    # Its ring buffer is copied at every poll, so a short one is best; 1 ms is its default poll.
    stream = mne_lsl.stream.StreamLSL(bufsize=0.25, name="bench-source").connect(acquisition_delay=0.001, timeout=30)
    stream.filter(1.0, 40.0).add_callback(publish)
    gc.disable()
    time.sleep(3600)


if __name__ == "__main__":
    try:
        globals()[sys.argv[1]]()
    except pylsl.util.LostError:
        sys.exit(0)
