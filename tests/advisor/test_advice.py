"""The advisor, as the operator uses it."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from tools import correlation, even_slots, setup_of, write_session

from opmlive.advisor.site import Site
from opmlive.chain.learning.operators import OperatorBuilder
from opmlive.core.chunk import Channel, SourceInfo

SLOTS = even_slots(12)
MAP = {f"S{number}": slot for number, slot in enumerate(SLOTS)}


def mean(figures):
    return np.mean(list(figures["regions"].values()))


def added(advice):
    return [step["slot"] for step in advice["add"]]


def test_the_promised_figures_are_what_the_chain_achieves():
    setup, rng = setup_of(sensors={"slots": SLOTS}), np.random.default_rng(0)
    array = setup.sensors.bind(SourceInfo(tuple(map(Channel, SLOTS)), 1000.0))
    operators, site = OperatorBuilder(array, setup.priors, setup.tables).build(np.ones(12, bool)), Site(setup)
    moments = rng.normal(size=(6000, setup.priors.gain.shape[1])) * 1e-7 / np.sqrt(setup.priors.gain.shape[1])
    true = moments @ setup.priors.gain.T
    measured = true[:, array.rows] + rng.normal(size=(6000, 12)) * np.sqrt(
        setup.tables.clean.variance(setup.tables.sensors.noise)
    )
    measured -= measured @ operators.removed @ operators.removed.T
    figures = site.figures({sensor.slot: sensor.noise for sensor in site.sensors()})
    achieved = correlation(measured @ operators.roi, moments @ setup.geometry.regions.weights.T)
    np.testing.assert_allclose(list(figures["regions"].values()), achieved, atol=0.03)
    assert figures["field"] == pytest.approx(1 - (operators.field(measured) - true).var() / true.var(), abs=0.02)


@pytest.mark.parametrize("axes", [1, 3])
def test_scoring_all_slots_at_once_equals_scoring_each(axes):
    site = Site(setup_of(helmet={"axes": axes}))
    layout, noise = dict.fromkeys(range(0, 144, 20), site.problem.noise), 3 * site.problem.noise
    for quality in (site.currents, site.field):
        each = [quality.score({**layout, slot: noise}) for slot in range(1, 20)]
        np.testing.assert_allclose(quality.scores_with(layout, noise)[1:20], each, atol=1e-6)


@pytest.mark.parametrize("method", ["sorm", "ssa", "qr", "uniform", "norm"])
@pytest.mark.parametrize("axes", [1, 2])
def test_every_method_fills_only_free_slots_and_gains(cli, method, axes):
    sensors = {"slots": SLOTS[:5]}
    first = added(
        cli.json(
            "advise", write_session("s.toml", helmet={"axes": axes}, sensors=sensors), "--add", 4, "--method", method
        )
    )
    session = write_session("s.toml", helmet={"axes": axes}, sensors={**sensors, "blocked": first})
    advice = cli.json("advise", session, "--add", 4, "--method", method)
    assert len({*first, *added(advice), *SLOTS[:5]}) == 13
    assert advice["after"]["field"] > advice["before"]["field"]
    assert mean(advice["after"]) > mean(advice["before"])


def test_knowing_hfc_and_refining_each_help(cli):
    session = write_session("s.toml", sensors={"slots": []})
    plain, aware, refined = (
        cli.json("advise", session, "--add", 8, "--goal", "net", *flags) for flags in (["--no-hfc"], [], ["--refine"])
    )
    assert mean(plain["after"]) < mean(aware["after"]) < mean(refined["after"])
    for method in ("ssa", "qr"):
        plain, aware = (
            cli.json("advise", session, "--add", 8, "--method", method, flag) for flag in ("--no-hfc", "--hfc")
        )
        assert plain["after"]["field"] < aware["after"]["field"]


def test_ssas_four_protocols(cli):
    session = write_session("s.toml", helmet={"axes": 2}, sensors={"slots": []})
    protocols = ("I", "II", "III", "IV")
    found = {p: cli.json("advise", session, "--add", 10, "--method", "ssa", "--protocol", p) for p in protocols}
    assert added(found["I"]) == added(found["II"]) != added(found["III"]) != added(found["IV"])
    assert {step["axes"] for step in found["II"]["add"]} == {"yz"} != {step["axes"] for step in found["I"]["add"]}
    assert max(found, key=lambda protocol: found[protocol]["after"]["field"]) != "I"


def test_dual_axis_sensors_in_a_triaxial_helmet(cli):
    session = write_session("s.toml", helmet={"axes": 3}, sensors={"slots": [], "axes": "yz"})
    assert cli.json("advise", session, "--method", "qr", "--modes", 2, "--add", 5)["add"][0]["axes"] == "yz"


def test_moves_respect_pins_and_failures_and_can_be_made_in_order(cli):
    sensors = {"map": MAP, "pinned": ["S0", SLOTS[1]], "failed": ["S2"]}
    advice = cli.json("advise", write_session("s.toml", sensors=sensors), "--move", 5)
    slots = dict(MAP)
    for move in advice["move"]:
        assert slots[move["sensor"]] == move["from"]
        assert move["to"] not in slots.values()
        assert move["gain"] > 0
        slots[move["sensor"]] = move["to"]
    assert len(advice["move"]) == 5
    assert [slots[sensor] for sensor in ("S0", "S1", "S2")] == SLOTS[:3]
    assert advice["instructions"][0] == "Move sensor {sensor} from {from} to {to}.".format(**advice["move"][0])


def test_the_cheapest_to_take_away_is_the_failed_one_and_then_the_noisy_one(cli):
    session = write_session("s.toml", sensors={"map": MAP, "failed": ["S7"], "own_noise": {"S0": 1e5}})
    assert [step["sensor"] for step in cli.json("advise", session, "--remove", 2)["remove"]] == ["S7", "S0"]
    assert "has 12 that are not pinned" in cli.error("advise", session, "--remove", 13)


def test_a_fresh_layout_keeps_only_the_pinned_and_gives_the_noisiest_the_last_slot(cli):
    session = write_session("s.toml", sensors={"map": MAP, "pinned": ["S3"], "own_noise": {"S5": 60}})
    advice = cli.json("advise", session, "--fresh", "--refine", "--goal", "net")
    assert {step["sensor"] for step in advice["add"]} == MAP.keys() - {"S3"}
    assert advice["add"][-1]["sensor"] == "S5"
    assert mean(advice["after"]) > mean(advice["before"])


def test_sensors_without_names_are_told_apart_only_if_they_differ(cli):
    alike = cli.json("advise", write_session("s.toml", sensors={"slots": SLOTS}), "--fresh")
    new = [step for step in alike["add"] if step["slot"] not in SLOTS]
    assert alike["instructions"] == [f"Move the sensor from {step['sensor']} to {step['slot']}." for step in new]
    session = write_session("s.toml", sensors={"slots": SLOTS, "own_noise": {SLOTS[0]: 60}})
    advice = cli.json("advise", session, "--fresh", "--apply")
    slot = advice["add"][-1]["slot"]
    assert advice["instructions"][-1] == f"Move the sensor from {SLOTS[0]} to {slot}."
    assert tomllib.loads(session.read_text())["sensors"]["own_noise"] == {slot: 60}


def test_it_says_when_one_more_is_not_worth_it(cli):
    assert "is worth it" in cli("advise", write_session("s.toml", sensors={"slots": SLOTS[:4]}))
    assert "is not worth it" in cli("advise", session := write_session("s.toml", sensors={"slots": even_slots(135)}))
    assert "9 slots are empty" in cli.error("advise", session, "--add", 10)


def test_apply_keeps_comments_and_a_backup(cli):
    before = f'# visit 2\n[Source]\ndriver = "simulator"\n[sensors]\nslots = [ # mine\n"{SLOTS[0]}", # stiff\n'
    before += f'{str(SLOTS[1:])[1:]}\npinned = ["{SLOTS[0]}"]\n[sensors.own_noise]\n' + "".join(
        f"{s} = 16\n" for s in SLOTS
    )
    Path("s.toml").write_text(before)
    advice = cli.json("advise", "s.toml", "--add", 2, "--move", 1, "--apply")
    after, (move,) = Path("s.toml").read_text(), advice["move"]
    sensors = tomllib.loads(after)["sensors"]
    assert set(sensors["slots"]) == {*SLOTS, move["to"], *added(advice)} - {move["from"]}
    assert sensors["own_noise"].keys() == {*SLOTS, move["to"]} - {move["from"]}
    assert all(comment in after for comment in ("# visit 2", "# mine", "# stiff"))
    assert Path("s.toml.1.bak").read_text() == before
    assert cli.json("advise", "s.toml", "--apply")["before"] == advice["after"]
    assert Path("s.toml.2.bak").read_text() == after


def test_apply_leaves_a_map_file_alone(cli):
    Path("m.tsv").write_text(table := "sensor\tslot\n" + "".join(f"{a}\t{b}\n" for a, b in MAP.items()))
    advice = cli.json(
        "advise", write_session("s.toml", sensors={"map": "m.tsv", "noise": 12}), "--move", 1, "--add", 1, "--apply"
    )
    (move,), sensors = advice["move"], tomllib.loads(Path("s.toml").read_text())["sensors"]
    assert sensors == {"noise": 12, "map": {**MAP, move["sensor"]: move["to"], "new-1": added(advice)[0]}}
    assert Path("m.tsv").read_text() == table


def test_a_plan_covers_the_helmet_in_six_runs(cli):
    plan = cli.json("plan", write_session("s.toml", sensors={"slots": []}), "--sensors", 32, "--anchors", 9, "--write")
    runs = [list(run["sensors"].values()) for run in plan["runs"]]
    assert [len(set(run)) for run in runs] == [32] * 6
    assert len({slot for run in runs for slot in run}) == 144
    assert all(run[:9] == plan["anchors"] for run in runs)
    first, last = (cli.json("advise", f"s_run-{number}.toml")["before"] for number in (1, 6))
    assert mean(first) > mean(last)


def test_a_plan_with_named_anchors(cli):
    session = write_session("s.toml", sensors={"map": MAP, "pinned": ["S0"], "blocked": ["L102"]})
    plan = cli.json("plan", session, "--anchors", "s1, L305")
    assert plan["anchors"] == [*SLOTS[:2], "L305"]
    assert len(plan["runs"]) == 16
    assert "Run 16" in cli("plan", session, "--anchors", "s1, L305")
    assert "fewer anchors" in cli.error("plan", session, "--anchors", 12)
