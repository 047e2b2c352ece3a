"""The chain: its filter, its indifference to chunking, and how it copes with bad channels."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from tools import Log, chunks_of, even_slots, later, relative, setup_of, simulated, through_chain

from opmlive.chain.chain import Chain
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.operators.filters import BlockFilter, design, group_delay

SLOTS = even_slots(32)
SENSORS = {"slots": SLOTS}
FIXED = {"enabled": False}


@pytest.mark.parametrize(("band", "sfreq"), [([1, 40], 1000), ([0.1, 100], 5000), ([0, 30], 375)])
def test_the_block_filter_is_sosfilt(band, sfreq):
    sos, data = design(band, [50], sfreq), np.random.default_rng(0).normal(size=(5000, 3))
    ours = BlockFilter(sos)
    assert relative(ours.run(data, np.zeros((ours.order, 3)))[0], signal.sosfilt(sos, data, axis=0)) < 1e-7


def test_the_stated_group_delay_is_that_of_a_burst():
    sos, time = design([1, 40], [], 1000), np.arange(20_000) / 1000
    delay = group_delay(sos, [1, 40], 1000)
    burst = np.exp(-((time - 10) ** 2) / 2) * np.exp(2j * np.pi * delay["frequency"] * time)
    power = np.abs(signal.sosfilt(sos, burst)) ** 2
    assert power @ time / power.sum() - 10 == pytest.approx(delay["seconds"], rel=0.02)


def test_a_band_beyond_the_rate_is_refused():
    with pytest.raises(OpmliveError, match=r"clean\.band.*100 Hz"):
        design([1, 120], [], 200)


def test_offsets_do_not_ring_and_triggers_pass_untouched():
    setup, array, samples, _ = simulated(2, sensors=SENSORS)
    shifted = samples.astype(float)
    shifted[:, :32] += np.linspace(-2e-9, 2e-9, 32)
    plain, moved = through_chain(setup, array, samples), through_chain(setup, array, shifted)
    assert samples[:, -1].any()
    for name in plain:
        assert relative(moved[name][:, :-1], plain[name][:, :-1]) < 1e-5
        assert (moved[name][:, -1] == samples[:, -1]).all()


@pytest.fixture(scope="module", params=[False, True], ids=["fixed", "learning"])
def eventful(request):
    faults = [
        {"channel": SLOTS[0], "kind": "nan", "start": 0.6, "stop": 1.2},
        {"channel": SLOTS[5], "kind": "noisy", "start": 1.53},
        {"channel": SLOTS[9], "kind": "saturated", "start": 2.9, "stop": 2.91},
    ]
    setup, array, samples, _ = simulated(
        5.5,
        source={"driver": "simulator", "faults": faults, "sfreq": 400},
        sensors={**SENSORS, "gain": {SLOTS[2]: -1.5}},
        currents={"method": "lcmv", "calibration": 2},
        learn={"enabled": request.param},
    )
    log = Log()
    outputs = through_chain(setup, array, samples, [len(samples)], log)
    methods = ["mne", "mne", "lcmv", "lcmv"] if request.param else ["mne", "lcmv", "lcmv"]
    assert [event["method"] for event in log.of("operators")] == methods
    return setup, array, samples, outputs


@settings(max_examples=8)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=5))
def test_chunk_sizes_change_nothing_even_through_faults_and_calibration(eventful, sizes):
    setup, array, samples, expected = eventful
    for name, values in through_chain(setup, array, samples, sizes).items():
        assert relative(values[:, :-1], expected[name][:, :-1]) < 1e-6


def test_gathered_chunks_give_the_same_currents_and_field(eventful):
    setup, array, samples, expected = eventful
    chain, outputs, ahead = Chain(array, setup.priors, setup.tables, Log(), batch=0.03), [], 0
    for chunk in chunks_of(samples, 400, [1, 7, 3, 70, 2]):
        outputs += chain.process(chunk)
        ahead += len(chunk) * chain.gathering
    outputs += chain.flush()
    currents, field = ([chunk.data for name, chunk in outputs if name == wanted] for wanted in ("roi", "field"))
    assert ahead > 50
    assert relative(np.concatenate(field)[:, :-1], expected["field"][:, :-1]) < 1e-5
    assert relative(np.concatenate(currents)[:, :-1], expected["roi"][:, :-1]) < 1e-6
    assert (np.concatenate(currents)[:, -1] == samples[:, -1]).all()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 6e-9, 2e-9])
def test_one_bad_sample_poisons_nothing(value):
    setup, array, samples, _ = simulated(2, sensors=SENSORS)
    spoilt, log = samples.copy(), Log()
    spoilt[1003, 4] = value
    sound, mended = through_chain(setup, array, samples), through_chain(setup, array, spoilt, log=log)
    for name in sound:
        assert np.abs(mended[name] - sound[name]).max() < 0.2 * sound[name][:, :-1].std()
    assert [event["kind"] for event in log] == ["repaired"]


def test_a_jump_of_the_whole_room_is_no_fault():
    setup, array, samples, _ = simulated(2, sensors=SENSORS)
    samples[1000:, :32] += setup.geometry.helmet.orientations[array.rows] @ [1e-9, 0, 5e-10]
    through_chain(setup, array, samples, log=(log := Log()))
    assert not log.of("channel_bad")


@pytest.mark.parametrize(
    ("kind", "reason"), [("nan", "vanished"), ("flat", "flat"), ("saturated", "saturated"), ("noisy", "noisy")]
)
def test_a_failed_channel_goes_out_and_comes_back(kind, reason):
    source = {
        "driver": "simulator",
        "sfreq": 400,
        "faults": [{"channel": SLOTS[7], "kind": kind, "start": 1, "stop": 3}],
    }
    setup, array, samples, _ = simulated(9, source=source, sensors=SENSORS, learn=FIXED)
    outputs = through_chain(setup, array, samples, log=(log := Log()))
    assert [event["channels"] for event in log.of("channel_bad")] == [{SLOTS[7]: reason}]
    assert [event["channels"] for event in log.of("channel_good")] == [[SLOTS[7]]]

    without = setup_of(source=source, sensors={**SENSORS, "failed": [SLOTS[7]]}, learn=FIXED)
    fresh = through_chain(without, without.sensors.bind(array.source), samples)
    sound = through_chain(setup, array, simulated(9, source={**source, "faults": []}, sensors=SENSORS)[2])
    for name, values in outputs.items():
        assert np.isfinite(values).all()
        assert relative(values[800:2400, :-1], fresh[name][800:2400, :-1]) < 1e-5
        assert relative(values[2600:, :-1], sound[name][2600:, :-1]) < 0.05
    assert outputs["field"][800:2400, array.rows[7]].std() > 0 == outputs["clean"][800:2400, 7].std()


def test_a_loose_contact_does_not_make_its_channel_flap():
    faults = [{"channel": SLOTS[1], "kind": "nan", "start": start, "stop": start + 0.5} for start in range(1, 40, 5)]
    setup, array, samples, _ = simulated(
        42, source={"driver": "simulator", "sfreq": 200, "faults": faults}, sensors=SENSORS
    )
    through_chain(setup, array, samples, log=(log := Log()))
    assert (len(log.of("channel_bad")), len(log.of("channel_good"))) == (2, 1)


def test_a_strong_focal_source_is_not_taken_for_a_noisy_sensor():
    setup, array, samples, _ = simulated(2, sensors=SENSORS)
    pattern = setup.priors.gain[array.rows, np.abs(setup.priors.gain[array.rows[0]]).argmax()]
    samples[:, :32] += np.outer(np.random.default_rng(0).normal(size=2000), 1e-11 * pattern / pattern[0])
    through_chain(setup, array, samples, log=(log := Log()))
    assert not log


def test_sound_channels_stay_in():
    setup, array, samples, _ = simulated(60, source={"driver": "simulator", "interference": 1e-10}, sensors=SENSORS)
    through_chain(setup, array, samples, log=(log := Log()))
    assert not log


def test_hfc_steps_down_and_outputs_survive_the_last_channel():
    faults = [{"channel": slot, "kind": "nan", "start": 0.5 + (i > 2) + (i > 6)} for i, slot in enumerate(SLOTS[:10])]
    tables = {"sensors": {"slots": SLOTS[:10]}, "clean": {"hfc_order": 2}}
    setup, array, samples, _ = simulated(4, source={"driver": "simulator", "faults": faults}, **tables)
    outputs = through_chain(setup, array, samples, log=(log := Log()))
    assert [event["order"] for event in log.of("hfc_order")] == [1, 0]
    assert all(len(values) == 4000 and np.isfinite(values).all() for values in outputs.values())
    # The last three channels are passed on as they are, until they fail too. Then all outputs are zero.
    sos = signal.butter(4, [1, 40], "bandpass", fs=1000, output="sos")
    filtered = signal.sosfilt(sos, samples[:2500, 7:10] - samples[0, 7:10], axis=0)
    assert relative(outputs["clean"][2300:2500, 7:10], filtered[2300:]) < 0.01
    assert not any(outputs[name][3500:, :-1].any() for name in ("clean", "field", "roi"))


def test_slow_or_failing_builds_never_hold_up_the_samples():
    setup, array, samples, _ = simulated(3, sensors=SENSORS, learn=FIXED)
    chain = Chain(array, setup.priors, setup.tables, log := Log(), later(jobs := []))
    chain.set_controls(chain.controls.with_marks([SLOTS[0]], True))
    count = sum(len(dict(chain.process(chunk))["roi"]) for chunk in chunks_of(samples[:1500], 1000, [50]))
    assert (count, len(jobs), chain.operators.good.all()) == (1500, 1, True)
    jobs[0][1].set_exception(MemoryError("no room"))
    assert [*dict(chain.process(Chunk(samples[1500:1510], np.arange(10.0))))] == ["roi", "quality", "clean", "field"]
    assert "no room" in log.of("processing_failed")[0]["message"]

    list(chain.process(Chunk(samples[1510:2300], np.arange(790.0))))
    job, future = jobs[1]  # it is tried again
    future.set_result(job())
    list(chain.process(Chunk(samples[2300:], np.arange(700.0))))
    assert chain.operators.good.tolist() == [False] + [True] * 31


def test_a_source_in_picotesla_is_cured_by_its_gain():
    setup, array, samples, _ = simulated(3, source={"driver": "simulator", "sfreq": 200}, sensors=SENSORS)
    channels = tuple(replace(channel, limit=np.inf) for channel in array.source.channels)
    scaled = setup_of(sensors={**SENSORS, "gain": {"*": 1e-12}})
    in_picotesla = np.c_[samples[:, :-1] * 1e12, samples[:, -1]]
    log, source = Log(), replace(array.source, channels=channels)
    cured = through_chain(scaled, scaled.sensors.bind(source), in_picotesla, log=log)
    assert not log
    for name, values in through_chain(setup, array, samples).items():
        assert relative(cured[name][:, :-1], values[:, :-1]) < 1e-3


@pytest.mark.parametrize("rail", [1.5e-9, np.inf])
def test_railing_at_an_unstated_limit_is_noticed_and_coarse_steps_are_not(rail):
    setup, array, samples, _ = simulated(3, sensors=SENSORS, learn=FIXED)
    toward = setup.geometry.helmet.orientations[array.rows, 0]
    moved = samples[:, :32] + 1.7e-9 * np.outer(np.sin(np.pi * np.arange(3000) / 3000), toward)
    samples[:, :32] = np.round(moved.clip(-rail, rail) / 2e-13) * 2e-13
    through_chain(setup, array, samples, log=(log := Log()))
    railed = {SLOTS[index] for index in np.flatnonzero(np.abs(moved).max(axis=0) > rail)}
    assert {name for event in log.of("channel_bad") for name in event["channels"]} == railed
    assert [event["limit"] for event in log.of("railed")] == ([pytest.approx(rail, abs=1e-12)] if railed else [])
