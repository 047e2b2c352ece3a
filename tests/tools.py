"""Sessions, simulated data and small MNE objects for the tests."""

from concurrent.futures import Future
from pathlib import Path

import mne
import numpy as np
import tomlkit

from opmlive.chain.chain import Chain
from opmlive.core.chunk import Chunk
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet, template
from opmlive.placement.methods import spread
from opmlive.session.schema import parse_session
from opmlive.session.setup import Setup

ROOT = Path(__file__).resolve().parents[1]
SIMULATOR = {"driver": "simulator"}
UNSUPPRESSED = {"suppress": {"enabled": False}}  # the outputs are then the operators' matrices times the samples


def even_slots(count):
    helmet = builtin_helmet()
    return [helmet.names[i] for i in spread(helmet.positions, [], range(144), count)]


def toml(**tables):
    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return (
            [plain(item) for item in value]
            if isinstance(value, list)
            else str(value)
            if isinstance(value, Path)
            else value
        )

    return tomlkit.dumps(plain({"source": SIMULATOR, **tables}))


def write_session(path, **tables):
    Path(path).write_text(toml(**tables), encoding="utf-8")
    return Path(path)


def setup_of(**tables):
    return Setup.offline(parse_session(toml(**tables), Path.cwd()))


def simulated(seconds, **tables):
    """The setup, the array, the source's samples, and the truth."""
    setup = setup_of(**tables)
    driver = setup.make_driver()
    source = driver.open()
    both = next(driver.blocks(seconds)).data
    return setup, setup.sensors.bind(source), both[:, : len(source.channels)].copy(), both[:, len(source.channels) :]


class Log(list):
    """Collects events."""

    def __call__(self, kind, message, level="info", **details):
        self.append({"kind": kind, "message": message, "level": level, **details})

    def of(self, kind):
        return [event for event in self if event["kind"] == kind]

    def text(self):
        return "\n".join(event["message"] for event in self)


def chunks_of(samples, sfreq, sizes):
    start, sizes = 0, list(sizes)
    while start < len(samples):
        sizes.append(sizes.pop(0))
        stop = min(start + sizes[-1], len(samples))
        yield Chunk(samples[start:stop], np.arange(start, stop) / sfreq)
        start = stop


def through_chain(setup, array, samples, sizes=(100,), log=None):
    chain, outputs = Chain(array, setup.priors, setup.tables, Log() if log is None else log), {}
    for chunk in chunks_of(samples, array.source.sfreq, sizes):
        for name, result in chain.process(chunk, lambda output: output != "quality"):
            outputs.setdefault(name, []).append(result.data)
    return {name: np.concatenate(parts) for name, parts in outputs.items()}


def later(jobs):
    """A `submit` for the chain that leaves each job, with its future, in `jobs`."""

    def submit(job):
        jobs.append((job, Future()))
        return jobs[-1][1]

    return submit


def relative(a, b):
    return np.linalg.norm(np.asarray(a, float) - b) / np.linalg.norm(np.asarray(b, float))


def correlation(a, b, axis=0):
    a, b = (x - x.mean(axis=axis, keepdims=True) for x in (np.asarray(a, float), np.asarray(b, float)))
    return (a * b).sum(axis=axis) / np.sqrt((a**2).sum(axis=axis) * (b**2).sum(axis=axis))


def read_fif(path):
    return mne.io.read_raw_fif(path, preload=True, verbose="error")


def source_space(step=12):
    """Some of the template's dipoles, with head and MRI frames the same."""
    positions, normals = (template()[name][::step].astype(float) for name in ("positions", "normals"))
    return mne.setup_volume_source_space(pos={"rr": positions, "nn": normals}, verbose="error")


def bem_surface(scale=1.0):
    skull, triangles = template()["skull"].astype(float) * scale, template()["skull_triangles"]
    return {
        "id": 1,
        "coord_frame": 5,
        "sigma": 0.3,
        "rr": skull,
        "tris": triangles,
        "np": len(skull),
        "ntri": len(triangles),
    }


def write_forward(path, helmet=None, space=None):
    sphere = mne.make_sphere_model((0, 0.01, 0.045), None, verbose="error")
    info = info_from_helmet(helmet or builtin_helmet(), np.eye(4))
    forward = mne.make_forward_solution(info, None, space or source_space(), sphere, eeg=False, verbose="error")
    mne.write_forward_solution(path, forward, verbose="error")
    return forward


def write_helmet(path, helmet, scale=1.0):
    rows = np.c_[helmet.positions * scale, helmet.orientations].tolist()
    lines = ["\t".join([name, *map(repr, row)]) for name, row in zip(helmet.names, rows, strict=True)]
    Path(path).write_text("\n".join(["name\tPx\tPy\tPz\tOx\tOy\tOz", *lines]) + "\n", encoding="utf-8")
    return Path(path)
