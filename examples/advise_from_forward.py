"""SORM on an MNE forward solution, with no session: python advise_from_forward.py NAME-fwd.fif"""

import sys

import mne
import numpy as np

from opmlive.placement import sorm

forward = mne.read_forward_solution(sys.argv[1], verbose="error")
forward = mne.convert_forward_solution(forward, force_fixed=True, verbose="error")

left_hand_area = np.array([-0.037, 0.014, 0.096])  # head coordinates, m
roi = np.linalg.norm(forward["source_rr"] - left_hand_area, axis=1) < 0.02

for row in sorm(forward["sol"]["data"], roi, count=8):
    print(forward.ch_names[row])
