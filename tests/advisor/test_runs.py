"""Advice from recorded runs, in the lab world."""

import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from tools import setup_of, toml, write_session

from opmlive.advisor.activity import study
from opmlive.advisor.advice import Advisor
from opmlive.advisor.job import answer
from opmlive.advisor.request import Request
from opmlive.advisor.runs import band_pass, make_run
from opmlive.advisor.site import Site
from opmlive.core.chunk import Channel, Chunk, SourceInfo
from opmlive.core.quality import CHANNELS
from opmlive.core.stream import Stream
from opmlive.core.trials import Span
from opmlive.files.mne_info import to_mne_info
from opmlive.files.xdf_writer import XdfWriter
from opmlive.operators.filters import design
from opmlive.placement.responses import evoked_response, power_change, significance
from opmlive.simulation.lab import LabWorld
from opmlive.transport.description import header

ROIS = {"pre": "precentral-lh", "post": "postcentral-lh"}
SFREQ = 200.0
TONES = Request(runs=("run",), event=1)


@pytest.fixture(scope="module")
def site():
    return Site(setup_of(rois=ROIS))


@pytest.fixture(scope="module")
def slots(site):
    return [site.slots[slot] for slot in site.choose("sorm", {}, 12)]


@pytest.fixture(scope="module")
def world(site):
    return LabWorld(site.setup.geometry, 500, evoked_regions=["pre"])


def recorded(world, slots, seconds=46, **options):
    """The description and the samples of a run."""
    run = world.run(slots, SFREQ, **options)
    block = run.next(round(seconds * SFREQ))
    return run.info, np.c_[block.measured, block.triggers]


@pytest.fixture(scope="module")
def tones(world, slots):
    return recorded(world, slots)


def write_xdf(path, info, samples):
    """As one of our runs, in which no span was marked."""
    writer = XdfWriter(Path(path))
    writer.add_stream(
        header("s-quality", Stream(SourceInfo(tuple(Channel(name, "misc", "") for name in CHANNELS), SFREQ)))
    )
    writer.write_samples(
        writer.add_stream(header("s-raw", Stream(info, facts={"recording": 1}))),
        samples,
        np.arange(len(samples)) / SFREQ,
    )
    writer.close()
    return path


def run_of(site, info, samples, band=(1.0, 40.0), **options):
    array = site.setup.sensors.bind(info)
    return make_run("run", array, [Chunk(samples, np.arange(len(samples)) / SFREQ)], band, **options)


def true_snr(world, slots, source=0, band=(1, 40)):
    run = world.run(slots, SFREQ, evoked=0.0)
    field = run.patterns[:, source]
    return np.sqrt(field @ np.linalg.solve(run.covariances(design(band, [], SFREQ)).measured, field))


def distance(site, stated, source):
    return np.linalg.norm(site.head.positions[source.dipole] - stated["position"])


def test_an_evoked_response_is_found_shown_and_seen_better(cli, site, world, slots, tones):
    session = write_session("s.toml", rois=ROIS, sensors={"slots": slots})
    advice = cli.json("advise", session, "--from", write_xdf("a.xdf", *tones), "--event", 1, "--report", "a.html")
    activity = advice["activity"]
    assert (activity["reliable"], activity["trials"]) == (True, 61)
    assert distance(site, activity["sources"][0], world.brain.evoked[0]) < 0.015
    assert 1 <= len(advice["move"]) <= 3
    assert true_snr(world, advice["array"]) / true_snr(world, slots) > 1.03
    x, y, weights = np.transpose(activity["points"])
    assert -1 < np.average(x, weights=weights) < 0 and np.abs(y).max() < 1  # on the left
    assert "Where the activity is" in Path("a.html").read_text(encoding="utf-8")
    assert "this participant's activity" in cli("advise", session, "--from", "a.xdf")


def test_the_worker_advises_from_the_run_as_the_command_does(cli, slots, tones):
    session = write_session("s.toml", rois=ROIS, sensors={"slots": slots})
    request = {"runs": [write_xdf("a.xdf", *tones)], "event": 1}
    job = {"session": toml(rois=ROIS, sensors={"slots": slots}), "directory": ".", "has_source": False, "bad": []}
    reply = answer({**job, "request": request, "slots": dict(zip(slots, slots, strict=True))})
    assert reply["advice"]["array"] == cli.json("advise", session, "--from", "a.xdf", "--event", 1)["array"]
    assert 8 < min(reply["noise"].values()) < max(reply["noise"].values()) < 50


def test_without_a_response_the_advice_is_that_without_the_run(cli, world, slots):
    session = write_session("s.toml", rois=ROIS, sensors={"slots": slots})
    advice = cli.json("advise", session, "--from", write_xdf("a.xdf", *recorded(world, slots, evoked=0.0)))
    assert advice["activity"]["message"].startswith("No reliable evoked response")
    assert {**advice, "activity": None} == cli.json("advise", session, "--move", 3)


@pytest.mark.parametrize(
    ("samples", "working", "reason"),
    [(1, 12, "no 2 s"), (300, 12, "no 2 s"), (2000, 4, "4 of its"), (2000, 0, "0 of its")],
)
def test_a_run_that_can_tell_nothing_is_left_out(cli, slots, tones, samples, working, reason):
    session = write_session("s.toml", rois=ROIS, sensors={"slots": slots})
    poor = tones[1][:samples].copy()
    poor[:, working:12] = 0
    advise = ["advise", session, "--from", write_xdf("poor.xdf", tones[0], poor)]
    alone = cli.json(*advise)
    assert alone["activity"]["message"].startswith("No run is long enough")
    assert any(note.startswith("poor.xdf was left out") and reason in note for note in alone["notes"])
    assert alone["array"] == cli.json("advise", session, "--move", 3)["array"]
    if samples == 300:
        both = cli.json(*advise, write_xdf("a.xdf", *tones), "--event", 1)
        assert (both["activity"]["reliable"], both["activity"]["trials"]) == (True, 61)


def test_a_change_of_the_mu_rhythm_is_found(site, world, slots):
    request = Request(runs=("run",), event=3, band=(8.0, 13.0))
    finding = study(site, [run_of(site, *recorded(world, slots, 200), band=request.band)], request)
    assert distance(site, finding.description["sources"][0], world.brain.mu[0]) < 0.015


def test_runs_with_different_arrays_add_up(cli, site, world, slots):
    others = [site.slots[slot] for slot in site.choose("sorm", {}, 24)[12:]]
    for number, array in enumerate((slots, others)):
        write_xdf(f"{number}.xdf", *recorded(world, array, number=number))
    session = write_session("s.toml", rois=ROIS, sensors={"slots": others})
    one, both = (cli.json("advise", "--from", *runs, session)["activity"] for runs in (["1.xdf"], ["0.xdf", "1.xdf"]))
    assert both["trials"] == 2 * one["trials"]
    assert len(both["points"]) < len(one["points"])
    assert distance(site, both["sources"][0], world.brain.evoked[0]) < 0.015


def test_both_sides_of_a_bilateral_response_are_served():
    rois = {side: f"transversetemporal-{side}" for side in ("lh", "rh")} | {"motor": "precentral-lh"}
    site = Site(setup_of(rois=rois))
    slots = list(Advisor(site, [], Request(add=16)).advise()["array"])
    finding = study(site, [run_of(site, *recorded(LabWorld(site.setup.geometry, 501), slots, 90))], TONES)
    assert {source["region"] for source in finding.description["sources"]} == {"lh", "rh"}


def test_a_response_from_elsewhere_is_not_put_in_the_regions(site):
    slots = [site.slots[slot] for slot in site.choose("uniform", {}, 32)]
    world = LabWorld(site.setup.geometry, 502, evoked_regions=["lateraloccipital-rh"])
    finding = study(site, [run_of(site, *recorded(world, slots, evoked=6e-8))], TONES)
    assert finding.aim is None
    assert "outside the regions" in finding.description["message"]


def test_faults_in_a_run_cost_only_what_they_touch(site, world, tones):
    info, samples = tones[0], tones[1].copy()
    samples[:, 0], samples[:, 1] = np.nan, 0.0
    samples[3000:3010, 2] = 1e-3  # saturated
    samples[5000:5020, 3] += 1e-10  # a knock
    run = run_of(site, info, samples, spoilt=[Span(7000, 7600)])
    finding = study(site, [run], TONES)
    assert len(run.rows) == 10 and info.names[1] in finding.notes[0]
    assert 45 < finding.description["trials"] < 58
    assert distance(site, finding.description["sources"][0], world.brain.evoked[0]) < 0.02


def test_strong_interference_does_not_hide_which_sensors_are_quiet(site, world, slots):
    info, samples = recorded(world, slots, movement=3.0)
    aim = study(site, [run_of(site, info, samples)], TONES).aim
    layout = {site.slots.index(slot): aim.typical_noise for slot in slots}
    noisy = {slot: 25 * noise for slot, noise in layout.items()}
    run = world.run(slots, SFREQ, movement=3.0, evoked=0.0)
    parts, field = run.covariances(design([1, 40], [], SFREQ)), run.patterns[:, 0]
    quiet, loud = (field @ np.linalg.solve(parts.measured + more * parts.noise, field) for more in (0, 24))
    assert aim.goal.score(noisy) / aim.goal.score(layout) == pytest.approx(np.sqrt(loud / quiet), rel=0.25)


def test_a_fif_with_hfc_applied_by_mne_gives_the_same_place(cli, site, world, slots, tones):
    info = to_mne_info(site.setup.sensors.bind(tones[0]).source)
    raw = mne.io.RawArray(tones[1].T, info, verbose="error")
    raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, verbose="error"), verbose="error")
    raw.apply_proj(verbose="error").save("a_raw.fif", verbose="error")
    session = write_session("s.toml", rois=ROIS, sensors={"slots": slots})
    advice = cli.json("advise", session, "--from", "a_raw.fif", "--event", 1)
    assert distance(site, advice["activity"]["sources"][0], world.brain.evoked[0]) < 0.015
    assert true_snr(world, advice["array"]) / true_snr(world, slots) > 1.05


def test_numbered_annotations_stand_in_for_triggers_and_the_run_for_the_sessions_array(cli, site, slots, tones):
    raw = mne.io.RawArray(tones[1].T, to_mne_info(site.setup.sensors.bind(tones[0]).source), verbose="error")
    raw.pick("mag").set_annotations(mne.Annotations(0.375 + 0.75 * np.arange(60), 0, "5"))
    raw.save("a_raw.fif", verbose="error")
    advice = cli.json("advise", write_session("s.toml", rois=ROIS), "--from", "a_raw.fif", "--event", 5)
    assert (advice["activity"]["reliable"], advice["activity"]["trials"]) == (True, 60)
    assert list(advice["array"]) == slots


def test_noise_with_heavy_tails_passes_for_a_response_as_rarely_as_stated():
    rng, rows, chances = np.random.default_rng(0), np.arange(5), []
    for _ in range(60):
        before, after = np.cumsum(rng.standard_t(3, size=(2, 20, 12, 5)), axis=2) @ rng.normal(size=(5, 5))
        both = evoked_response(after, rows, np.eye(5), 12, rng), power_change(before, after, rows, np.eye(5), rng)
        chances.append([significance([response]) for response in both])
    assert (np.less_equal(chances, 0.01).sum(axis=0) <= 3).all()
    np.testing.assert_allclose(np.mean(chances, axis=0), 0.5, atol=0.12)


def test_the_band_pass_keeps_the_band_in_phase_and_drops_drift_and_mains():
    times = np.arange(4000)[:, None] / SFREQ
    wanted = np.sin(2 * np.pi * 10 * times)
    filtered = band_pass(wanted + 1e4 * (1 + times) + 30 * np.sin(2 * np.pi * 50 * times), (1.0, 70.0), SFREQ)
    assert np.abs(filtered - wanted)[600:-600].max() < 0.02


def test_questions_that_cannot_be_answered_say_why(cli, data, slots, tones):
    session = write_session("s.toml", rois=ROIS, sensors={"slots": slots})
    advise = ["advise", session, "--from", write_xdf("a.xdf", *tones)]
    assert "codes are: 1, 2, 3" in cli.error(*advise, "--event", 7)
    assert "under 90 Hz" in cli.error(*advise, "--band", 60, 95)
    assert "LOW HIGH" in cli.error(*advise, "--band", 13, 8)
    assert "Leave out --goal" in cli.error(*advise, "--goal", "net")
    assert "with --from" in cli.error("advise", session, "--event", 1)
    assert "no such file" in cli.error(*advise, "missing.xdf")
    assert "is an average" in cli.error(*advise, data / "opm_auditory" / "opm-evoked-ave.fif")
    assert "12 whole trials" in cli(*advise, "--event", 2)


def test_advice_from_xdf_loads_neither_mne_nor_scipy(cli, slots, tones):
    arguments = ["advise", str(write_session("s.toml", sensors={"slots": slots})), "--from", write_xdf("a.xdf", *tones)]
    code = f"from opmlive.cli import opmlive; import sys; opmlive({arguments}, standalone_mode=False);"
    code += "assert not {'mne', 'scipy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_each_axis_of_a_triaxial_sensor_has_the_noise_that_the_run_shows(slots):
    site = Site(setup_of(rois=ROIS, helmet={"axes": 3}, sensors={"slots": slots[:6]}))
    run = LabWorld(site.setup.geometry, 500, evoked_regions=["pre"]).run(slots[:6], SFREQ)
    block = run.next(9200)
    samples = np.c_[block.measured, block.triggers]
    samples[:, 1] = 0
    advisor = Advisor(site, site.sensors(), TONES, study(site, [run_of(site, run.info, samples)], TONES))
    densities = np.sqrt(np.ravel([sensor.noise for sensor in advisor.before]) / site.clean.variance(1e15))
    assert np.isinf(densities[1])
    np.testing.assert_allclose(np.delete(densities, 1), np.delete(run.noise, 1), rtol=0.4)
    assert advisor.advise()["benefit"]["snr"] > 1.05
