"""The wiring check's treatment of gains, rails and noise, its score, and its exit status."""

from dataclasses import replace

import numpy as np
import pytest
from tools import even_slots, simulated, write_session

from opmlive.offline.check import check_wiring

SLOTS = even_slots(24)


@pytest.fixture(scope="module")
def sound():
    setup, array, samples, _ = simulated(3, sensors={"slots": SLOTS})
    unlimited = tuple(replace(channel, limit=np.inf) for channel in array.source.channels)  # as a file's are
    return replace(array, source=replace(array.source, channels=unlimited)), setup.geometry.basis, samples.astype(float)


def faults(result):
    return {channel["name"]: channel["fault"] for channel in result["channels"] if channel["fault"]}


def test_saturation_is_judged_after_the_gain(sound):
    array, basis, samples = sound
    assert check_wiring(replace(array, gains=array.gains * 1e-12), basis, samples * 1e12, 1e-6)["verdict"] == "ok"
    unmended = check_wiring(array, basis, samples * 1e12, 1e-6)
    assert set(faults(unmended).values()) == {"unusable"}
    assert "too large to be tesla" in unmended["notes"][0]


def test_a_rail_a_noisy_and_a_deaf_channel_are_named_and_not_mended_by_a_gain(sound):
    array, basis, samples = sound
    samples, hiss = samples.copy(), np.random.default_rng(0).normal(0, 15e-15 * np.sqrt(500), (2, len(samples)))
    samples[:, 0] = samples[:, 0].clip(max=np.quantile(samples[:, 0], 0.9))
    samples[:, 1] += 10 * hiss[0]
    samples[:, 2] = 0.05 * samples[:, 2] + hiss[1]
    result = check_wiring(array, basis, samples, 1e-6)
    names = [channel.name for channel in array.channels]
    assert faults(result) == {names[0]: "unusable", names[1]: "noisy", names[2]: "misfit"}
    assert f"not stated: {names[0]}" in result["notes"][0]
    assert result["corrections"] == {"gain": None, "map": None}


def test_the_score_is_of_data_that_the_corrections_have_not_seen(sound):
    array, basis, samples = sound
    reversed_throughout, reversed_at_first = samples.copy(), samples.copy()
    reversed_throughout[:, :4] *= -1
    reversed_at_first[:2000, :4] *= -1
    right, wrong = (check_wiring(array, basis, x, 1e-6) for x in (reversed_throughout, reversed_at_first))
    assert right["corrections"]["gain"] == {channel.name: -1 for channel in array.channels[:4]}
    assert wrong["corrections"] == right["corrections"]
    assert right["fit"]["r2_before"] < 0.8 < 0.95 < right["fit"]["r2_after"]
    assert wrong["fit"]["r2_after"] < 0.8 < 0.95 < wrong["fit"]["r2_before"]


def test_strict_fails_on_faults_that_the_session_does_not_know_of(cli):
    cli("simulate", write_session("s.toml", sensors={"slots": SLOTS}), "--seconds", 3, "--out", "x_raw.fif")
    session = write_session("s.toml", sensors={"slots": SLOTS, "gain": {SLOTS[0]: -1}})
    assert "Faults on 1" in cli("check", session, "x_raw.fif")
    assert cli.error("check", session, "x_raw.fif", "--strict").startswith("1")
    assert "reversed" in cli.out
    session = write_session("s.toml", sensors={"slots": SLOTS, "failed": SLOTS[0]})
    assert "sensors.failed" in cli("check", session, "x_raw.fif", "--strict")
