"""Where sensors should go: arrays in, indices out.

`sorm`, `ssa` and `qr` take arrays with one row per channel and return row indices in order of choice.
"""

from opmlive.placement.papers import qr, sorm, ssa

__all__ = ["qr", "sorm", "ssa"]
