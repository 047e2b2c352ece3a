"""Landmarks as other tools save them, and the frames that they are in."""

import json
from dataclasses import replace
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest

from opmlive.core.arrays import transform
from opmlive.core.errors import OpmliveError
from opmlive.files.landmarks import read_landmarks, with_landmarks
from opmlive.files.slotmap import read_slot_map
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet, template

TO_HEAD = mne.transforms.translation(0, 0.01, 0.03)
IN_HEAD = template()["landmarks"].astype(float)
PLACED = replace(builtin_helmet(), positions=builtin_helmet().positions - TO_HEAD[:3, 3], to_head=TO_HEAD)
HELMET = replace(PLACED, to_head=None)
POINTS = dict(zip(("nasion", "LPA", "RPA"), (1000 * (IN_HEAD - TO_HEAD[:3, 3])).round(3).tolist(), strict=True))
TURNED = {name: [-x, -y, z] for name, (x, y, z) in POINTS.items()}
FCSV = "# Markups fiducial file version = 4.11\n# CoordinateSystem = %s\n"
FCSV += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"


def lines(form, points=POINTS, names=None):
    rows = zip(names or points, points.values(), strict=True)
    return "".join(form.format(name=name, x=x, y=y, z=z) + "\n" for name, (x, y, z) in rows)


def markups(points):
    placed = [{"label": f"{name}-1", "position": position} for name, position in points.items()]
    unplaced = {"label": "LPA", "position": "", "positionStatus": "undefined"}
    return json.dumps({"markups": [{"coordinateSystem": "LPS", "controlPoints": [*placed, unplaced]}]})


FILES = {
    "ras.fcsv": FCSV % "0" + lines("1,{x},{y},{z},0,0,0,1,1,1,0,{name},,vtkMRMLModelNode4"),
    "lps.fcsv": FCSV % "LPS" + lines('node_1,{x},{y},{z},0,0,0,1,1,1,0,{name},"near, the ear",,2,0', TURNED),
    "slicer.mrk.json": markups(TURNED),
    "ras.csv": "label,r,a,s,defined,selected,visible,locked,description\nLPA,0,0,0,0,1,1,0,\n"
    + lines("{name},{x},{y},{z},1,1,1,0,"),
    "lps.tsv": "label\tl\tp\ts\n" + lines("{name}\t{x}\t{y}\t{z}", TURNED),
    "meshlab.pp": '<!DOCTYPE PickedPoints>\n<PickedPoints>\n<DocumentData><User name="a"/></DocumentData>\n'
    + lines('<point y="{y}" active="1" name="{name}" x="{x}" z="{z}"/>')
    + '<point x="0" y="0" z="0" active="0" name="nasion"/></PickedPoints>',
    "mne.hpts": "#made by hand\n" + lines("cardinal {name} {x} {y} {z}", names=("002", "1", "3")) + "hpi 1 9 80 30\n",
    "sides.txt": lines("{name} {x} {y} {z}", names=("Nasion", "Left", "right")),
    "sides.csv": "n,what,x,y,z\n" + lines("7,{name},{x},{y},{z}", names=("nasion", "left", "right")),
    "colons.txt": "Date: 2024-03-05\n" + lines("{name}: {x}, {y}, {z}") + "Operator: 3\n",
    "commas.txt": lines("{name}: {x}; {y}; {z}").replace(".", ","),
    "script.txt": lines("{name} = [{x},{y},{z}] mm"),
    "axes.txt": lines("{name} (x={x} y={y} z={z})"),
    "plain.json": json.dumps(POINTS),
    "missing.tsv": "name\tx\ty\tz\ninion\tn/a\tn/a\tn/a\nn/a\tn/a\tn/a\tn/a\n" + lines("{name}\t{x}\t{y}\t{z}"),
    "missing.txt": lines("{name} {x} {y} {z}") + "Cz 1 NaN 90\nNA NA NA NA\n",
    "columns.csv": ",".join(["", *POINTS])
    + "".join(f"\n{axis},{a},{b},{c}" for axis, a, b, c in zip("xyz", *POINTS.values(), strict=True)),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_same_head(cli, name):
    Path(name).write_text(FILES[name])
    np.testing.assert_allclose(with_landmarks(HELMET, Path(name)).to_head, TO_HEAD, atol=1e-5)
    shown = cli.json("inspect", name)
    assert shown["kind"] == "landmarks"
    positions = [channel["position"] for channel in shown["channels"]]
    np.testing.assert_allclose(positions, IN_HEAD - TO_HEAD[:3, 3], atol=1e-4)


def test_hpts_is_read_as_mne_reads_it(tmp_path):
    (path := tmp_path / "a.hpts").write_text(lines("cardinal {name} {x} {y} {z}", names="213") + "extra 1 0 5 90\n")
    theirs, ours = mne.channels.read_dig_hpts(path).get_positions(), read_landmarks(path, None)
    np.testing.assert_allclose(ours.landmarks, [theirs[name] for name in ("nasion", "lpa", "rpa")])
    np.testing.assert_allclose(ours.shape, theirs["hsp"])


def test_slicers_points_on_a_surface_that_it_took_for_lps_face_the_helmets_front(tmp_path):
    (path := tmp_path / "a.fcsv").write_text(FCSV % "LPS" + lines("1,{x},{y},{z},0,0,0,1,1,1,0,{name},,"))
    placed = with_landmarks(HELMET, path)
    np.testing.assert_allclose(placed.to_head, TO_HEAD, atol=1e-5)
    assert "read in LPS" in placed.notes[-1]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.tsv", "name x y z\nnasion n/a n/a n/a\nLPA -75 0 0\nRPA 75 0 0", "line 2: 'nasion' has no position"),
        ("a.fcsv", FCSV % "2" + lines("1,{x},{y},{z},0,0,0,1,1,1,0,{name},,"), "not in voxels"),
        ("a.fcsv", FCSV % "0" + lines("1,{x},{y},{z},0,0,0,1,1,1,0,F-1,,"), "It has F-1. Name the rows"),
        ("a.json", markups(POINTS).replace("LPS", "IJK"), "the coordinate system 'IJK'"),
        ("a.pp", "<PickedPoints><point", "cannot be read as a table of landmarks"),
    ],
)
def test_a_refusal_names_the_true_cause(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(OpmliveError, match=words):
        read_landmarks(tmp_path / name, HELMET)


def test_landmarks_of_mne_bids_are_in_the_heads_frame_and_its_recording_has_the_place(tmp_path):
    info = info_from_helmet(HELMET, TO_HEAD)
    info.set_montage(mne.channels.make_dig_montage(None, *IN_HEAD, coord_frame="head"))
    mne.io.RawArray(np.zeros((144, 10)), info, verbose="error").save(tmp_path / "a_raw.fif", verbose="error")
    where = mne_bids.BIDSPath("01", task="rest", root=tmp_path, datatype="meg")
    written = mne_bids.write_raw_bids(mne.io.read_raw_fif(tmp_path / "a_raw.fif"), where, verbose="error")
    (path,) = tmp_path.rglob("*_coordsystem.json")
    np.testing.assert_allclose(with_landmarks(HELMET, path).to_head, TO_HEAD, atol=1e-5)
    written.fpath.unlink()
    assert "head's own frame" in with_landmarks(HELMET, path).notes[-1]


@pytest.mark.parametrize("system", ["CTF", "EEGLAB", None])
def test_landmarks_in_another_makers_head_frame_leave_the_helmets_transform(tmp_path, system):
    nasion, left, right = (IN_HEAD - IN_HEAD[1:].mean(axis=0))[:, [1, 0, 2]] * [100, -100, 100]
    turn = mne.transforms.rotation(z=-np.arctan2(nasion[1], nasion[0]))
    points = dict(zip(("NAS", "LPA", "RPA"), transform(turn, np.array([nasion, left, right])).tolist(), strict=True))
    content = {"MEGCoordinateSystem": "Other", "HeadCoilCoordinates": points, "HeadCoilCoordinateSystem": system}
    (path := tmp_path / "x_coordsystem.json").write_text(json.dumps(content))
    placed = with_landmarks(PLACED, path)
    np.testing.assert_allclose(placed.to_head, TO_HEAD, atol=1e-6)
    np.testing.assert_allclose(placed.digitisation.landmarks, IN_HEAD, atol=1e-5)


def test_landmarks_in_an_mris_frame_are_refused(tmp_path):
    content = {"MEGCoordinateSystem": "Other", "HeadCoilCoordinates": POINTS, "HeadCoilCoordinateSystem": "ACPC"}
    (path := tmp_path / "x_coordsystem.json").write_text(json.dumps(content))
    with pytest.raises(OpmliveError, match="an MRI's says nothing"):
        with_landmarks(HELMET, path)


@pytest.mark.parametrize(
    "text", ["sensor\tslot\n", "My map\nSlot,Sensor,Remark\n,,\n", "sensor;where\n", "sensor,slot\nA,"]
)
def test_a_slot_map_of_headings_alone_is_refused(tmp_path, text):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(OpmliveError, match=r"only its headings|no row has both"):
        read_slot_map(tmp_path / "map.csv")
