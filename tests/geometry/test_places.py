"""A sensor has its own place, an empty slot has the scalp's, and only what was measured is called so."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from place_tools import SCALE, SHIFT, filled, slid_helmet, write_scan
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from tools import bem_surface, relative, setup_of, source_space, toml, write_forward, write_helmet, write_session

import opmlive
from opmlive.advisor.site import Site
from opmlive.core.arrays import transform
from opmlive.core.chunk import Channel, SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.stream import Stream
from opmlive.files.mne_info import to_mne_info
from opmlive.files.recordings import open_recording
from opmlive.files.scan import read_depths, read_scan
from opmlive.geometry.conductor import Conductor
from opmlive.geometry.info import helmet_from_info, info_from_helmet
from opmlive.geometry.places import places_from
from opmlive.geometry.template import builtin_helmet, template
from opmlive.geometry.view import head_view
from opmlive.offline.run_places import as_during
from opmlive.session.schema import parse_session
from opmlive.session.setup import Setup
from opmlive.transport.description import header, parse


def source_with(helmet, names=None):
    """Its channels bear their slots' names, or else `names`."""
    if names:
        helmet = replace(helmet, names=tuple(names), slots=tuple(names))
    return SourceInfo(tuple(Channel(name, slot=name) for name in helmet.names), 200.0, helmet)


def setup_with(source, **tables):
    return Setup(parse_session(toml(**tables), Path.cwd()), source)


@pytest.fixture(scope="module")
def placed():
    return setup_with(source_with(filled()))


def test_the_quick_lead_field_is_mnes():
    """With three layers, whose conductivities and sources each have a factor of their own."""
    points = template()["skull"][:42].astype(float)

    centre = points.mean(axis=0)
    triangles = ConvexHull((points - centre) / np.linalg.norm(points - centre, axis=1)[:, None]).simplices
    inward = np.linalg.det((points - centre)[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    layers = [
        bem_surface() | {"id": id, "sigma": sigma, "rr": centre + size * (points - centre), "tris": triangles}
        for id, sigma, size in ((4, 0.3, 0.9), (3, 0.006, 0.85), (1, 0.3, 0.8))
    ]
    bem = mne.make_bem_solution([layer | {"np": 42, "ntri": 80} for layer in layers], verbose="error")
    helmet = replace(builtin_helmet(3).take(range(0, 432, 19)), coils=np.full(23, 2000))
    forward = mne.make_forward_solution(
        info_from_helmet(helmet, np.eye(4)), None, source_space(40), bem, eeg=False, verbose="error"
    )
    dipoles, along = np.repeat(forward["source_rr"], 3, axis=0), forward["source_nn"]
    gain = Conductor.from_mne(bem).gain(helmet.positions, helmet.orientations, dipoles, along)
    assert relative(gain, forward["sol"]["data"]) < 1e-5


def test_a_sources_positions_give_the_lead_field_and_the_basis(placed):
    geometry, truth = placed.geometry, filled()
    array = placed.sensors.bind(placed.source)
    assert len(geometry.helmet) == 144 and not geometry.notes
    np.testing.assert_array_equal(geometry.helmet.positions[array.rows], truth.positions)

    head, placement = geometry.head, np.linalg.inv(geometry.head.head_to_mri) @ template()["head_to_mri"]
    info = info_from_helmet(replace(truth, coils=np.full(16, 2000)), head.to_head)
    space = mne.setup_volume_source_space(pos={"rr": head.positions[::99], "nn": head.normals[::99]}, verbose="error")
    bem = mne.make_bem_solution([bem_surface() | {"rr": transform(placement, template()["skull"])}], verbose="error")
    free = mne.make_forward_solution(info, None, space, bem, eeg=False, verbose="error")["sol"]["data"]
    expected = np.einsum("cdk,dk->cd", free.reshape(16, -1, 3), head.normals[::99])
    assert relative(head.gain[array.rows, ::99], expected) < 1e-5

    theirs = np.concatenate([p["data"]["data"] for p in mne.preprocessing.compute_proj_hfc(info, 2, verbose="error")])
    ours = geometry.basis[array.rows, :8]
    assert relative(ours @ np.linalg.lstsq(ours, theirs.T)[0], theirs.T) < 1e-3


def test_the_depths_outline_the_head_and_empty_slots_lie_at_its_scalp(placed):
    geometry = placed.geometry
    dipoles = transform(np.linalg.inv(geometry.head.to_head), geometry.head.positions)
    assert abs(geometry.head.scale - SCALE) < 0.015
    assert np.linalg.norm(dipoles - (template()["positions"] * SCALE + SHIFT), axis=1).mean() < 0.002
    off = np.linalg.norm(geometry.helmet.positions - slid_helmet()[0].positions, axis=1)
    assert off.mean() < 0.001 < 0.008 < np.mean(list(slid_helmet()[1].values()))

    fixed = setup_with(placed.source, helmet={"sliding": False}).geometry.helmet
    empty = [slot not in fixed.measured for slot in fixed.slots]
    np.testing.assert_array_equal(fixed.positions[empty], builtin_helmet().positions[empty])


def test_only_what_was_measured_is_called_so(placed):
    shifted = np.eye(4)
    shifted[:3, 3] = -SHIFT
    with_transform = setup_with(source_with(replace(filled(), to_head=shifted, placed_by="transform")))
    views = [head_view(setup.geometry) for setup in (setup_of(), placed, with_transform)]
    assert [(view["measured"], view["placed_by"]) for view in views] == [
        (False, "assumed"),
        (False, "depths"),
        (True, "transform"),
    ]
    np.testing.assert_array_equal(with_transform.geometry.head.to_head, shifted)
    assert abs(with_transform.geometry.head.scale - SCALE) < 0.015

    # A run keeps these distinctions, and what was only estimated is not read back as a sensor's place.
    more = SourceInfo((*placed.source.channels, Channel("L102")), 200.0)
    again = parse(header("run", Stream(placed.sensors.bind(more, {name: name for name in more.names}).source)))[0]
    assert again.helmet.placed_by == "depths" and again.helmet.estimated == {"L102"}
    assert setup_with(again).geometry.helmet.measured == set(filled().slots)


def test_a_scan_or_depths_say_what_a_recording_does(placed, tmp_path):
    truth, depths = filled(), {slot: slid_helmet()[1][slot] for slot in filled().slots}
    (tmp_path / "depths.csv").write_text(
        "Slot;Depth (mm)\n" + "".join(f"{slot};{x * 1e3:.4f}\n".replace(".", ",") for slot, x in depths.items())
    )
    unlocalised = SourceInfo(tuple(Channel(f"s{number}_bz") for number in range(1, 17)), 200.0)
    scanned = setup_with(unlocalised, sensors={"scan": write_scan(tmp_path / "scan.csv", truth)})
    assert list(scanned.sensors.bind(unlocalised).slots.values()) == list(truth.slots)
    for setup in (scanned, setup_of(sensors={"depth": depths}), setup_of(sensors={"depth": tmp_path / "depths.csv"})):
        np.testing.assert_allclose(setup.geometry.helmet.positions, placed.geometry.helmet.positions, atol=2e-5)

    moved = setup_with(
        unlocalised, sensors={"scan": tmp_path / "scan.csv", "map": {"s1": "L102", "s2": truth.slots[1]}}
    )
    assert f"s1 in {truth.slots[0]}, not L102" in " ".join(moved.sensors.bind(unlocalised).notes)
    assert moved.rearranged(moved.session, unlocalised).geometry is moved.geometry


def test_merge_advice_and_the_api_follow_the_recordings(placed, cli):
    """Two runs have half of the sensors each, and a few in common."""
    truth, rng, raws = filled(), np.random.default_rng(0), []
    for number, rows in enumerate((range(11), range(5, 16))):
        info = to_mne_info(source_with(truth.take(rows)))
        mne.EvokedArray(1e-13 * rng.standard_normal((11, 20)), info, nave=9).save(f"{number}-ave.fif")
        raws.append(mne.io.RawArray(1e-13 * rng.standard_normal((11, 20)), info, verbose="error"))
    session = write_session("session.toml")
    cli("merge", session, "0-ave.fif", "1-ave.fif", "--out", "merged-ave.fif")
    merged = helmet_from_info(mne.io.read_info("merged-ave.fif", verbose="error"))
    np.testing.assert_allclose(merged.positions, placed.geometry.helmet.positions, atol=1e-5)

    advised = as_during(setup_of(), [open_recording(Path(f"{number}-ave.fif")) for number in (0, 1)])
    assert relative(Site(advised).problem.gain, placed.geometry.head.gain) < 1e-3
    field = helmet_from_info(opmlive.reconstruct(raws[0], settings={"learn": {"enabled": False}}).info)
    np.testing.assert_allclose(field.positions, placed.geometry.helmet.positions, atol=0.003)


def test_a_scan_turns_all_three_axes(tmp_path):
    turn, sensor = Rotation.from_rotvec(np.radians(30) * filled().orientations[0]).as_matrix(), filled().take([0])
    scan = read_scan(write_scan(tmp_path / "scan.csv", replace(sensor, frames=sensor.frames @ turn.T)))
    helmet = builtin_helmet(3)
    rows, placed = helmet.rows[sensor.slots[0]], places_from(helmet, scan.helmet(), "the scan").put_in(helmet)
    np.testing.assert_allclose(placed.orientations[rows], helmet.orientations[rows] @ turn.T, atol=1e-5)
    np.testing.assert_allclose(placed.positions[rows], sensor.positions[[0, 0, 0]], atol=1e-6)


def test_sensors_without_a_slots_name_are_found_along_the_axes():
    setup = setup_with(source_with(filled(), [f"s{number}" for number in range(16)]), helmet={"sliding": False})
    assert list(setup.sensors.slots.values()) == list(filled().slots)


def test_positions_in_another_frame_are_brought_into_the_helmets():
    truth, change = filled(), np.eye(4)
    change[:3, :3], change[:3, 3] = Rotation.from_rotvec([0.1, -0.2, 1.5]).as_matrix(), [0.01, 0.03, -0.04]
    other = replace(truth, positions=transform(change, truth.positions), frames=truth.frames @ change[:3, :3].T)
    places = places_from(builtin_helmet(), other, "the source")
    np.testing.assert_allclose(list(places.positions.values()), truth.positions, atol=2e-4)
    assert "another frame" in places.notes[0]


def test_a_position_off_its_slots_axis_is_reported_as_a_wrong_map():
    truth, helmet = filled(), builtin_helmet()
    positions = truth.positions[[1, 0, *range(2, 16)]]
    positions[2] = 0.01  # inside the brain, as a failed localisation leaves it
    places = places_from(helmet, replace(truth, positions=positions), "the source")
    first, second, third = truth.slots[:3]
    assert f"{first} lies in slot {second}, {second} lies in slot {first}, {third} is" in places.notes[0]
    assert "map is wrong" in places.notes[0] and places.put_in(helmet).measured == set(truth.slots) - {third}

    scrambled = places_from(helmet, replace(truth, positions=truth.positions[::-1] + 0.012), "the source")
    assert not scrambled and "another helmet" in scrambled.notes[0]


def test_a_forward_solution_is_not_moved_and_says_so(tmp_path):
    write_forward(tmp_path / "own-fwd.fif", builtin_helmet().take(range(20)), source_space(200))
    geometry = setup_of(head={"forward": tmp_path / "own-fwd.fif"}, sensors={"depth": {"L101": 0.008}}).geometry
    np.testing.assert_allclose(geometry.helmet.positions, builtin_helmet().positions[:20], atol=1e-6)
    assert "cannot change it" in " ".join(geometry.helmet.notes) and not head_view(geometry)["measured"]


def test_ones_own_head_is_moved_to_the_depths_and_never_scaled(tmp_path):
    mne.write_bem_surfaces(tmp_path / "own-bem.fif", [bem_surface(SCALE)], verbose="error")
    dipoles = {"rr": SCALE * template()["positions"][::200].astype(float), "nn": template()["normals"][::200]}
    mne.setup_volume_source_space(pos=dipoles, verbose="error").save(tmp_path / "own-src.fif", verbose="error")
    mne.write_trans(tmp_path / "own-trans.fif", mne.Transform("head", "mri"))
    head = {
        name: tmp_path / f"own-{kind}.fif"
        for name, kind in (("bem", "bem"), ("source_space", "src"), ("trans", "trans"))
    }
    helmet = {"file": write_helmet(tmp_path / "helmet.tsv", builtin_helmet().take(range(0, 144, 3)))}
    source = source_with(slid_helmet()[0].take(range(0, 144, 6)))
    geometry = setup_with(source, head=head, helmet=helmet, rois={}).geometry
    in_helmet = transform(np.linalg.inv(geometry.head.to_head), geometry.head.positions)
    assert geometry.head.scale == 1 and np.linalg.norm((in_helmet - dipoles["rr"] - SHIFT).mean(axis=0)) < 0.004


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slot,depth\nL101,0.8\nL102,1.2", "mm or cm"),
        ("slot,depth (mm)\nL101,80", "line 2: no sensor slides by 80 mm"),
        ("slot,depth\nL101,8\nl101,9", "two depths"),
        ("slot,depth\nL101,deep", "should be a number"),
        ("slot,depth\nL101,8,5", "decimal commas"),
    ],
)
def test_unclear_depths_are_refused(tmp_path, text, message):
    (tmp_path / "depths.csv").write_text(text)
    with pytest.raises(OpmliveError, match=message):
        read_depths(tmp_path / "depths.csv")


def test_a_scan_names_its_unlocated_sensors_and_refuses_two_in_a_slot(tmp_path):
    path = write_scan(tmp_path / "scan.csv", filled(4))
    text = path.read_text()
    path.write_text(text + "s9_bz,9,,0,0,0,0,0,0,0,0,0,0,0,0\n")
    assert read_scan(path).notes == ("The scan has no place for s9.",)
    path.write_text(text + text.splitlines()[1].replace("s1_", "s9_"))
    with pytest.raises(OpmliveError, match=r"line 2 has s1 in .* line 6 has s9"):
        read_scan(path)
    with pytest.raises(OpmliveError, match="write 8 mm as"):
        setup_of(sensors={"depth": {"L101": 8}})
