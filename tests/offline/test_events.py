"""Trigger codes, markers and annotations are events alike, and every average keeps the same trials."""

import csv
import re
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pytest
from tools import chunks_of, read_fif, relative, setup_of, write_session

import opmlive
from opmlive.advisor.site import Site
from opmlive.chain.chain import Chain
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.stream import Stream
from opmlive.core.trials import Trial
from opmlive.files.events import EventSeries, choose_events, count_events, read_events
from opmlive.files.mne_info import to_mne_info
from opmlive.files.recordings import open_recording
from opmlive.files.xdf_writer import XdfWriter
from opmlive.operators.averaging import Averager, TrialSelection, too_loud
from opmlive.simulation.behaviour import behaviour_of
from opmlive.simulation.lab import LabWorld
from opmlive.transport.description import header, marker_header

SFREQ, TONES = 200.0, 30
ROIS = {"pre": "precentral-lh"}
FIXED = {"learn": {"enabled": False}}  # so that no burst is marked, and only the rule for loud trials is at work


class ToneRun:
    """Twelve sensors over a response to 30 tones, saved with its events in any of the ways that labs have."""

    def __init__(self):
        site = Site(setup_of(rois=ROIS))
        self.slots = [site.slots[slot] for slot in site.choose("sorm", {}, 12)]
        run = LabWorld(site.setup.geometry, 500, evoked_regions=["pre"]).run(self.slots, SFREQ, evoked=6e-8)
        block = run.next(round(22.7 * SFREQ))
        self.source = site.setup.sensors.bind(run.info).source
        line = np.where(block.triggers.ravel() == 1, 1.0, 0.0)
        self.samples, self.onsets = np.c_[block.measured, line], np.flatnonzero(np.diff(line) > 0) + 1
        assert len(self.onsets) == TONES

    def without_triggers(self):
        return self.samples * np.r_[np.ones(12), 0]

    def xdf(self, path, samples, lose=slice(0), **streams):
        """Each stream is a list of (sample, text)."""
        writer, times = XdfWriter(Path(path)), 100 + np.arange(len(samples)) / SFREQ
        number = writer.add_stream(header("MEG", Stream(self.source)))
        writer.write_samples(number, np.delete(samples, lose, axis=0), np.delete(times, lose))
        for name, markers in streams.items():
            number = writer.add_stream(marker_header(name, 1))
            for sample, text in markers:
                writer.write_marker(number, [text], times[sample])
        writer.close()
        return path

    def raw(self, samples, text=None):
        raw = mne.io.RawArray(samples.T.copy(), to_mne_info(self.source), first_samp=777, verbose="error")
        return raw.set_annotations(mne.Annotations(self.onsets / SFREQ, 0, text)) if text else raw

    def named(self, text):
        return [(sample, text) for sample in self.onsets]


@pytest.fixture(scope="module")
def run():
    return ToneRun()


@pytest.fixture
def merge(cli, run):
    session = write_session("s.toml", rois=ROIS, sensors={"slots": run.slots}, **FIXED)

    def merged(source, *options):
        if isinstance(source, mne.io.BaseRaw):
            source.save(source := "run_raw.fif", overwrite=True, verbose="error")
        cli("merge", session, source, *options, "--out", "m-ave.fif", "--overwrite")
        return mne.read_evokeds("m-ave.fif", verbose="error")[0].pick(run.slots)

    return merged


def test_codes_markers_and_annotations_give_one_average(cli, run, merge):
    by_wire, silent = merge(run.raw(run.samples), "--event", 1), run.without_triggers()
    others = [
        merge(run.xdf("number.xdf", silent, Markers=run.named("1.0")), "--event", 1),
        merge(run.xdf("text.xdf", silent, Markers=[(3, "start"), *run.named("left hand ")])),
        merge(run.raw(silent, "badge"), "--event", "badge"),
    ]
    for other in others:
        assert other.nave == by_wire.nave == TONES
        assert relative(other.data, by_wire.data) < 1e-3


@pytest.mark.parametrize("text", ["badge", "BAD_blink", "Edge of the screen", "boundary"])
def test_an_outside_marker_is_an_event_whatever_its_text_also_once_exported(cli, run, merge, text):
    path = run.xdf("run.xdf", run.without_triggers(), Markers=run.named(text))
    cli("export", path, "--out", "e_raw.fif")
    assert merge(path, "--event", text).nave == merge("e_raw.fif", "--event", text).nave == TONES
    raw = read_fif("e_raw.fif")
    events, names = mne.events_from_annotations(raw, verbose="error")
    assert events[:, 0].tolist() == run.onsets.tolist()
    assert len(mne.Epochs(raw, events, names, -0.1, 0.4, preload=True, verbose="error")[text]) == TONES


def test_one_stray_pulse_does_not_win_and_rival_sources_are_listed(cli, run, merge):
    samples = run.without_triggers()
    samples[2000:2010, -1] = 1
    path = run.xdf("stray.xdf", samples, Markers=run.named("1"))
    assert merge(path).nave == merge(path, "--event", 1).nave == TONES
    assert "passing over STI: 1 of code 1" in cli.err
    assert merge(path, "--trigger", "STI").nave == 1

    path = run.xdf("rivals.xdf", run.samples, Buttons=[(sample + 60, "1") for sample in run.onsets[:20]])
    refused = cli.error("merge", "s.toml", path, "--event", 1, "--out", "x-ave.fif")
    assert "STI: 30 of code 1; Buttons: 20 of '1'" in refused and "--trigger" in refused
    assert merge(path, "--trigger", "Buttons").nave == 20
    inspected = cli.json("inspect", path)
    assert (inspected["events"], inspected["markers"]) == ({"STI": {"1": 30}}, {"Buttons": {"1": 20}})
    assert "Events on Buttons: 20 of '1'" in cli("inspect", path)


def test_the_choice_among_events():
    def series(source, name, samples):
        return EventSeries(source, name, np.array(samples), 100.0, is_trigger=source == "STI")

    cues = np.arange(60) * 300
    pulses, markers = series("STI", "2", cues), series("Task", "left", cues[1:] + 3)
    assert choose_events([markers, pulses], None, "run") is pulses  # the same events, and its times are exact
    assert choose_events([markers, pulses], " left", "run") is markers
    with pytest.raises(OpmliveError, match=r"Task: 59 of 'left'; STI: 5 of code 2\). Choose one with --event"):
        choose_events([markers, series("STI", "2", cues[:5] + 150)], None, "run")
    with pytest.raises(OpmliveError, match="Did you mean 'left'"):
        choose_events([markers, pulses], "Left", "run")
    with pytest.raises(OpmliveError, match="no triggers, markers or annotations"):
        choose_events([], "left", "run")


def test_events_keep_their_samples_over_gaps_and_pauses(tmp_path, run):
    lost = slice(run.onsets[5] - 20, run.onsets[5] + 20)
    recording = open_recording(run.xdf(tmp_path / "gap.xdf", run.samples, lost, Markers=run.named("tone")))
    pulses, markers = read_events(recording)
    assert count_events([markers]) == {"Markers": {"tone": TONES - 1}}
    assert markers.samples.tolist() == pulses.samples.tolist()

    raw = run.raw(run.samples, "tone")
    raw.annotations.append(raw.first_time + (run.onsets[5] + 30) / SFREQ, 0.25, "BAD_ACQ_SKIP")
    raw.save(tmp_path / "paused_raw.fif", buffer_size_sec=1 / SFREQ * 5, verbose="error")
    pulses, markers = read_events(open_recording(tmp_path / "paused_raw.fif"))
    assert markers.samples.tolist() == pulses.samples.tolist() != run.onsets.tolist()


@pytest.mark.parametrize(("sensors", "trials"), [(slice(12), [10]), ([4], [0, 1, 2, 7, 20])])
def test_loud_trials_are_left_out_and_counted(cli, run, merge, sensors, trials):
    samples, twitch = run.samples.copy(), 50e-12 * np.hanning(40) * np.sin(2 * np.pi * 15 * np.arange(40) / SFREQ)
    pattern = np.zeros(13)
    pattern[sensors] = np.random.default_rng(0).normal(size=12)[sensors]
    for onset in run.onsets[trials]:
        samples[onset + 10 : onset + 50] += np.outer(twitch, pattern)
    quiet = run.samples.copy()
    for onset in run.onsets[trials]:
        quiet[onset : onset + 30, -1] = 0
    right, got = merge(run.raw(quiet)), merge(run.raw(samples))
    assert got.nave == right.nave == TONES - len(trials)
    assert relative(got.data, right.data) < 0.05
    assert f"{got.nave} trials" in cli.out and "Trials left out: " in cli.out


def test_a_threshold_keeps_the_trials_that_mne_keeps(cli, run, merge):
    run.raw(run.samples).save("in_raw.fif", verbose="error")
    plain = write_session("p.toml", sensors={"slots": run.slots}, **FIXED)
    cli("apply", plain, "in_raw.fif", "--out", "out")
    clean = read_fif(next(Path("out").glob("*clean*"))).set_annotations(None)
    events = mne.find_events(clean, verbose="error")
    sizes = np.ptp(mne.Epochs(clean, events, 1, -0.1, 0.4, verbose="error").get_data("mag"), axis=2).max(axis=1)
    limit = float(np.median(sizes))
    epochs = mne.Epochs(clean, events, 1, -0.1, 0.4, reject={"mag": limit}, preload=True, verbose="error")
    assert merge("in_raw.fif", "--reject", limit).nave == len(epochs) == TONES // 2
    assert "in tesla" in cli.error("merge", "s.toml", "in_raw.fif", "--reject", 4000, "--out", "x-ave.fif")
    assert "30 too loud" in cli.error("merge", "s.toml", "in_raw.fif", "--reject", 4e-15, "--out", "x-ave.fif")


@pytest.mark.parametrize("held", [4, 100])
def test_the_running_average_drops_a_loud_first_trial(held):
    trials = np.random.default_rng(0).normal(size=(30, 50, 3))
    trials[[0, 17]] *= 20
    selection = TrialSelection()
    averager = Averager(selection, 0, held)
    for time, data in enumerate(trials):
        selection.add(Trial("a", time, data, time + np.zeros(50), ()))
        averager.add(time, data)
    count, mean, _ = averager.result()
    assert count == 28
    np.testing.assert_allclose(mean, np.delete(trials, [0, 17], axis=0).mean(axis=0), atol=1e-6)


def test_loud_trials_are_found_when_they_are_the_most_and_a_resting_persons_are_not(data):
    real = read_fif(data / "continuous" / "sample_24s_raw.fif").pick("mag").filter(1, 40, verbose="error")
    sizes = np.ptp(mne.make_fixed_length_epochs(real, 0.5, verbose="error").get_data(verbose="error"), axis=2)
    assert not too_loud(sizes).any()
    moved = np.arange(len(sizes)) % 3 > 0
    assert too_loud(sizes * np.where(moved, 5, 1)[:, None]).tolist() == moved.tolist()


def test_advice_takes_words_for_events_on_the_command_line_and_in_python(cli, run):
    session, samples = write_session("s.toml", rois=ROIS, sensors={"slots": run.slots}, **FIXED), run.without_triggers()
    samples[run.onsets[9] + 20 : run.onsets[9] + 24, 3] += 5e-11
    advice = cli.json("advise", session, "--from", run.xdf("a.xdf", samples, Markers=run.named("beep")))
    activity = advice["activity"]
    assert (activity["reliable"], activity["trials"], activity["sources"][0]["event"]) == (True, TONES - 1, "beep")
    assert any("29 kept" in note for note in advice["notes"])
    in_python = opmlive.advise(None, run.slots, ROIS, runs=run.raw(samples, "beep"), event="beep", settings=FIXED)
    assert (in_python.activity["trials"], in_python.after) == (TONES - 1, advice["array"])


def test_the_sensors_delay_is_allowed_for_once(cli, run, merge):
    late = np.c_[np.roll(run.samples[:, :12], 2, axis=0), run.samples[:, 12]]  # by 10 ms
    late[:2] = late[2]
    right = merge(run.raw(run.samples))
    assert relative(merge(run.raw(late)).data, right.data) > 0.3
    write_session("s.toml", rois=ROIS, sensors={"slots": run.slots, "delay": 0.01}, **FIXED)
    assert relative(merge(run.raw(late)).data, right.data) < 0.01
    run.raw(late, "tone").save("late_raw.fif", verbose="error")
    fixed = write_session("f.toml", sensors={"slots": run.slots, "delay": 0.01}, **FIXED)
    for source, folder in ("late_raw.fif", "once"), ("once/clean_raw.fif", "twice"):
        cli("apply", fixed, source, "--out", folder)
        clean = read_fif(f"{folder}/clean_raw.fif")
        for events in mne.find_events(clean, verbose="error"), mne.events_from_annotations(clean, verbose="error")[0]:
            assert (events[:, 0] - clean.first_samp).tolist() == (run.onsets + 2).tolist()
    assert "write 4 ms as 0.004" in cli.error("inspect", write_session("ms.toml", sensors={"delay": 4}))


@pytest.mark.parametrize("sizes", [[1], [7, 300]])
def test_the_chain_dates_late_samples_back_and_leaves_triggers_at_their_time(run, sizes):
    setup = setup_of(rois=ROIS, sensors={"slots": run.slots, "delay": 0.012})
    chain = Chain(setup.sensors.bind(run.source), setup.priors, setup.tables)
    chunks = chunks_of(run.samples[:400], SFREQ, sizes)
    currents = [result for chunk in chunks for name, result in chain.process(chunk) if name == "roi"]
    times, data = np.concatenate([c.times for c in currents]), np.concatenate([c.data for c in currents])
    np.testing.assert_allclose(times, np.arange(400) / SFREQ - 0.012)
    np.testing.assert_allclose(times[1:][np.diff(data[:, -1]) > 0], run.onsets[:3] / SFREQ, atol=0.5 / SFREQ)


@pytest.mark.parametrize("is_line", [True, False])
def test_a_stream_of_numbers_that_states_a_rate_holds_events_too(tmp_path, run, is_line):
    """As a trigger box's own line, or as sparse codes from a sender that declares a rate all the same."""
    writer, times = XdfWriter(tmp_path / "run.xdf"), np.arange(len(run.samples)) / SFREQ
    writer.write_samples(writer.add_stream(header("MEG", Stream(run.source))), run.without_triggers(), times)
    box = header("Box", Stream(SourceInfo((Channel("line", "misc", ""),), SFREQ)))
    box.find("type").text = "Trigger" if is_line else "Markers"
    rows = slice(None) if is_line else run.onsets
    writer.write_samples(writer.add_stream(box), 7 * run.samples[rows, 12:], times[rows])
    writer.close()
    (series,) = read_events(open_recording(tmp_path / "run.xdf"))
    assert (series.source, series.name, series.samples.tolist()) == ("Box", "7", run.onsets.tolist())


def test_runs_that_do_not_belong_together_are_named_and_an_event_picks_a_condition(cli, run, merge):
    loud = run.without_triggers() * 10
    run.raw(loud, "right").save("loud_raw.fif", verbose="error")
    left = merge(run.raw(run.without_triggers(), "left"))
    merge("run_raw.fif", "loud_raw.fif")
    assert "'left' in run_raw.fif, 'right' in loud_raw.fif" in cli.err
    assert re.search(r"loud_raw.fif are (9|10|11) times as loud", cli.err)

    right = left.copy()
    left.comment, right.comment, right.nave = "left", "right", 7
    mne.write_evokeds("both-ave.fif", [left, right], verbose="error")
    assert merge("both-ave.fif", "--event", "right").nave == 7


def test_bids_lists_the_events_that_are_named_whatever_their_source(cli, run):
    markers = [(100, "badge"), (200, "right"), (300, "left")]
    path = run.xdf("run.xdf", run.samples, slice(2000, 2010), Markers=markers)
    export = ["export", path, "--bids", "--subject", "01", "--task", "t", "--line-frequency", 50, "--out", "bids"]
    assert "Did you mean 'left'" in cli.error(*export, "--event", "lfet")
    cli(*export, "--event", "left", "--event", "badge", "--event", 1)
    with next(Path("bids").rglob("*_events.tsv")).open(encoding="utf-8-sig") as file:
        listed = Counter(row["trial_type"] for row in csv.DictReader(file, delimiter="\t"))
    assert listed == {"STI/1": TONES, "left": 1, "marker/badge": 1, "BAD_gap 10 samples": 1, "EDGE boundary": 1}


def test_merge_and_advice_leave_out_the_trials_in_the_spans_that_apply_marks(cli, run):
    geometry = setup_of(rois=ROIS).geometry
    fidgeting = LabWorld(geometry, 500, evoked_regions=["pre"]).run(
        run.slots, SFREQ, person=behaviour_of("fidgets", knocks=10)
    )
    block = fidgeting.next(round(45 * SFREQ))
    run.raw(np.c_[block.measured, block.triggers]).save("run_raw.fif", verbose="error")
    session = write_session("s.toml", rois=ROIS, sensors={"slots": run.slots}, trials={"reject": "off"})
    cli("apply", session, "run_raw.fif", "--out", "out")
    clean = read_fif("out/clean_raw.fif")
    clean.annotations.delete(np.flatnonzero(clean.annotations.description == "BAD_startup"))
    events = mne.find_events(clean, verbose="error")
    kept = len(mne.Epochs(clean, events, 1, -0.1, 0.4, preload=True, verbose="error"))
    assert 30 < kept < 58
    assert re.search(
        rf"{kept} trials on .* \d+ knock", cli("merge", session, "run_raw.fif", "--event", 1, "--out", "m-ave.fif")
    )
    advice = cli.json("advise", session, "--from", "run_raw.fif", "--event", 1)
    assert kept - 6 <= advice["activity"]["trials"] <= kept + 2  # its window differs, and it needs 2 s between spans
    assert any("knock" in note for note in advice["notes"])
