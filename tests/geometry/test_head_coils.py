"""The head is found from its coils, or the fit is refused."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
from place_tools import FREQUENCIES, error_of, samples_of, seated_run
from scipy.spatial.transform import Rotation
from tools import setup_of, write_session

from opmlive.core.arrays import transform
from opmlive.core.errors import OpmliveError
from opmlive.geometry.coil_search import CoilSearch
from opmlive.geometry.head_coils import coil_model, distance_between, locate
from opmlive.geometry.info import info_from_helmet
from opmlive.geometry.template import builtin_helmet, template
from opmlive.operators.coil_signals import CoilPattern, find_patterns
from opmlive.session.setup import Setup


@cache
def array():
    source = seated_run().info
    return Setup(setup_of().session, source).sensors.bind(source)


@pytest.mark.parametrize("frequencies", [FREQUENCIES, [33.0]], ids=["together", "in turn"])
def test_the_lines_give_each_coils_field_and_the_heads_place(frequencies):
    run = seated_run(frequencies=frequencies)
    search, samples = CoilSearch.of(array(), frequencies), samples_of(run, 6.5)
    patterns = find_patterns(search.fields(samples), 250.0, search.frequencies, search.model.orientations)
    for pattern, true in zip(patterns, run.coil_fields[0], strict=True):
        errors = (pattern.field * np.sign(pattern.field @ true) - true) / np.sqrt(np.diag(pattern.noise))
        assert np.abs(pattern.field).max() == pytest.approx(np.abs(true).max(), rel=0.03) and errors.std() < 2

    found = locate(search.model, patterns[::-1], search.guess)  # the order of the coils need not be known
    assert error_of(found.to_head, run) < found.fit.uncertainty < 0.005
    coils = found.describe()["coils"]
    assert [coil["frequency"] for coil in coils] == list(search.frequencies)
    np.testing.assert_allclose([c["moment"] for c in coils], np.linalg.norm(run.coils.moments, axis=1), rtol=0.25)


def test_a_coil_that_has_come_off_is_left_out_and_a_wrong_digitisation_is_refused():
    run, search = seated_run(), CoilSearch.of(array(), FREQUENCIES)
    run.coils = replace(run.coils, places=run.coils.places + np.outer([0, 1, 0, 0], [0.02, 0.03, -0.06]))
    run.coil_fields = [run.fields_of_coils(run.participants[0])]
    found = search.locate(samples_of(run, 2))
    assert found.unused == [2] and "come off" in found.warning and error_of(found.to_head, run) < 0.004

    samples = samples_of(seated_run(), 2)
    with pytest.raises(OpmliveError, match="fit no pose"):
        replace(search, model=replace(search.model, coils=search.model.coils * 0.7)).locate(samples)
    with pytest.raises(OpmliveError, match="No coil can be seen"):
        CoilSearch.of(array(), [61.0, 67.0, 97.0]).locate(samples)


def test_coils_that_mne_simulates_are_found_far_from_the_guess(cli, tmp_path):
    """MNE makes the fields and the file, with its frequencies and points. The head is 20 mm and 12 degrees off."""
    to_head = np.eye(4)
    to_head[:3, :3], to_head[:3, 3] = Rotation.from_rotvec([8, -4, 8], degrees=True).as_matrix(), [0.006, -0.01, 0.016]
    builtin, skin = builtin_helmet(), template()["scalp"].astype(float) * 0.85
    helmet = replace(builtin, coils=np.full(144, 2000)).take(range(0, 144, 6))
    coils = skin[(skin @ np.array([[-1, 2, 1], [1, 2, 1], [-2, -1, 1], [2, -1, 1]]).T).argmax(axis=0)]
    info = info_from_helmet(helmet, to_head)
    nasion, lpa, rpa = template()["landmarks"] * 0.85
    info.set_montage(mne.channels.make_dig_montage(nasion=nasion, lpa=lpa, rpa=rpa, hpi=coils, coord_frame="head"))
    fields = info.to_json_dict()
    fields["hpi_meas"] = [{"hpi_coils": [{"number": n + 1, "coil_freq": f} for n, f in enumerate(FREQUENCIES)]}]
    in_helmet = transform(np.linalg.inv(to_head), coils).tolist()
    points = [{"kind": 2, "ident": n + 1, "coord_frame": 1, "r": r} for n, r in enumerate(in_helmet)]
    fields["hpi_results"] = [
        {"dig_points": points, "coord_trans": fields["dev_head_t"], "order": [1, 2, 3, 4], "used": [1, 2, 3, 4]}
    ]
    noise = 3e-13 * np.random.default_rng(0).standard_normal((24, 1500))
    raw = mne.io.RawArray(noise, mne.Info.from_json_dict(fields), verbose="error")
    mne.simulation.add_chpi(raw, verbose="error")
    raw.info["dev_head_t"] = None
    raw.save(tmp_path / "coils_raw.fif", verbose="error")

    session = write_session(tmp_path / "session.toml", helmet={"sliding": False})
    found = cli.json("locate", session, "coils_raw.fif", "--save", "--trans", "head-trans.fif", "--pos", "head.pos")
    assert distance_between(np.array(found["helmet_to_head"]), to_head) < 0.001 < distance_between(np.eye(4), to_head)
    np.testing.assert_allclose(mne.read_trans("head-trans.fif")["trans"], found["helmet_to_head"], atol=1e-6)
    shift, turn, _ = mne.chpi.head_pos_to_trans_rot_t(mne.chpi.read_head_pos("head.pos"))
    np.testing.assert_allclose(np.c_[turn[0], shift[0]], found["helmet_to_head"][:3], atol=1e-4)
    assert "located = [" in session.read_text()


def test_the_stated_uncertainty_holds_where_the_errors_are_as_assumed():
    """Seeded errors of the digitisation alone, which then decide the pose."""
    run, helmet, rng = seated_run(), array().source.helmet, np.random.default_rng(1)
    model = coil_model(helmet, array().rows, helmet.head_coils)
    exact = transform(run.coils.to_digitised, run.coils.places)
    patterns = [
        CoilPattern(f, field, 1e-28 * np.eye(16)) for f, field in zip(FREQUENCIES, run.coil_fields[0], strict=True)
    ]
    first, ratios = locate(model, patterns, helmet.to_head), []
    for _ in range(20):
        found = locate(replace(model, coils=exact + rng.normal(0, 0.0015, (4, 3))), patterns, helmet.to_head, first)
        ratios.append(error_of(found.to_head, run) / found.fit.uncertainty)
    assert np.mean(np.array(ratios) < 1) >= 0.9 and np.median(ratios) > 0.3


@pytest.mark.parametrize(
    ("coils", "message"),
    [
        ({"frequencies": [33, 33, 40], "continuous": True}, "a frequency of its own"),
        ({"frequencies": [8, 8.5]}, "1 Hz apart"),
        ({"continuous": True}, "needs frequencies"),
        ({"frequencies": 33, "distance": 5}, "write 5 mm as 0.005"),
        ({"located": (2 * np.eye(4)).tolist()}, "rigid"),
    ],
)
def test_a_table_that_cannot_work_is_refused(coils, message):
    with pytest.raises(OpmliveError, match=message):
        setup_of(coils=coils)


def test_a_digitisers_table_gives_the_coils_in_the_heads_frame(tmp_path):
    digitisation = seated_run().coils.digitisation
    names = ["nasion", "LPA", "RPA", "HPI1", "HPI 2", "coil_3", "hpi-4"]
    points = 100 * np.r_[digitisation.landmarks, digitisation.coils][:, [1, 2, 0]] + [30, -20, 10]
    rows = (" ".join([name.replace(" ", ""), *map(str, point)]) for name, point in zip(names, points, strict=True))
    (tmp_path / "points.txt").write_text("\n".join(rows))
    helmet = setup_of(coils={"frequencies": 33, "positions": tmp_path / "points.txt"}).geometry.helmet
    np.testing.assert_allclose(helmet.head_coils.coils, digitisation.coils, atol=1e-6)
    assert not helmet.head_is_measured
