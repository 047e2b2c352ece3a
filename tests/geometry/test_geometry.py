"""Helmets, heads, regions and the cache."""

import hashlib
from dataclasses import replace

import mne
import numpy as np
import pytest
from nibabel.freesurfer import write_annot
from tools import bem_surface, relative, setup_of, source_space, write_forward, write_helmet

from opmlive.core.arrays import transform, unit
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.names import key, split_axis
from opmlive.geometry.cache import cache_directory, cached
from opmlive.geometry.fit import Surface
from opmlive.geometry.forward import head_from_forward
from opmlive.geometry.helmet import make_helmet
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.regions import atlas
from opmlive.geometry.template import builtin_helmet, template
from opmlive.placement.dipoles import Coils
from opmlive.session.geometry import geometry_of

HAND = {"hand": {"centre": [-0.037, 0.014, 0.096], "radius": 0.025}}
FEW = builtin_helmet().take(range(0, 144, 3))


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("L101_bz-s32", ("L101", "z")),
        ("s32_by", ("s32", "y")),
        ("00:01:28", ("00:01", "z")),
        ("00:01-BZ_CL", ("00:01", "z")),
        ("LJ [Y]", ("LJ", "y")),
        ("FL1 X", ("FL1", "x")),
        ("G2-DU-TAN", ("G2-DU", "y")),
        ("G2-BZ-Y", ("G2-BZ", "y")),
        ("MEG 0111", ("MEG 0111", "")),
        ("CX", ("CX", "")),
    ],
)
def test_names_split_into_sensor_and_axis(name, parts):
    assert split_axis(name) == parts


def test_names_survive_a_spreadsheet():
    assert key("00:01") == key("0:01") == key("00:01:00") != key("00:10")
    assert key(" l101") == key("L101") != key("L11")


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_builtin_helmet(axes):
    helmet = builtin_helmet(axes)
    assert (len(helmet.rows), len(helmet)) == (144, 144 * axes)
    frames = helmet.orientations.reshape(144, axes, 3)
    np.testing.assert_allclose(frames @ frames.transpose(0, 2, 1), np.tile(np.eye(axes), (144, 1, 1)), atol=1e-9)
    np.testing.assert_allclose(Surface(template()["scalp"]).gaps(helmet.positions), 0.0065, atol=0.0003)


def test_the_templates_lead_field_is_near_a_spheres():
    setup, centre = setup_of(), np.array([0, 0.008, 0.05])
    dipoles = np.flatnonzero(setup.geometry.regions.dipoles)
    coils = Coils(setup.geometry.helmet.positions - centre, setup.geometry.helmet.orientations, np.zeros(144))
    sphere = np.einsum(
        "dck,dk->cd", coils.gain(setup.geometry.head.positions[dipoles] - centre), setup.geometry.head.normals[dipoles]
    )
    assert relative(setup.priors.gain[:, dipoles], sphere) < 0.3
    assert len(setup.geometry.labels) == 68
    assert setup.geometry.head.positions[setup.geometry.labels["precentral-lh"], 0].max() < 0


def test_a_childs_helmet_in_another_frame_gets_a_small_head_the_right_way_round(tmp_path):
    turn = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    full = builtin_helmet()
    helmet = replace(full, positions=0.75 * full.positions @ turn.T + 0.02, frames=full.frames @ turn.T)
    setup = setup_of(helmet={"file": write_helmet(tmp_path / "child.tsv", helmet, scale=100)})
    assert 0.7 < setup.geometry.head.scale < 0.76
    assert (
        np.abs(transform(setup.geometry.head.to_head, setup.geometry.helmet.positions) - 0.75 * full.positions).max()
        < 0.004
    )
    assert "approximate" in " ".join(setup.geometry.notes)


def test_a_round_helmet_asks_for_its_front(tmp_path):
    azimuth, polar = (x.ravel() for x in np.meshgrid(np.arange(12) * np.pi / 6, [0.4, 0.8, 1.2, 1.6]))
    directions = np.c_[np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    file = write_helmet(tmp_path / "bowl.tsv", make_helmet([f"S{i}" for i in range(48)], 0.11 * directions, directions))
    assert len(setup_of(helmet={"file": file}).geometry.regions) == 0
    with pytest.raises(OpmliveError, match=r'helmet\.front.*front = "\+y"'):
        _ = setup_of(helmet={"file": file}, rois=HAND).geometry.regions
    assert setup_of(helmet={"file": file, "front": "-x"}, rois=HAND).geometry.head.to_head[1, 0] < -0.9


def test_a_transform_is_used_and_the_template_shrinks_to_fit(tmp_path):
    to_head = mne.transforms.translation(0, 0, -0.012)
    np.savetxt(tmp_path / "to_head.txt", to_head)
    setup = setup_of(helmet={"file": write_helmet(tmp_path / "h.tsv", FEW), "transform": tmp_path / "to_head.txt"})
    np.testing.assert_allclose(setup.geometry.head.to_head, to_head)
    assert (
        0.003
        <= Surface(template()["scalp"]).gaps(transform(to_head, FEW.positions), setup.geometry.head.scale).min()
        < 0.005
    )
    assert "approximate" not in " ".join(setup.geometry.notes)


def test_a_forward_solution_is_matched_by_name(tmp_path):
    forward = write_forward(path := tmp_path / "own-fwd.fif")
    fixed = mne.convert_forward_solution(forward, force_fixed=True, verbose="error")
    shuffled = builtin_helmet().take(np.random.default_rng(0).permutation(144)[:100])
    setup = setup_of(head={"forward": path}, helmet={"file": write_helmet(tmp_path / "h.tsv", shuffled)}, rois=HAND)
    assert (
        relative(setup.priors.gain, fixed["sol"]["data"][[fixed.ch_names.index(name) for name in shuffled.names]])
        < 1e-5
    )
    assert setup_of(head={"forward": path}).geometry.helmet.names == tuple(forward.ch_names)
    with pytest.raises(OpmliveError, match="no atlas"):
        _ = setup_of(head={"forward": path}, rois={"x": ["precentral-lh"]}).geometry.regions
    write_forward(tmp_path / "few-fwd.fif", FEW)
    with pytest.raises(OpmliveError, match="lacks these helmet channels"):
        _ = setup_of(head={"forward": tmp_path / "few-fwd.fif"}, helmet={"file": tmp_path / "h.tsv"}).geometry.head


def test_a_volume_grid_keeps_all_three_directions(tmp_path):
    grid = mne.setup_volume_source_space(pos=20.0, sphere=(0, 0.01, 0.045, 0.07), verbose="error")
    forward = write_forward(path := tmp_path / "grid-fwd.fif", space=grid)
    setup = setup_of(head={"forward": path}, rois=HAND)
    assert relative(setup.priors.gain, forward["sol"]["data"]) < 1e-5
    assert np.linalg.norm(setup.geometry.regions.weights[0].reshape(-1, 3), axis=1).max() == pytest.approx(1)


def test_a_cortical_forward_takes_the_participants_own_atlas(tmp_path):
    from nibabel.freesurfer import write_geometry

    (surfaces := tmp_path / "own" / "surf").mkdir(parents=True)
    skull = bem_surface()
    ball = unit(skull["rr"] - skull["rr"].mean(axis=0))
    for hemi, x in (("lh", -35), ("rh", 35)):
        write_geometry(surfaces / f"{hemi}.white", 25 * ball + [x, 10, 70], skull["tris"])
        colours = np.array([[200, 0, 0, 0], [0, 200, 0, 0]])
        write_annot(tmp_path / f"{hemi}.mine.annot", (ball[:, 1] > 0).astype(int), colours, ["back", "front"])
    space = mne.setup_source_space("own", "all", subjects_dir=tmp_path, add_dist=False, verbose="error")
    forward = write_forward(path := tmp_path / "own-fwd.fif", space=space)
    setup = setup_of(head={"forward": path, "atlas": tmp_path / "lh.mine.annot"}, rois={"x": "front-rh"})
    fixed = mne.convert_forward_solution(forward, force_fixed=True, verbose="error")
    assert relative(setup.priors.gain, fixed["sol"]["data"]) < 1e-5
    assert (setup.geometry.regions.members[0] == np.r_[np.zeros(642, bool), ball[:, 1] > 0]).all()


def own_head(folder, scale=1.0):
    mne.write_bem_solution(
        folder / "own-bem-sol.fif", bem := mne.make_bem_solution([bem_surface(scale)], verbose="error")
    )
    source_space().save(folder / "own-src.fif", verbose="error")
    mne.write_trans(folder / "own-trans.fif", mne.Transform("head", "mri", mne.transforms.rotation(0.02, 0, 0.1)))
    return bem, {
        "bem": folder / "own-bem-sol.fif",
        "source_space": folder / "own-src.fif",
        "trans": folder / "own-trans.fif",
    }


def test_an_own_bem_gives_mnes_forward_solution(tmp_path):
    bem, head = own_head(tmp_path)
    info = info_from_helmet(builtin_helmet(), np.eye(4))
    forward = mne.make_forward_solution(info, head["trans"], source_space(), bem, eeg=False, verbose="error")
    fixed = mne.convert_forward_solution(forward, force_fixed=True, verbose="error")
    setup = setup_of(head=head, rois=HAND)
    assert relative(setup.priors.gain, fixed["sol"]["data"]) < 1e-3
    np.testing.assert_allclose(setup.geometry.head.positions, fixed["source_rr"], atol=1e-6)


def test_sensors_inside_an_own_head_are_refused(tmp_path):
    with pytest.raises(OpmliveError, match=r"inside the head model: L1"):
        _ = setup_of(head=own_head(tmp_path, scale=1.2)[1]).geometry.head


def test_label_files_and_mri_coordinates(tmp_path):
    setup = setup_of()
    wanted = setup.geometry.labels["precentral-lh"]
    mne.Label(setup.geometry.head.vertices[wanted], hemi="lh").save(tmp_path / "mine-lh.label")
    ball = {"centre": [-0.038, -0.022, 0.058], "radius": 0.01, "frame": "mri"}  # the hand knob in MNI
    members = setup_of(rois={"file": str(tmp_path / "mine-lh.label"), "ball": ball}).geometry.regions.members
    assert (members[0] == wanted).all()
    assert (wanted | setup.geometry.labels["postcentral-lh"])[members[1]].all()


def test_the_cache_goes_by_content_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("OPMLIVE_CACHE", str(tmp_path / "cache"))
    calls, file = [], tmp_path / "input"

    def fetch():
        return cached("test", [file], lambda: calls.append(1) or {"x": np.frombuffer(file.read_bytes(), "u1")})["x"][0]

    file.write_text("a")
    assert (fetch(), fetch(), len(calls)) == (97, 97, 1)
    file.write_text("b")
    assert (fetch(), len(calls)) == (98, 2)
    for entry in cache_directory().glob("test-*"):
        entry.write_bytes(entry.read_bytes()[:50])
    assert (fetch(), len(calls)) == (98, 3)


def test_no_cache_entry_is_shared_by_two_releases_or_two_shapes(tmp_path, monkeypatch):
    monkeypatch.setenv("OPMLIVE_CACHE", str(tmp_path))

    def fetch(value, shape=(2, 3)):
        return cached("test", [np.zeros(shape)], lambda: {"x": np.array(value)})["x"]

    # Releases 0.1.0 and 0.2.0 both use this name, and the first fails on arrays that it does not know.
    theirs = tmp_path / f"test-{hashlib.sha256(b'1' + bytes(48)).hexdigest()[:32]}.npz"
    np.savez(theirs, x=0)
    assert (fetch(1), fetch(2), fetch(3, (3, 2))) == (1, 1, 3)
    monkeypatch.setattr("opmlive.geometry.cache.VERSION", "99.0")
    assert fetch(4) == 4
    with np.load(theirs) as untouched:
        assert untouched["x"] == 0


def test_a_forward_solution_must_be_of_this_helmet_and_head_position(tmp_path):
    forward, turn = write_forward(tmp_path / "own-fwd.fif", FEW), mne.transforms.rotation(0.3, 0.2, 1.0)
    elsewhere = replace(FEW, positions=transform(turn, FEW.positions), frames=FEW.frames @ turn[:3, :3].T, to_head=None)
    head = head_from_forward(elsewhere, forward, "own")
    np.testing.assert_allclose(head.to_head @ turn, np.eye(4), atol=1e-6)
    assert head.notes == []
    near = replace(FEW, to_head=mne.transforms.translation(0, 0.002, 0))
    assert "up to 2.0 mm" in head_from_forward(near, forward, "own").notes[0]
    for helmet, words in (
        (replace(FEW, to_head=mne.transforms.translation(0, 0.01, 0)), r"another helmet-to-head transform.* 10\.0 mm"),
        (replace(FEW, positions=1.1 * FEW.positions, to_head=None), "another helmet:"),
        (replace(FEW, frames=-FEW.frames), r"another helmet:.* 180\.0 degrees"),
    ):
        with pytest.raises(OpmliveError, match=words):
            head_from_forward(helmet, forward, "own")


def test_the_atlas_labels_fsaverage_vertices_beyond_its_own_by_their_place():
    geometry = setup_of().geometry
    head = geometry.head
    between = head.positions + np.random.default_rng(0).normal(0, 0.0007, head.positions.shape)
    labels = atlas(replace(head, vertices=head.vertices + 100_000, positions=between), None)
    assert labels.keys() == geometry.labels.keys()
    assert sum((labels[name] & mask).sum() for name, mask in geometry.labels.items()) > 0.97 * len(between)


def test_another_subjects_atlas_is_refused(tmp_path):
    for hemi in ("lh", "rh"):
        write_annot(tmp_path / f"{hemi}.mine.annot", np.zeros(642, int), np.array([[200, 0, 0, 0]]), ["all"])
    with pytest.raises(OpmliveError, match="has 642 vertices in lh"):
        atlas(setup_of().geometry.head, tmp_path / "lh.mine.annot")


def test_a_helmet_in_the_mris_frame_is_placed_by_head_trans_and_no_other_transform_will_do(tmp_path):
    head = own_head(tmp_path)[1]
    lines = write_helmet(path := tmp_path / "h.tsv", FEW).read_text().splitlines()
    path.write_text("\n".join([f"{lines[0]}\tframe", *(f"{line}\tmri" for line in lines[1:])]))
    to_head = setup_of(head=head, helmet={"file": path}).geometry.head.to_head
    np.testing.assert_allclose(to_head @ mne.read_trans(head["trans"])["trans"], np.eye(4), atol=1e-6)
    mne.write_trans(head["trans"], mne.Transform("meg", "head"), overwrite=True)
    with pytest.raises(OpmliveError, match="from MEG device to head, not between head and MRI"):
        _ = setup_of(head=head).geometry.head


def test_a_recording_with_the_head_elsewhere_than_its_forward_solution_gives_a_warning(tmp_path):
    forward, session = write_forward(tmp_path / "own-fwd.fif", FEW), setup_of().session
    for shift, notes in ((0.0, 0), (0.012, 1)):
        source = SourceInfo((Channel("L101"),), 1000.0, replace(FEW, to_head=mne.transforms.translation(shift, 0, 0)))
        found = geometry_of(session, source, forward=forward).notes
        assert (
            sum("up to 12 mm from where the forward solution has them" in note for note in found) == notes == len(found)
        )
