"""The head's place in the forms that MNE reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from opmlive.core.arrays import Floats

if TYPE_CHECKING:
    from opmlive.geometry.head_coils import HeadPosition


def write_positions(path: Path, positions: Sequence["HeadPosition"], sfreq: float, first_sample: int = 0) -> None:
    """A .pos file, for `mne.chpi.read_head_pos`. Its times count from the start of acquisition, as a FIF's do."""
    import mne

    transforms = np.array([position.to_head for position in positions])
    # Rounded up, because MNE refuses a position from before the first sample.
    times = (
        np.ceil(np.array([first_sample + position.sample for position in positions]) / sfreq * 1e3 - 1e-6).clip(0) / 1e3
        + 0.0
    )
    speeds = np.r_[0, np.linalg.norm(np.diff(transforms[:, :3, 3], axis=0), axis=1) / np.diff(times)]
    fits = [(position.goodness, position.uncertainty) for position in positions]
    quaternions = mne.transforms.rot_to_quat(transforms[:, :3, :3])
    mne.chpi.write_head_pos(path, np.c_[times, quaternions, transforms[:, :3, 3], fits, speeds])


def write_transform(path: Path, to_head: Floats) -> None:
    """A -trans.fif from the device to the head, for `mne.read_trans`."""
    import mne

    mne.write_trans(path, mne.Transform("meg", "head", to_head), overwrite=True, verbose="error")
