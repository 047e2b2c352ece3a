"""The processes of the live benchmarks: the source, a consumer, and opmlive's peers.

    python actors.py ROLE FOLDER CHANNELS SFREQ CHUNK NAME...

The peers get each trick that opmlive uses, as far as it applies to them:
- liblsl's settings, and sending threads that do not preempt the one that pushes
- a blocking pull of exactly one chunk, whose size they are told; mne-lsl has its own polling
- the currents first, mixed before they are filtered; then the bands; then a pause, for both to leave
- short chunks gathered for the clean and field streams
- float32 matrices, one BLAS thread, one heap, no garbage collection and a short switch interval
- learning in another thread
"""

import gc
import os
import sys
import threading
import time
from collections import deque
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pylsl

from opmlive.core.priority import patient_threads, share_one_heap

FOLDER, CHANNELS, SFREQ, CHUNK = Path(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]), int(sys.argv[5])
NAME = sys.argv[6]  # of a peer, or of a consumer's stream. The source takes those of all contenders.
JOB = np.load(FOLDER / "job.npz")
REGIONS = 8
WIDTHS = {"roi": REGIONS, "bands": 3 * REGIONS, "clean": CHANNELS, "field": int(JOB["helmet"])}
PAUSE = min(0.00025, 0.05 * CHUNK / SFREQ)  # s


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


def chunks_of(stream):
    """Each chunk and its last timestamp. One that subscribed in the middle of a chunk gets in step again."""
    while True:
        if CHUNK == 1:
            sample, stamp = stream.pull_sample()
            yield sample[None], stamp
            continue
        data, times = stream.pull_chunk(0.001 if stream.samples_available() else 1.0, CHUNK)
        if len(times):
            yield data, times[-1]


def source():
    """Stamps samples on an even grid, and notes in a shared file when each chunk was really pushed.

    Contenders that are fed at once get each chunk at even intervals, the first when it is due.
    """
    outlets = [outlet(f"{name}-source", CHANNELS, JOB["names"].tolist()) for name in sys.argv[6:]]
    is_fed = np.asarray(np.memmap(FOLDER / "fed", bool, "r"))
    chunks = JOB["samples"].reshape(-1, CHUNK, CHANNELS)
    pushed = np.asarray(np.memmap(FOLDER / "pushed", "f8", "r+")).reshape(-1, len(outlets))
    pushed[0] = start = pylsl.local_clock()
    for number in range(1, len(pushed)):
        due, fed = start + number * CHUNK / SFREQ, is_fed.nonzero()[0].tolist()
        time.sleep(max(due - pylsl.local_clock(), 0))
        for place, index in enumerate(fed):
            if place:
                time.sleep(max(due + place / len(fed) * CHUNK / SFREQ - pylsl.local_clock(), 0))
            pushed[number, index] = pylsl.local_clock()
            outlets[index].push_chunk(chunks[number % len(chunks)], due)


def consumer():
    """Notes when the last sample of each chunk came, and how many samples came with it."""
    stream, start = inlet(NAME), float(np.memmap(FOLDER / "pushed", "f8", "r")[0])
    received = np.asarray(np.memmap(FOLDER / NAME, "f8", "r+")).reshape(-1, 2)
    wanted = CHUNK
    while True:
        _, times = stream.pull_chunk(1.0, wanted)
        now = pylsl.local_clock()
        if len(times):
            number, wanted = divmod(-round((times[-1] - start) * SFREQ), CHUNK)
            received[-number, 0], wanted = now, wanted or CHUNK
            received[-number, 1] += len(times)


def relay():
    with patient_threads():
        out = outlet(f"{NAME}-roi", CHANNELS)
    for data, stamp in chunks_of(inlet(f"{NAME}-source")):
        out.push_chunk(data, stamp)


def plumbing():
    """All four outputs, with no arithmetic at all: the least that any contender can cost."""
    with patient_threads():
        outlets = {name: outlet(f"{NAME}-{name}", width) for name, width in WIDTHS.items()}
    batch = CHUNK * max(int(float(JOB["batch"]) * SFREQ + 1e-6) // CHUNK, 1)
    zeros, gathered = {name: np.zeros((batch, width), "f4") for name, width in WIDTHS.items()}, 0
    for data, stamp in chunks_of(inlet(f"{NAME}-source")):
        for name in ("roi", "bands"):
            outlets[name].push_chunk(zeros[name][: len(data)], stamp)
        gathered += len(data)
        if gathered + len(data) > batch:
            time.sleep(PAUSE)
            for name in ("clean", "field"):
                outlets[name].push_chunk(zeros[name][:gathered], stamp)
            gathered = 0


class Filter:
    """SciPy's second-order sections, with their state."""

    def __init__(self, sos, channels):
        from scipy.signal import sosfilt

        self._sosfilt, self._sos = sosfilt, sos
        self._state = np.zeros((len(sos), 2, channels), sos.dtype)

    def __call__(self, data):
        filtered, self._state = self._sosfilt(self._sos, data, axis=0, zi=self._state)
        return filtered


class Pipeline:
    """opmlive's job as a careful user would write it. It does less: no channel health, and simpler bands and learning.

    The matrices have the right shapes, and values that do not matter. `push` takes an output's name, values and a
    timestamp. With `filtered`, the band-pass has been applied already.
    """

    def __init__(self, push, filtered):
        from scipy.signal import butter

        self._push, rng = push, np.random.default_rng(0)
        widths = {**WIDTHS, "bands": 2 * REGIONS}
        self._matrices = {name: rng.normal(size=(CHANNELS, width)).astype("f4") for name, width in widths.items()}
        band_pass = butter(4, (1, 40), "bandpass", fs=SFREQ, output="sos")
        self._narrow, self._wide = (np.asarray if filtered else Filter(band_pass, n) for n in (REGIONS, CHANNELS))
        # A low-pass that is shifted to the band's centre gives the analytic signal.
        self._mu, self._beta = (
            Filter(
                butter(2, half, fs=SFREQ, output="sos") * np.exp(2j * np.pi * centre / SFREQ * np.r_[:3, :3]), REGIONS
            )
            for centre, half in ((10.5, 2.5), (22, 7))
        )
        self._gathered, self._batch = [], int(float(JOB["batch"]) * SFREQ + 1e-6)
        self._history = deque(maxlen=3000)
        threading.Thread(target=self._learn, daemon=True).start()

    def handle(self, data, stamp):
        push, matrices = self._push, self._matrices
        push("roi", self._narrow(data @ matrices["roi"]), stamp)
        mixed = data @ matrices["bands"]
        mu, beta = self._mu(mixed[:, :REGIONS]), self._beta(mixed[:, REGIONS:])
        push("bands", np.concatenate((np.abs(mu), np.abs(beta), np.angle(beta)), axis=1), stamp)
        self._gathered.append(data)
        if (len(self._gathered) + 1) * len(data) <= self._batch:
            return
        time.sleep(PAUSE)
        filtered = self._wide(np.concatenate(self._gathered)).astype("f4")
        self._gathered = []
        push("clean", filtered @ matrices["clean"], stamp)
        push("field", filtered @ matrices["field"], stamp)
        self._history.append(filtered[-1])

    def _learn(self):
        """A beamformer from the recent covariance, about as often as opmlive fits."""
        gain = self._matrices["roi"].astype(float)
        while True:
            time.sleep(np.clip(0.075 * CHANNELS, 5, 30))
            covariance = np.cov(np.array(self._history.copy()).T)
            loaded = covariance / np.trace(covariance) + 0.05 * np.eye(CHANNELS) / CHANNELS
            self._matrices["roi"] = np.linalg.solve(loaded, gain).astype("f4")


def by_hand():
    with patient_threads():
        outlets = {name: outlet(f"{NAME}-{name}", width) for name, width in WIDTHS.items()}
    pipeline = Pipeline(lambda name, values, stamp: outlets[name].push_chunk(values, stamp), filtered=False)
    for data, stamp in chunks_of(inlet(f"{NAME}-source")):
        pipeline.handle(data, stamp)


def with_mne_lsl():
    import mne_lsl

    mne_lsl.set_log_level("ERROR")
    outlets = {}
    with patient_threads():
        for name, width in WIDTHS.items():
            info = mne_lsl.lsl.StreamInfo(f"{NAME}-{name}", "MEG", width, SFREQ, "float32", f"{NAME}-{name}")
            outlets[name] = mne_lsl.lsl.StreamOutlet(info, chunk_size=CHUNK, max_buffered=5)

    def push(name, values, stamp):
        values = np.ascontiguousarray(values, "f4")
        if len(values) == 1:
            outlets[name].push_sample(values[0], stamp)
        else:
            outlets[name].push_chunk(values, stamp)

    def publish(data, times, info):
        pipeline.handle(data, float(times[-1]))
        return data, times

    pipeline = Pipeline(push, filtered=True)
    # Its ring buffer is copied at every poll, so a short one is best; 1 ms is its default poll.
    stream = mne_lsl.stream.StreamLSL(bufsize=0.25, name=f"{NAME}-source").connect(acquisition_delay=0.001, timeout=30)
    stream.filter(1.0, 40.0).add_callback(publish)
    time.sleep(3600)


if __name__ == "__main__":
    gc.disable()
    share_one_heap()
    sys.setswitchinterval(0.0002)
    try:
        globals()[sys.argv[1]]()
    except pylsl.util.LostError:
        sys.exit(0)
