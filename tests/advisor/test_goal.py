"""The detectability goal, and what is made of it: instructions, `evaluate` and plans."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from tools import ROOT, even_slots, relative, setup_of, write_session

from opmlive.advisor.advice import Advisor
from opmlive.advisor.curve import fresh_layouts
from opmlive.advisor.plan_file import read_run
from opmlive.advisor.request import Request
from opmlive.advisor.site import Sensor, Site, layout_of
from opmlive.core.errors import OpmliveError
from opmlive.operators.filters import design
from opmlive.operators.hfc import make_hfc
from opmlive.placement.goals import Detectability
from opmlive.placement.patches import make_patches
from opmlive.simulation.lab import LabWorld
from opmlive.simulation.task import patch

ROIS = {"pre": "precentral-lh", "post": "postcentral-lh"}


@pytest.fixture(scope="module")
def site():
    return Site(setup_of(rois=ROIS))


def sorm_sensors(site, count):
    return [Sensor(f"S{slot}", slot, site.problem.noise) for slot in site.choose("sorm", {}, count)]


def test_detectability_is_the_best_filters_ratio_after_hfc(site):
    brain, fields = site.priors.sources.channels, site.patches.fields[:40]

    def ratios(rows):
        covariance = brain[np.ix_(rows, rows)]
        covariance = covariance + np.diag(0.01 * np.diag(covariance) + site.problem.noise[0])
        filters = fields[:, rows] @ make_hfc(site.priors.basis[rows], 1).precision(covariance)
        return (filters * fields[:, rows]).sum(axis=1) / np.sqrt(((filters @ covariance) * filters).sum(axis=1))

    goal, layout = Detectability(site.problem, brain, fields, np.ones(40)), layout_of(sorm_sensors(site, 9))
    shares = ratios(list(layout)) / ratios(list(range(144)))
    np.testing.assert_allclose(goal.shares(layout), shares, rtol=2e-3)
    free = site.free(layout)[::9]
    each = [goal.score({**layout, slot: site.problem.noise}) for slot in free]
    np.testing.assert_allclose(goal.scores_with(layout, site.problem.noise)[free], each, atol=1e-6)


def test_shifted_patches_are_those_of_a_shifted_head(site):
    coils, positions = site.coils_of(site.helmet, site.head.to_head), site.head.positions - site.centre
    dipoles = np.flatnonzero(site.regions.dipoles)
    positions, normals, members = positions[dipoles], site.head.normals[dipoles], np.ones((1, len(dipoles)), bool)

    def fields(coils):
        made = make_patches(coils.field(positions, normals).T, positions, normals, members, coils)
        return made.fields.reshape(3, -1, 144)[:, ::3]  # those that are shifted along x

    modelled, shifted, _ = fields(coils)
    true = fields(coils.moved(np.array([0.005, 0, 0])))[0]
    assert relative(shifted, true) < 0.4 * relative(modelled, true)


def test_in_other_heads_the_goal_helps_where_the_net_moment_harms(site):
    start, rng, snrs = sorm_sensors(site, 8), np.random.default_rng(0), []
    arrays = [start] + [Advisor(site, start, Request(move=3, goal=goal)).arrange() for goal in ("detect", "net")]
    slots = sorted({sensor.slot for array in arrays for sensor in array})
    for seed in range(500, 504):
        world = LabWorld(site.setup.geometry, seed)
        run, head = world.run([site.slots[slot] for slot in slots], 200.0, evoked=0.0), world.participant
        parts = run.covariances(design([1, 40], [], 200.0))
        covariance = parts.brain + parts.interference + np.diag(parts.noise).mean() * np.eye(len(slots))
        centres = rng.choice(np.flatnonzero(site.regions.dipoles), 40)
        fields = np.array([run.gain @ patch(head.positions, head.normals, site.regions.dipoles, at) for at in centres])
        for array in arrays:
            own = [slots.index(sensor.slot) for sensor in array]
            powers = (fields[:, own] @ np.linalg.inv(covariance[np.ix_(own, own)]) * fields[:, own]).sum(axis=1)
            snrs.append(np.log(powers).mean() / 2)
    before, detect, net = np.exp(np.reshape(snrs, (-1, 3)).mean(axis=0))
    assert detect / before > 1.01
    assert net / before < 0.95


def test_moves_sacrifice_no_region_and_the_gain_is_told_in_trials(cli):
    rois = {"motor": "precentral-lh", "auditory": "transversetemporal-rh"}
    slots = list(cli.json("advise", write_session("s.toml", rois={"motor": rois["motor"]}), "--add", 10)["array"])
    session = write_session("s.toml", rois=rois, sensors={"slots": slots})
    advice = cli.json("advise", session, "--move", 4)
    before, after = (advice[when]["detectability"]["regions"] for when in ("before", "after"))
    assert after["auditory"] > 1.2 * before["auditory"]
    assert after["motor"] > 0.949 * before["motor"]
    gained = advice["benefit"]
    assert 1 - gained["trials_saved"] == pytest.approx(gained["snr"] ** -2, abs=2e-3)
    assert f"{gained['trials_saved']:.0%} fewer trials" in cli("advise", session, "--move", 4)


def test_the_demos_array_is_left_alone(cli):
    assert cli.json("advise", ROOT / "configs" / "demo.toml", "--move", 3)["instructions"] == [
        "No move is worth making."
    ]


def test_a_fresh_layout_moves_only_the_sensors_that_must(site):
    sensors = sorm_sensors(site, 8)
    advice = Advisor(site, sensors, Request(fresh=True, refine=True)).advise()
    before = site.array_of(sensors)
    staying = {name: slot for name, slot in before.items() if slot in advice["array"].values()}
    assert staying and staying.items() <= advice["array"].items()
    assert len(advice["instructions"]) == 8 - len(staying)
    assert Advisor(site, sensors, Request(fresh=True)).advise()["instructions"] == ["Leave every sensor where it is."]


def test_in_a_full_helmet_a_noisy_sensor_is_swapped_out_of_a_good_slot():
    slots = even_slots(10)
    blocked = [slot for slot in even_slots(144) if slot not in slots]
    site = Site(setup_of(rois=ROIS, sensors={"slots": slots, "blocked": blocked}))
    sensors = site.sensors()
    best = min(sensors, key=lambda one: site.detectability.score(layout_of([s for s in sensors if s is not one])))
    sensors = [replace(sensor, noise=400 * sensor.noise) if sensor is best else sensor for sensor in sensors]
    advice = Advisor(site, sensors, Request(move=2)).advise()
    assert best.name in advice["swap"][0]["sensors"]
    assert advice["instructions"][0].startswith("Swap the sensor in")
    assert advice["benefit"]["snr"] > 1.05


@pytest.mark.parametrize("method", ["sorm", "ssa", "qr", "uniform", "norm"])
def test_the_curves_arrays_are_those_of_advise(method):
    site = Site(setup_of(sensors={"slots": even_slots(6), "blocked": even_slots(144)[14:]}))
    for layout in fresh_layouts(site, site.sensors(), Request(method=method))[3::4]:
        advised = Advisor(site, site.sensors(), Request(fresh=True, add=len(layout), method=method)).arrange()
        assert list(layout) == [sensor.slot for sensor in advised]


def test_evaluate_scores_the_arrays_of_advise(cli):
    slots, options = even_slots(30), ["--method", "sorm", "--refine"]
    sensors = {"slots": slots[:8], "pinned": slots[:1], "blocked": even_slots(144)[30:]}
    session = write_session("s.toml", rois={"a": "transversetemporal-lh"}, sensors=sensors)
    advice = cli.json("advise", session, "--fresh", *options)
    found = cli.json("evaluate", session, "--compare", options[1], "--curve", *options, "--report", "e.html")
    assert set(found["arrays"][1]["slots"]) == set(advice["array"].values())
    (point,) = (point for point in found["curve"]["points"] if point["sensors"] == 8)
    assert advice["after"].items() <= point.items()
    assert "Gain curve" in Path("e.html").read_text(encoding="utf-8")


def test_a_plan_is_kept_with_a_map_of_each_run_and_can_be_followed(cli):
    names = {f"<b>{number}": slot for number, slot in enumerate(even_slots(40))}
    plan = cli.json("plan", write_session("s.toml", sensors={"map": names}), "--anchors", 5, "--write")
    helmet, page = dict(names), Path("s_plan.html").read_text(encoding="utf-8")
    for number, run in enumerate(plan["runs"], 1):
        for step in run["instructions"]:
            _, _, sensor, _, source, _, target = step.rstrip(".").split()
            assert helmet[sensor] == source and target not in helmet.values()
            helmet[sensor] = target
        assert helmet == run["sensors"] == read_run(Path("s_plan.json"), number, names)
    assert page.count("<svg") == len(plan["runs"]) == 4
    assert "<b>" not in page

    others = {f"X{number}": slot for number, slot in enumerate(names.values())}
    assert set(read_run(Path("s_plan.json"), 4, others).values()) == set(helmet.values())
    with pytest.raises(OpmliveError, match="runs 1 to 4"):
        read_run(Path("s_plan.json"), 5, names)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"version": 1, "runs": [3]}', 'not a plan: .* each have "sensors"'),
        (b'{"version": 1,\n"runs": [],}', "not a plan: line 2 is not JSON"),
        (
            '{"version": 1,\n"runs": [{"sensors": {"Hör": "L101"}}]}'.encode("cp1252"),
            "line 2: .* Save the file as UTF-8",
        ),
    ],
)
def test_a_spoilt_plan_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "plan.json").write_bytes(content)
    with pytest.raises(OpmliveError, match=cause):
        read_run(tmp_path / "plan.json", 1, {})
