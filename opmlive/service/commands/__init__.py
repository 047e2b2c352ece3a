"""The control commands. Each is one function under `@command`, in the module of its section of docs/control.md.

`ctl` and the dashboard import this package, so it must not import the chain, SciPy or MNE.
"""

from opmlive.service.commands import (  # noqa: F401  they fill the table
    array,
    operators,
    places,
    processing,
    runs,
    sensors,
    status,
)
from opmlive.service.commands.routing import request
from opmlive.service.commands.table import COMMANDS

__all__ = ["COMMANDS", "request"]
