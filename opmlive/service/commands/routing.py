"""The client's side: sends a command to whichever halves of the service take it."""

from typing import Any

from opmlive.service.commands.table import COMMANDS
from opmlive.transport.control import NotRunning, Reply, ask
from opmlive.transport.endpoints import Endpoints, Port


def request(endpoints: Endpoints, name: str, /, timeout: float | None = None, **arguments: Any) -> Reply:
    """Raises `OpmliveError` if the service refuses. `timeout`, in seconds, is the command's own unless given."""
    command, message = COMMANDS[name], {"command": name, **arguments}
    timeout = timeout or command.timeout
    if command.half != "both":
        return ask(endpoints, Port.CONTROL if command.half == "acquire" else Port.PROCESS_CONTROL, message, timeout)
    try:
        first = ask(endpoints, Port.CONTROL, message, timeout)
    except NotRunning:
        return ask(endpoints, Port.PROCESS_CONTROL, message, timeout)
    if first["role"] == "run":
        return first
    if command.forward:
        message = {"command": name, **command.forward(first)}
    try:
        return command.join(first, ask(endpoints, Port.PROCESS_CONTROL, message, timeout))
    except NotRunning:
        return first
