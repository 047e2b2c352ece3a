"""`export --bids`, as MNE-BIDS, pandas and csv read it."""

import csv
import datetime
import json
from contextlib import closing
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from tools import ROOT, read_fif, write_session

from opmlive.core.stream import Stream
from opmlive.files.fif_writer import annotation_fields
from opmlive.files.live import read_live
from opmlive.files.mne_info import from_mne_info
from opmlive.files.xdf_writer import XdfWriter
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet
from opmlive.transport.description import header

DAY = datetime.datetime(2024, 3, 5, 9, 30, tzinfo=datetime.UTC)
PERSON = {"first_name": "Firstname", "last_name": "Lastname", "birthday": datetime.date(1990, 4, 2), "his_id": "H4711"}
RUN = ROOT / "tests/release/v2/run.xdf"  # of the participant P07, with the note "Coughed"
BIDS = ("--bids", "--out", "bids")
LABELS = (*BIDS, "--subject", "01", "--task", "tones")


def save(name="a_raw.fif", texts=(), notes=(), seed=0, **fields):
    info = info_from_helmet(builtin_helmet().take(range(0, 144, 12)), np.eye(4))
    raw = mne.io.RawArray(1e-12 * np.random.default_rng(seed).normal(size=(12, 600)), info, 40, verbose="error")
    raw.set_meas_date(DAY).info.update(line_freq=50, **fields)
    raw.set_annotations(mne.Annotations(0.01 * np.arange(len(texts)), 0, list(texts)))
    if notes:
        run = read_live([(500, {"kind": "annotation", "text": text}) for text in notes], set(), 600, 1000.0)
        raw.annotations.append(**annotation_fields(run.annotations, raw.first_time))
    raw.save(name, overwrite=True, verbose="error")
    return name


def read(pattern="sub-01*_meg.fif"):
    (file,) = Path("bids").rglob(pattern)
    return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(file.resolve(), check=False), verbose="error")


def contents():
    return {path: path.read_bytes() for path in Path("bids").rglob("*") if path.is_file()}


def sidecar(pattern):
    (file,) = Path("bids").rglob(pattern)
    return json.loads(file.read_text(encoding="utf-8"))


KEPT = ["+", "-0.5 deg", "-3", 'said "ouch', "it's", "a;b: c", "右", "BAD_blink", "#1", "two  spaces", "text/n/a"]
CHANGED = ['"ouch', "n/a", "NA", "None", "=1+1", "@SUM(A1)", "-2+3", "a\tb", "a b ", "a b\n", " bad", "1,5 cm"]


@pytest.mark.parametrize(("kept", "changed"), [(KEPT, CHANGED), (["y"], ["n"])])
def test_events_read_back_as_they_were_written_or_the_change_is_told(cli, kept, changed):
    cli("export", save(texts=[*changed, *kept]), *LABELS)
    (table,) = Path("bids").rglob("*_events.tsv")
    with table.open(encoding="utf-8", newline="") as file:
        texts = [row["trial_type"] for row in csv.DictReader(file, delimiter="\t")]
    annotations = read().annotations
    assert texts == list(annotations.description) == list(pd.read_csv(table, sep="\t")["trial_type"])
    np.testing.assert_allclose(annotations.onset - 0.04, 0.01 * np.arange(len(texts)), atol=1e-6)
    assert texts[len(changed) :] == kept
    assert sidecar("*_events.json")["trial_type"]["OriginalText"] == dict(zip(texts, changed, strict=False))
    assert not [text for text in texts[: len(changed)] if text.lower().startswith(("=", "+", "-", "@", "bad"))]
    assert "spreadsheets" in cli.err


def test_identity_stays_out_unless_it_is_asked_for(cli):
    texts, notes = ["LASTNAME arrives", "H4711", "left"], ["Her husband John phoned", "BAD_John laughed"]
    fields = {"subject_info": PERSON | {"sex": 2}, "experimenter": "Doctorname", "description": "Firstname's visit"}
    cli("export", save(texts=texts, notes=notes, **fields), *LABELS)
    everything = b"".join(contents().values()).lower()
    assert not [word for word in (b"firstname", b"lastname", b"h4711", b"john", b"doctorname") if word in everything]
    assert "--keep-identity" in cli.err
    (fif,) = Path("bids").rglob("*.fif")
    assert (read_fif(fif).info["subject_info"], read().info["meas_date"]) == ({"his_id": "sub-01", "sex": 2}, DAY)
    assert {*read().annotations.description} == {"[removed] arrives", "[removed]", "left", "note", "BAD_note"}
    assert Path("bids/participants.tsv").read_text().split("\n")[1].split("\t")[:3] == ["sub-01", "33", "F"]

    cli("export", "a_raw.fif", *LABELS, "--overwrite", "--keep-identity", "--daysback", 40000)
    info, shift = read_fif(fif).info, datetime.timedelta(40000)
    assert info["subject_info"] == PERSON | {"sex": 2, "birthday": PERSON["birthday"] - shift}
    assert (info["description"], read().info["meas_date"]) == ("Firstname's visit", DAY - shift)
    assert {*read().annotations.description} == {*texts, *notes}
    assert "Choose 36224 to 44641" in cli.error("export", "a_raw.fif", *LABELS, "--run", 2, "--daysback", 50000)


def test_a_runs_session_text_and_notes_stay_out_also_by_way_of_a_fif(cli):
    cli("export", RUN, "--out", "run_raw.fif")
    for number, file in enumerate((RUN, "run_raw.fif")):
        cli("export", file, *LABELS, "--run", number, "--daysback", 40000)
    everything = b"".join(contents().values())
    assert not [word for word in (b"Coughed", b"P07", b"pinned-stimuli") if word in everything]
    cli("export", RUN, *BIDS, "--task", "tones", "--keep-notes")
    assert {"Coughed", "before mark", "STI/1"} <= {*read("sub-P07*_meg.fif").annotations.description}


def test_a_note_is_text_unless_it_is_typed_as_a_bad_span(cli):
    raw = read_fif(save(notes=["Bad joke, laughed", "Edge of the cap adjusted", "boundary", "bad_luck"]))
    cut = lambda raw: mne.make_fixed_length_epochs(raw, 0.2, preload=True, verbose="error")  # noqa: E731
    plain = raw.copy().set_annotations(None).filter(20, 100, verbose="error")
    assert len(cut(raw)) == 3
    assert (raw.filter(20, 100, verbose="error").get_data() == plain.get_data()).all()
    assert len(cut(read_fif(save(notes=["BAD_sneeze"])))) == 2


@pytest.mark.parametrize(("more", "day"), [((), "20240305"), (("--daysback", 40000), "19140830")])
def test_an_empty_room_is_exported_once_and_linked(cli, more, day):
    for run in (1, 2):
        cli("export", save(), *LABELS, "--run", run, "--empty-room", save("noise_raw.fif", seed=1), *more)
    found = mne_bids.BIDSPath("01", task="tones", run=2, root="bids", datatype="meg").find_empty_room(True)
    assert (found.subject, found.session, found.task) == ("emptyroom", day, "noise")
    assert (mne_bids.read_raw_bids(found, verbose="error").get_data() == read_fif("noise_raw.fif").get_data()).all()

    other = save("other_raw.fif", seed=2)
    assert "another empty room" in cli.error("export", "a_raw.fif", *LABELS, "--empty-room", other, *more)
    assert "--session" in cli.error("export", other, *BIDS, "--subject", "emptyroom", "--session", "before")
    written = cli("export", other, *BIDS, "--subject", "emptyroom", "--run", 2, *more).split()[1].rstrip(".")
    cli("export", "a_raw.fif", *LABELS, "--run", 3, "--empty-room", written, *more)
    assert Path("bids", sidecar("*run-3_meg.json")["AssociatedEmptyRoom"]) == Path(written)


@pytest.mark.parametrize("output", ["field", "roi"])
def test_processed_data_are_a_derivative_that_says_what_made_it(cli, output):
    session = write_session("s.toml", helmet={"axes": 1}, learn={"enabled": False})
    cli("apply", session, save(description="Firstname"), "--out", "out")
    cli("export", f"out/{output}_raw.fif", *LABELS)
    (fif,) = Path("bids").rglob("*.fif")
    assert fif.as_posix() == f"bids/derivatives/opmlive/sub-01/meg/sub-01_task-tones_desc-{output}_meg.fif"
    assert (read_fif(fif).get_data() == read_fif(f"out/{output}_raw.fif").get_data()).all()
    described = sidecar("opmlive/dataset_description.json")
    assert (described["DatasetType"], described["GeneratedBy"][0]["Name"]) == ("derivative", "opmlive")
    assert sidecar("*_meg.json")["Processing"]["hfc_order"] == 1
    assert b"Firstname" not in b"".join(contents().values())
    labels = LABELS[3:]
    assert "derivatives" in cli.error("export", "a_raw.fif", "--bids", "--out", "bids/derivatives/opmlive", *labels)


def test_a_recorded_field_stream_is_a_derivative_too(cli):
    source = from_mne_info(read_fif(save()).info)
    with closing(XdfWriter(Path("lab.xdf"))) as writer:
        stream = writer.add_stream(header("motor-field", Stream(source, facts={"hfc_order": 1})))
        writer.write_samples(stream, np.full((50, 12), 1e-12), np.arange(50) / source.sfreq)
    cli("export", "lab.xdf", "--out", "lab_raw.fif")
    for run, file in enumerate(("lab.xdf", "lab_raw.fif")):
        written = cli("export", file, *LABELS, "--run", run)
        assert "derivatives" in written and "desc-field" in written


def test_what_people_have_added_to_a_data_set_is_kept(cli):
    cli("export", save(texts=["go"]), *LABELS)
    Path("bids/participants.tsv").write_text("participant_id\tage\tgroup\nsub-01\t41\tcontrol\n")
    Path("bids/README").rename("bids/README.md")
    cli("export", save(), *LABELS, "--overwrite")
    cli("export", save(), *BIDS, "--subject", "02", "--task", "tones")
    assert Path("bids/participants.tsv").read_text().split("\n")[1:3] == ["sub-01\t41\tcontrol", "sub-02\tn/a\tn/a"]
    assert not [*Path("bids").rglob("*events*"), *Path("bids").glob("README")]
    assert read().info["meas_date"] == DAY


def test_a_failure_in_mne_bids_is_our_message_and_changes_nothing(cli, monkeypatch):
    cli("export", save(), *LABELS)
    before, write = contents(), mne_bids.write_raw_bids

    def fail_late(*arguments):
        write(*arguments)
        raise ValueError("It refuses.")

    monkeypatch.setattr(mne_bids, "write_raw_bids", fail_late)
    assert "cannot be written as BIDS (It refuses.)" in cli.error("export", save(seed=1), *LABELS, "--overwrite")
    assert contents() == before
    cli.error("export", "a_raw.fif", "--bids", "--out", "new/bids", *LABELS[3:])
    assert not Path("new").exists()
