"""Real-time cleaning, whole-head reconstruction and sensor advice for OPM-MEG.

The stable Python interface is the names below, and those in `__all__` of `opmlive.client`, `opmlive.decoding`,
`opmlive.driver`, `opmlive.placement` and `opmlive.realtime`. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from opmlive.core.errors import OpmliveError
from opmlive.core.version import VERSION as __version__

if TYPE_CHECKING:
    from opmlive.api.advice import Advice, advise
    from opmlive.api.instances import currents, reconstruct
    from opmlive.api.processor import Outputs, Processor

__all__ = ["Advice", "OpmliveError", "Outputs", "Processor", "__version__", "advise", "currents", "reconstruct"]

# MNE and SciPy take seconds to import, and the command line and the client need neither.
_MODULES = {
    "Advice": "advice",
    "advise": "advice",
    "currents": "instances",
    "reconstruct": "instances",
    "Outputs": "processor",
    "Processor": "processor",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'opmlive' has no attribute {name!r}")
    return getattr(importlib.import_module(f"opmlive.api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
