"""Landmarks, the template's fit to them, and what `inspect` shows of it."""

import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import mne
import numpy as np
import pytest
from scipy.spatial import KDTree
from tools import setup_of, write_forward, write_helmet, write_session

from opmlive.core.arrays import transform
from opmlive.core.errors import OpmliveError
from opmlive.core.helmet import Digitisation
from opmlive.files.landmarks import with_cerca_digitisation, with_landmarks
from opmlive.geometry.coregistration import fit_template
from opmlive.geometry.drawing import head_svg
from opmlive.geometry.fit import Surface
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet, template
from opmlive.geometry.view import head_view
from opmlive.simulation.participant import make_participant

TO_HEAD = mne.transforms.translation(0.004, -0.02, 0.03) @ mne.transforms.rotation(0.1, -0.05, 1.4)
TO_SCANNER = mne.transforms.translation(0.7, -0.2, 0.4) @ mne.transforms.rotation(1.0, 0.5, 2.0)
SIZE = np.diag([0.9, 0.97, 0.93, 1])  # of the participant, against the template


def moved(helmet, matrix):
    return replace(helmet, positions=transform(matrix, helmet.positions), frames=helmet.frames @ matrix[:3, :3].T)


HELMET = replace(moved(builtin_helmet().take(range(0, 144, 6)), np.linalg.inv(TO_HEAD)), to_head=None)
SKIN = template()["head_points"][template()["head_points"][:, 2] > 0][::6]
# In the helmet's frame.
LANDMARKS, SHAPE = (transform(np.linalg.inv(TO_HEAD) @ SIZE, points) for points in (template()["landmarks"], SKIN))
NAMED = dict(zip(("nasion", "LPA", "RPA"), LANDMARKS, strict=True))
TIES = {HELMET.slots[row]: HELMET.positions[row] for row in (0, 8, 12, 22)}


def write_points(path, points, header="name\tx\ty\tz", scale=1.0, matrix=None, shape=()):
    names, positions = [*points, *[""] * len(shape)], np.array([*points.values(), *shape])
    positions = scale * (positions if matrix is None else transform(matrix, positions))
    rows = ["\t".join([name, *map(str, position)]) for name, position in zip(names, positions, strict=True)]
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    ("names", "header", "scale"),
    [
        (("nasion", "LPA", "RPA"), "name\tx\ty\tz", 1),
        (("NAS", "Left ear", "Right ear"), "Label\tX\tY\tZ", 100),
        (("Nz", "left preauricular point", "right pre-auricular"), "", 1000),
        (("NA", "LPA", "RPA"), "3", 1 / 0.0254),
        (("FidNz", "FidT9", "FidT10"), "Visit 3\n\npoint\tx (in)\ty (in)\tz (in)", 1 / 0.0254),
        (("nasion", "lpa", "rpa"), "name\tx\ty\tz\n\tmm\tmm\tmm", 1000),
    ],
)
def test_landmarks_under_their_usual_names_and_units(tmp_path, names, header, scale):
    points = dict(reversed(list(zip(names, LANDMARKS, strict=True))))
    placed = with_landmarks(HELMET, write_points(tmp_path / "l.tsv", points, header, scale))
    np.testing.assert_allclose(placed.to_head, TO_HEAD, atol=1e-6)


def test_slots_tie_a_scanners_frame_to_the_helmet(tmp_path):
    points = NAMED | TIES | {"inion": LANDMARKS[0]}
    placed = with_landmarks(
        HELMET, write_points(tmp_path / "l.tsv", points, scale=1000, matrix=TO_SCANNER, shape=SHAPE)
    )
    np.testing.assert_allclose(placed.to_head, TO_HEAD, atol=1e-6)
    np.testing.assert_allclose(placed.digitisation.shape, transform(SIZE, SKIN), atol=1e-6)
    assert placed.digitisation.tie_residual < 1e-6
    assert "nor head shape: inion" in placed.notes[-1]


SWAPPED_TIES = dict(zip(TIES, np.roll(list(TIES.values()), 1, axis=0), strict=True))


@pytest.mark.parametrize(
    ("points", "options", "words"),
    [
        (NAMED, {"matrix": TO_SCANNER}, "outside the helmet.*three or more"),
        (NAMED | {"LPA": NAMED["RPA"], "RPA": NAMED["LPA"]}, {}, "upside down"),
        (NAMED | {"nasion": NAMED["LPA"], "LPA": NAMED["nasion"]}, {}, "do not form a head|outside the helmet"),
        ({"nasion": NAMED["nasion"], "LPA": NAMED["LPA"], "R": NAMED["RPA"]}, {}, "right ear point. It has R"),
        (NAMED | {"Nz": NAMED["nasion"] + 0.02}, {}, "lines 2, 5: the nasion"),
        (NAMED | dict(list(TIES.items())[:2]), {"matrix": TO_SCANNER}, "only .* Give three or more"),
        (NAMED | SWAPPED_TIES, {"matrix": TO_SCANNER}, "miss the helmet's slots"),
        (NAMED | TIES, {"matrix": np.diag([-1.0, 1, 1, 1])}, "mirrored"),
        (NAMED, {"scale": 1000, "header": "name\tx (cm)\ty (cm)\tz (cm)"}, "in cm, as the file says"),
    ],
)
def test_unsound_landmarks_are_refused(tmp_path, points, options, words):
    with pytest.raises(OpmliveError, match=words):
        with_landmarks(HELMET, write_points(tmp_path / "l.tsv", points, **options))


def test_cercas_transform_and_digitisation(tmp_path):
    sensor_transform, points = tmp_path / "a_SensorTransform.tsv", tmp_path / "a_digitisation.xyz"
    np.savetxt(sensor_transform, TO_SCANNER, delimiter="\t")
    assert with_cerca_digitisation(HELMET, sensor_transform) is HELMET
    np.savetxt(points, transform(TO_SCANNER, np.r_[SHAPE, LANDMARKS]))
    file = write_helmet(tmp_path / "h.tsv", HELMET)
    tables = [{"landmarks": points}, {"landmarks": sensor_transform}, {"transform": sensor_transform}]
    helmets = [setup_of(helmet={"file": file, **table}).geometry.helmet for table in tables]
    for placed in (*helmets, with_cerca_digitisation(HELMET, sensor_transform)):
        np.testing.assert_allclose(placed.to_head, TO_HEAD, atol=1e-6)
        assert len(placed.digitisation.shape) == len(SHAPE)
    points.write_text("damaged")
    assert "not used" in with_cerca_digitisation(HELMET, sensor_transform).notes[-1]


def test_a_transform_beside_landmarks_that_place_the_head_is_refused(tmp_path):
    np.savetxt(tmp_path / "t.txt", TO_HEAD)
    with pytest.raises(OpmliveError, match="Remove one"):
        with_landmarks(HELMET, write_points(tmp_path / "l.tsv", NAMED), tmp_path / "t.txt")


def test_a_fifs_digitisation_serves_whatever_its_device_frame(tmp_path):
    info = info_from_helmet(moved(HELMET, TO_SCANNER), TO_HEAD @ np.linalg.inv(TO_SCANNER))
    nasion, lpa, rpa = transform(TO_HEAD, LANDMARKS)
    shape = transform(TO_HEAD, SHAPE)
    info.set_montage(mne.channels.make_dig_montage(nasion=nasion, lpa=lpa, rpa=rpa, hsp=shape, coord_frame="head"))
    mne.io.write_info(tmp_path / "a-info.fif", info)
    placed = with_landmarks(HELMET, tmp_path / "a-info.fif")
    np.testing.assert_allclose(placed.to_head, TO_HEAD, atol=1e-5)
    np.testing.assert_allclose(placed.digitisation.shape, shape, atol=1e-6)


def test_the_fit_to_a_real_digitisation_is_as_close_as_mnes(data, tmp_path):
    file = data / "evoked/left_auditory-ave.fif"
    helmet = setup_of(helmet={"file": file, "landmarks": file}).geometry.helmet
    info = mne.io.read_info(file, verbose="error")
    np.testing.assert_allclose(helmet.to_head, info["dev_head_t"]["trans"], atol=1e-6)
    ours = fit_template(helmet.digitisation, transform(helmet.to_head, helmet.positions))

    skin, triangles = template()["head_points"].astype(float), template()["head_triangles"].astype(int)
    (tmp_path / "template/bem").mkdir(parents=True)
    surface = {"id": 4, "coord_frame": 5, "rr": skin, "tris": triangles, "np": len(skin), "ntri": len(triangles)}
    mne.write_bem_surfaces(tmp_path / "template/bem/template-head.fif", surface | {"sigma": 1.0})
    nasion, lpa, rpa = template()["landmarks"]
    fiducials = mne.channels.make_dig_montage(nasion=nasion, lpa=lpa, rpa=rpa, coord_frame="mri").dig
    with mne.use_log_level("error"):
        coreg = mne.coreg.Coregistration(info, "template", tmp_path, fiducials).set_scale_mode("uniform")
        coreg.fit_fiducials().set_scale_mode("3-axis").fit_icp(40)
    theirs = np.linalg.inv(coreg.trans["trans"]) @ np.diag([*coreg.scale, 1])

    corners = np.random.default_rng(0).dirichlet([1, 1, 1], 25)
    dense = np.einsum("pc,tcx->tpx", corners, skin[triangles]).reshape(-1, 3)
    misses = [np.median(KDTree(transform(fit, dense)).query(helmet.digitisation.shape)[0]) for fit in (ours, theirs)]
    assert misses[0] < min(0.003, 1.1 * misses[1])
    apart = transform(ours, template()["positions"]) - transform(theirs, template()["positions"])
    assert np.linalg.norm(apart, axis=1).mean() < 0.008


def test_head_shape_gives_each_axis_its_scale_and_strays_do_no_harm():
    rng = np.random.default_rng(0)
    landmarks = transform(SIZE, template()["landmarks"]) + rng.normal(0, 0.002, (3, 3))
    shape = transform(SIZE, SKIN)
    shape = np.r_[shape, 1.15 * shape[::8], rng.normal(0, 0.3, (20, 3))]  # hair, and the room
    fitted = fit_template(Digitisation(landmarks, shape), builtin_helmet().positions)
    misses = transform(fitted, template()["positions"]) - transform(SIZE, template()["positions"])
    assert np.linalg.norm(misses, axis=1).mean() < 0.001


def test_the_fit_keeps_the_scalp_out_of_the_sensors():
    slots = builtin_helmet().positions
    fitted = fit_template(Digitisation(1.08 * template()["landmarks"], np.zeros((0, 3))), slots)
    assert Surface(transform(fitted, template()["scalp"])).gaps(slots).min() > 0.001


def test_landmarks_with_2_mm_of_error_place_lab_heads_within_3_mm(tmp_path):
    geometry, errors = setup_of().geometry, []
    for seed in range(200, 206):
        rng = np.random.default_rng(seed)
        true = make_participant(geometry.helmet, geometry.head, rng, 0.005, 4.0)
        noisy = {name: point + rng.normal(0, 0.002 / np.sqrt(3), 3) for name, point in true.landmarks.items()}
        file = write_points(tmp_path / "l.tsv", noisy, matrix=np.linalg.inv(true.to_head))
        seen = transform(with_landmarks(geometry.helmet, file).to_head @ np.linalg.inv(true.to_head), true.positions)
        errors.append(np.linalg.norm(seen - true.positions, axis=1).mean())
    assert np.mean(errors) < 0.003


def test_inspect_gives_the_transform_and_draws_the_fitted_head(cli, tmp_path):
    names = ("<b>&", *HELMET.names[1:])
    helmet = {"file": write_helmet(tmp_path / "h.tsv", replace(HELMET, names=names))}
    helmet["landmarks"] = write_points(tmp_path / "l.tsv", NAMED, shape=SHAPE)
    session = write_session("s.toml", helmet=helmet, sensors={"slots": list(names[:8])})
    found = cli.json("inspect", session, "--report", "head.html")
    np.testing.assert_allclose(found["helmet_to_head"], TO_HEAD, atol=1e-6)
    assert found["warnings"] == []
    assert found["head"]["measured"]
    assert found["head"]["shape_residual"] < 0.0005
    true_gaps = Surface(transform(SIZE, template()["scalp"])).gaps(transform(TO_HEAD, HELMET.positions[:8]))
    np.testing.assert_allclose([channel["from_scalp"] for channel in found["channels"]], true_gaps, atol=0.002)
    head = setup_of(helmet=helmet).geometry.head
    np.testing.assert_allclose(head.positions, transform(SIZE, template()["positions"]), atol=0.001)
    in_mri = transform(template()["head_to_mri"], template()["positions"])
    np.testing.assert_allclose(transform(head.head_to_mri, head.positions), in_mri, atol=1e-6)

    page = (tmp_path / "head.html").read_text(encoding="utf-8")
    picture = ElementTree.fromstring(re.search(r"<svg.*</svg>", page)[0])
    assert len(picture.findall(".//{*}polygon")) == 3
    assert sum(title.text.startswith("<b>&: ") for title in picture.findall(".//{*}title")) == 3
    assert "<b>" not in page
    assert 'class="warning"' not in page
    assert "Residuals: Nasion 0." in cli("inspect", session)
    assert "should end in .html" in cli.error("inspect", session, "--report", "h.tsv")


def test_a_poor_fit_is_a_warning():
    geometry = setup_of().geometry
    assert head_view(geometry)["warnings"] == []
    np.testing.assert_allclose(list(head_view(geometry)["distances"].values()), 0.0075, atol=0.003)
    off = Digitisation(template()["landmarks"] + [[0, 0, 0.02], [0, 0, 0], [0, 0, 0]], 1.1 * SKIN, tie_residual=0.009)
    geometry.helmet = replace(geometry.helmet, digitisation=off)
    [warning] = head_view(geometry)["warnings"]
    assert re.search(r"landmark is 20 mm.*head shape is typically 1\d mm.*miss their slots by 9 mm", warning)
    assert warning in geometry.notes


def test_a_head_without_a_scalp_is_drawn_too(tmp_path):
    write_forward(tmp_path / "own-fwd.fif", builtin_helmet().take(range(0, 144, 6)))
    view = json.loads(json.dumps(head_view(setup_of(head={"forward": tmp_path / "own-fwd.fif"}).geometry)))
    assert "has no scalp" in view["method"]
    assert 0.005 < np.median(list(view["distances"].values())) < 0.02
    assert len(ElementTree.fromstring(head_svg(view)).findall(".//{*}circle")) == 3 * 24
