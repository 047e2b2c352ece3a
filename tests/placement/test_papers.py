"""The selection methods against literal versions of the papers' algorithms."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from tools import setup_of

from opmlive.advisor.site import Site
from opmlive.placement import qr, sorm, ssa

seeds = st.integers(0, 10_000)


def literal_sorm(leadfield, roi, count, filled=()):
    """Takeda et al., algorithm 1, with its sources x sources matrix."""
    sources = leadfield.shape[1]
    regularisation = np.trace(leadfield.T @ leadfield) / sources * 0.1
    chosen = list(filled)
    for _ in range(count):
        inverse = np.linalg.inv(leadfield[chosen].T @ leadfield[chosen] + regularisation * np.eye(sources))
        powers = {i: np.sum((inverse @ h)[roi] ** 2) for i, h in enumerate(leadfield) if i not in chosen}
        chosen.append(max(powers, key=powers.get))
    return chosen[len(filled) :]


def literal_ssa(covariance, count, filled=()):
    """Marhl et al., equations 3 to 5: the matrix shrinks by a row and a column at each step."""
    left, chosen = list(range(len(covariance))), []
    for step in range(len(filled) + count):
        information = (covariance**2).sum(axis=0) / np.diag(covariance)
        j = left.index(filled[step]) if step < len(filled) else int(information.argmax())
        rest = np.arange(len(left)) != j
        covariance = (
            covariance[np.ix_(rest, rest)] - np.outer(covariance[j, rest], covariance[j, rest]) / covariance[j, j]
        )
        chosen.append(left.pop(j))
    return chosen[len(filled) :]


def smooth(seed, rows, columns):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, rows)) * 0.8 ** np.arange(rows) @ rng.normal(size=(rows, columns))


@given(seeds, st.integers(1, 12), st.integers(0, 4), st.sampled_from([1.0, 1e-6]))
def test_sorm_is_algorithm_1(seed, count, filled, scale):
    leadfield, roi = smooth(seed, 30, 80) * scale, np.arange(5, 20)
    assert sorm(leadfield, roi, count, range(filled)) == literal_sorm(leadfield, roi, count, range(filled))


@given(seeds, st.integers(1, 15), st.integers(0, 4))
def test_ssa_is_sequential_selection(seed, count, filled):
    covariance = np.cov(smooth(seed, 30, 200) * 1e-13)
    assert ssa(covariance, count, range(filled)) == literal_ssa(covariance, count, range(filled))


@given(seeds, st.integers(1, 20))
def test_qr_is_pivoted_qr_of_the_leading_modes(seed, count):
    maps = smooth(seed, 40, 100) * 1e-13
    modes = np.linalg.svd(maps)[0][:, :count]
    assert qr(maps, count) == scipy.linalg.qr(modes.T, pivoting=True)[2][:count].tolist()


@given(seeds)
def test_qr_beyond_the_modes_raises_the_determinant_most(seed):
    maps = smooth(seed, 25, 60)
    modes, chosen = np.linalg.svd(maps)[0][:, :4], qr(maps, 9, modes=4)
    for step in range(4, 9):
        volumes = {i: np.linalg.det(modes[[*chosen[:step], i]].T @ modes[[*chosen[:step], i]]) for i in range(25)}
        assert chosen[step] == max(volumes.keys() - chosen[:step], key=volumes.get)


def test_sorm_on_a_real_lead_field_and_as_the_advisor_runs_it():
    setup = setup_of(clean={"hfc_order": 0})
    some = setup.priors.gain[:, ::8], setup.geometry.regions.dipoles[::8]
    assert sorm(*some, 8, [3, 70]) == literal_sorm(*some, 8, [3, 70])
    assert Site(setup).choose("sorm", {}, 12) == sorm(setup.priors.gain, setup.geometry.regions.dipoles, 12)


def test_exhausted_rank_still_gives_distinct_rows():
    maps = smooth(0, 12, 3)
    assert len(set(ssa(maps @ maps.T, 8))) == len(set(qr(maps, 8))) == 8


@pytest.mark.parametrize(
    "call",
    [
        lambda: sorm(np.ones((4, 5)), [], 1),
        lambda: sorm(np.ones((4, 5)), [0], 5),
        lambda: ssa(np.ones((4, 5)), 1),
        lambda: ssa(np.eye(4), 1, [4]),
        lambda: qr(np.full((4, 5), np.nan), 1),
    ],
)
def test_impossible_questions_are_refused(call):
    with pytest.raises(ValueError, match=r"\w"):
        call()
