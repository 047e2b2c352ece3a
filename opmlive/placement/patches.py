"""The patches of cortex that a task may activate, and their fields in a head that is not quite where we think."""

from dataclasses import dataclass

import numpy as np

from opmlive.core.arrays import Bools, Floats, Ints, sphere_through, unit
from opmlive.placement.dipoles import Coils

PATCH_WIDTH = 0.006  # m: the standard deviation of a patch's Gaussian profile
HEAD_ERROR = 0.005  # m by which the head may be off, so that no array is tuned to one exact position
_MOST_CENTRES = 500  # of all regions together; neighbours beyond that many add time and nothing else
_MOST_DIPOLES = 4000  # from which patches are made, which bounds the memory for a dense source space


@dataclass(frozen=True, eq=False)
class Patches:
    """Each patch comes several times: in the head as it is modelled, and in shifted ones."""

    fields: Floats  # (patches, channels), T per A·m
    centres: Ints  # the dipole in the middle of each
    regions: Ints  # the region that it was drawn from
    weights: Floats  # equal in sum for each region, however small; 1 in all

    def __len__(self) -> int:
        return len(self.centres)


def conductor_centre(positions: Floats) -> Floats:
    """The centre of the sphere through the outermost sources (dipoles, 3), in the head frame."""
    if len(positions) <= 100:  # too few to show the skull
        return np.array([0, 0, 0.04])  # MNE's default
    directions = unit(np.random.default_rng(0).normal(size=(400, 3)))
    outermost = np.unique((directions @ positions.T).argmax(axis=1))
    return sphere_through(positions[outermost])[0]


def make_patches(gain: Floats, positions: Floats, normals: Floats, members: Bools, coils: Coils) -> Patches:
    """Patches all over the regions.

    Parameters
    ----------
    gain : (channels, dipoles), T per A·m.
    positions, normals : (dipoles, 3). Positions are in m from the conductor's centre, as those of `coils` are.
    members : (regions, dipoles).
    """
    rng = np.random.default_rng(0)
    by_region = [_at_most(_MOST_CENTRES // len(members) + 1, np.flatnonzero(mask), rng) for mask in members]
    centres = np.concatenate(by_region)
    regions = np.repeat(np.arange(len(members)), [len(chosen) for chosen in by_region])
    weights = 1 / np.bincount(regions)[regions]

    dipoles = np.union1d(centres, _at_most(_MOST_DIPOLES, np.flatnonzero(members.any(axis=0)), rng))
    moments = _profiles(positions, normals, centres, dipoles)
    modelled = moments @ gain[:, dipoles].T

    # A sphere gets the field of a real head only roughly, but how it changes with a small shift well enough.
    # For that, one dipole with the patch's net moment will do.
    middles, net_moments = moments @ positions[dipoles], moments @ normals[dipoles]
    unshifted = coils.field(middles, net_moments)
    forth, back = modelled - unshifted, modelled - unshifted
    for axis, shift in enumerate(HEAD_ERROR * np.eye(3)):
        turn = slice(axis, None, 3)  # each patch is shifted along one axis, and its neighbours along the others
        forth[turn] += coils.moved(shift).field(middles[turn], net_moments[turn])
        back[turn] += coils.moved(-shift).field(middles[turn], net_moments[turn])
    fields = np.concatenate([modelled, forth, back])
    return Patches(fields, np.tile(centres, 3), np.tile(regions, 3), np.tile(weights, 3) / (3 * weights.sum()))


def _at_most(count: int, dipoles: Ints, rng: np.random.Generator) -> Ints:
    return np.sort(rng.permutation(dipoles)[:count])


def _profiles(positions: Floats, normals: Floats, centres: Ints, dipoles: Ints) -> Floats:
    """The share of each of `dipoles` in each patch's moment, (centres, dipoles)."""
    middles, others = positions[centres], positions[dipoles]
    squared_distances = (middles**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * middles @ others.T
    # Activity spreads along the cortex, not across a fold to the wall that faces the other way.
    same_wall = normals[centres] @ normals[dipoles].T > 1e-3
    profiles = same_wall * np.exp(-squared_distances / (2 * PATCH_WIDTH**2))
    return profiles / profiles.sum(axis=1, keepdims=True)
