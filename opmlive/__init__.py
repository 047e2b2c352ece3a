"""Real-time cleaning, whole-head reconstruction and sensor advice for OPM-MEG.

The stable Python interface is `opmlive.client`, `opmlive.driver`, `opmlive.realtime` and the three functions
that `opmlive.placement` exports. Every other module is internal.
"""

__version__ = "0.1.0"
