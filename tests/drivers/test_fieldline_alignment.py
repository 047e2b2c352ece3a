"""FieldLine's chassis stay in step, or the gap is told."""

import random
from types import SimpleNamespace

import pytest
from chassis_tools import chassis_sequence, drop, left_after_reconnects, pause, reconnect, reset_clock, zero
from driver_tools import running
from emulators.fieldline import Chassis
from emulators.fieldline_sdk import Pairing

from opmlive_drivers.fieldline_alignment import Alignment, CannotAlign


def paired(missing, samples=1500, first_tick=1000, offset=0, align=True, seed=0):
    """The numbers of the samples that each of three chassis has in each of the SDK's samples that is let through."""
    pairing, rng, kept = Pairing(3), random.Random(seed), []
    service = SimpleNamespace(data_source=SimpleNamespace(services=dict(enumerate(pairing.clients))))
    is_in_step = Alignment(service, lambda behind: None).is_in_step if align else bool
    pairing.callback = lambda sample: is_in_step(frames := sample["data_frames"]) and kept.append(frames)
    for number in range(samples):
        tick = first_tick + 25 * number
        tick = tick if tick < 2**32 else 1 + (tick - 2**32) // 25 * 25
        ticks = [tick, tick, tick + offset * (number > 100)]
        pairing.put((c, ticks[c], [(1, 50, number)]) for c in range(3) if (c, number) not in missing)
        while rng.random() < 0.9 and pairing.step(0):
            pass
    while pairing.step(0):
        pass
    return [tuple(frame["data"] for frame in frames.values()) for frames in kept]


def test_the_emulated_sdk_falls_out_of_step_as_the_real_one_does():
    assert paired({(1, number) for number in range(100, 1140)}, align=False)[-1] == (459, 1499, 459)


@pytest.mark.parametrize("seed", range(12))
def test_whatever_the_chassis_miss_only_samples_of_one_time_are_paired_and_few_more_are_lost(seed):
    rng = random.Random(seed)
    losses = [(rng.randrange(3), rng.randrange(10, 1200), rng.choice([1, 2, 10, 200])) for _ in range(8)]
    missing = {(chassis, start + step) for chassis, start, length in losses for step in range(length)}
    wrap = rng.choice(
        sorted(set(range(3000)) - {number for _, number in missing})
    )  # the SDK would wait for it for ever
    kept = paired(missing, first_tick=2**32 - 25 * wrap, seed=seed)
    assert all(len(set(numbers)) == 1 for numbers in kept)
    assert kept[-1] == (1499,) * 3
    assert len(kept) >= 1500 - len({number for _, number in missing}) - 4 * len(losses)


def test_chassis_on_different_clocks_are_given_up():
    with pytest.raises(CannotAlign, match="clocks differ"):
        paired(set(), offset=2**30)


@pytest.mark.parametrize(
    ("shows_queues", "happenings"), [(True, [zero, pause, drop, drop, reset_clock, reconnect]), (False, [zero, pause])]
)
def test_a_pulse_lands_on_one_sample_in_every_chassis_or_the_gap_is_told(monkeypatch, shows_queues, happenings):
    with running(Chassis(monkeypatch, shows_queues=shows_queues)) as chassis:
        outcome = chassis_sequence(chassis, 0, happenings)
    assert outcome.gaps >= len(happenings) - happenings.count(reset_clock)
    assert (outcome.out_of_step, outcome.unreported) == (0, 0)


def test_reconnects_leave_no_process_handle_or_shared_memory(monkeypatch):
    with running(Chassis(monkeypatch)) as chassis:
        assert left_after_reconnects(chassis, 2) == (0, 0, 0)
