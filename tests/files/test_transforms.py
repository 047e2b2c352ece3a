"""Helmet-to-head transforms: their frames, forms and units."""

import mne
import numpy as np
import pytest

from opmlive.core.arrays import transform
from opmlive.core.errors import OpmliveError
from opmlive.files.helmets import read_helmet
from opmlive.files.transforms import read_transform
from opmlive.geometry.template import builtin_helmet

TO_HEAD = mne.transforms.translation(0.006, -0.012, 0.04) @ mne.transforms.rotation(np.radians(12), 0, 0)
SLOTS = transform(np.linalg.inv(TO_HEAD), builtin_helmet().positions)


def in_unit(per_metre, matrix=TO_HEAD):
    return np.c_[matrix[:, :3], matrix[:, 3] * [per_metre, per_metre, per_metre, 1]]


def save(path, matrix, **options):
    if path.suffix == ".npy":
        np.save(path, matrix)
    else:
        np.savetxt(path, matrix, delimiter={".tsv": "\t", ".csv": ","}.get(path.suffix, " "), **options)
    return path


@pytest.mark.parametrize("suffix", [".txt", ".tsv", ".csv", ".npy"])
@pytest.mark.parametrize(("unit", "per_metre"), [("m", 1), ("cm", 100), ("mm", 1000)])
@pytest.mark.parametrize("form", [np.asarray, np.transpose, lambda matrix: matrix[:3]], ids=["4x4", "MATLAB", "3x4"])
def test_every_form_and_unit_gives_the_same_transform(tmp_path, suffix, unit, per_metre, form):
    matrix, note = read_transform(save(tmp_path / f"t{suffix}", form(in_unit(per_metre))), SLOTS)
    np.testing.assert_allclose(matrix, TO_HEAD, atol=1e-12)
    assert f"taken to be in {unit}, is a shift of 42.2 mm (6.0, -12.0, 40.0) and a turn of 12.0 degrees" in note


@pytest.mark.parametrize(("shift", "metres"), [(-0.012, -0.012), (-12, -0.012), (2, 0.002), (0.7, 0.0007)])
def test_a_small_shift_is_in_metres_or_millimetres_unless_the_file_says(tmp_path, shift, metres):
    matrix, slots = mne.transforms.translation(0, 0, shift), builtin_helmet().positions
    assert read_transform(save(tmp_path / "t.txt", matrix), slots)[0][2, 3] == pytest.approx(metres)
    stated = save(tmp_path / "t.txt", matrix, header="unit: cm")
    assert read_transform(stated, slots)[0][2, 3] == pytest.approx(shift / 100)


@pytest.mark.parametrize("per_metre", [1, 100, 1000])
@pytest.mark.parametrize(("file", "height"), [("fieldlinebeta2.mat", 0.04), ("M1p5_adult_S_info.tsv", 0.058)])
def test_units_with_real_helmets(data, tmp_path, file, height, per_metre):
    to_head, slots = mne.transforms.translation(0, 0.01, height), read_helmet(data / "helmets" / file).slot_positions
    np.testing.assert_allclose(read_transform(save(tmp_path / "t.txt", in_unit(per_metre, to_head)), slots)[0], to_head)


def test_a_matrix_as_numpy_prints_it(tmp_path):
    (path := tmp_path / "t.txt").write_text(str(TO_HEAD))
    np.testing.assert_allclose(read_transform(path, SLOTS)[0], TO_HEAD, atol=1e-7)


def test_a_fifs_frames_are_heeded(tmp_path):
    def read(trans):
        mne.write_trans(tmp_path / "a-trans.fif", trans, overwrite=True)
        return read_transform(tmp_path / "a-trans.fif", SLOTS)[0]

    np.testing.assert_allclose(read(mne.Transform("meg", "head", TO_HEAD)), TO_HEAD, atol=1e-7)
    np.testing.assert_allclose(read(mne.Transform("head", "meg", np.linalg.inv(TO_HEAD))), TO_HEAD, atol=1e-7)
    with pytest.raises(OpmliveError, match=r"from head to MRI.*head\.trans"):
        read(mne.Transform("head", "mri", TO_HEAD))


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (TO_HEAD @ np.diag([-1, 1, 1, 1]), "mirrors"),
        (TO_HEAD @ np.diag([1.1, 1.1, 1.1, 1]), "scales or shears, by 1.1"),
        (np.r_[TO_HEAD[:3], [[0.1, 0, 0, 1]]], "last row"),
        (np.where(np.eye(4), np.nan, TO_HEAD), "missing"),
        (TO_HEAD[:3, :3], "four rows of four"),
    ],
)
def test_what_is_not_rigid_is_refused(tmp_path, matrix, words):
    with pytest.raises(OpmliveError, match=words):
        read_transform(save(tmp_path / "t.txt", matrix), SLOTS)
