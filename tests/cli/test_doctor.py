"""First contact with a device."""

import json

import numpy as np
import pytest
from driver_tools import collect, make_driver, running
from emulators.neuro1 import Neuro1, RecordedNeuro1, sent_by
from live_tools import load_xdf, unique_name
from tools import even_slots, setup_of, write_session

from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.offline.contact import Contact, judge

SLOTS = even_slots(8)


def findings(rate=500.0, scale=1.0, age=0.01, lost=0, spoil=lambda data: None, **tables):
    """Of a device that claims 500 Hz, whose deliveries are up to 30 ms late."""
    rng = np.random.default_rng(0)
    data = np.c_[rng.normal(size=(3000, 8)) * 15e-15 * np.sqrt(250) * scale, 5.0 * (np.arange(3000) % 500 < 450)]
    spoil(data)
    times = np.arange(3000) / rate
    chunks = [Chunk(data[i : i + 10], times[i : i + 10], lost * (i == 1500)) for i in range(0, 3000, 10)]
    arrivals = np.maximum.accumulate([chunk.times[-1] + age + 0.03 * rng.random() ** 3 for chunk in chunks])
    info = SourceInfo((*(Channel(slot, limit=5e-9 * scale) for slot in SLOTS), Channel("ADC", "stim", "V")), 500.0)
    found = judge(Contact(info, chunks, list(arrivals)), setup_of(**tables))
    return {finding.check: f"{finding.level}: {finding.message}" for finding in found}


def test_a_sound_device_passes_every_check():
    found = findings()
    assert [text[:3] for text in found.values()] == ["ok:"] * 6
    assert "median is 15 fT" in found["noise"]
    assert "ADC, inverted analogue: 6 of code 1" in found["triggers"]


def make_noisy(data):
    data[:, 2] *= 10


def make_flat(data):
    data[:, 1] = 0


@pytest.mark.parametrize(
    ("fault", "check", "words"),
    [
        ({"rate": 375.0}, "rate", "error: 375.0 samples a second arrive, but 500 Hz"),
        ({"scale": 1e12}, "units", '"*" = 1e-12 under [sensors.gain]'),
        ({"scale": 1e-3}, "units", '"*" = 1000 under'),
        ({"scale": 1e12, "sensors": {"gain": {"*": 1e-12}}}, "units", "ok: "),
        ({"age": -3600}, "clock", "before their timestamps"),
        ({"lost": 5}, "clock", "warning: 5 samples"),
        ({"spoil": make_noisy}, "noise", f"Far noisier: {SLOTS[2]} (1"),
        ({"spoil": make_flat}, "channels", f"are flat: {SLOTS[1]}."),
        ({"sensors": {"slots": SLOTS[:6]}}, "array", SLOTS[7]),
    ],
)
def test_each_wrong_assumption_is_named(fault, check, words):
    assert words in findings(**fault)[check]


def test_what_a_device_sent_is_saved_and_replays_to_the_same_samples(cli):
    with running(Neuro1()) as device:
        slots = dict(zip("1234", SLOTS, strict=False))
        write_session(
            "s.toml", name=(name := unique_name()), source=device.settings, helmet={"axes": 3}, sensors={"map": slots}
        )
        cli.error("doctor", "s.toml", "--save", "x.xdf", "--seconds", 1, "--json")  # the emulator's ramp has no noise
        assert not device.commands
    checks = {finding["check"]: finding for finding in json.loads(cli.out)["findings"]}
    assert {"rate", "clock", "units", "triggers", "saved"} <= checks.keys()
    streams = load_xdf("x.xdf")
    assert json.loads(streams[f"{name}-contact"]["time_series"][0][0])["source"]["driver"] == "neuro1"
    assert sent_by("x.xdf")[0][2].startswith(b"KCLB")
    saved = streams[f"{name}-raw"]["time_series"]
    assert cli.json("inspect", "x.xdf")["samples"] == len(saved)

    with running(RecordedNeuro1("x.xdf")) as recorded, make_driver(recorded.settings) as driver:
        driver.open()
        replayed = collect(driver, 400)[0][200:400]
    start = np.flatnonzero(saved[:, 0] == replayed[0, 0])[0]
    assert (saved[start : start + 200] == replayed).all()
    assert "must not exist yet" in cli.error("doctor", "s.toml", "--save", "x.xdf")


def test_a_device_that_does_not_answer_is_a_finding(cli):
    with running(Neuro1()) as device:
        write_session("s.toml", name=unique_name(), source=device.settings)
    cli.error("doctor", "s.toml", "--device")
    assert "No Neuro-1 answers" in cli.out
    assert "Name the session file" in cli.error("doctor", "--device")
