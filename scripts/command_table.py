"""Writes the tables of docs/control.md from the service's commands. Run it after you add or change one."""

import inspect
import json
import re
from pathlib import Path

from opmlive.service.commands.table import COMMANDS, Command

PAGE = Path(__file__).resolve().parents[1] / "docs/control.md"
TABLE = re.compile(r"(<!-- commands: (\w+) -->\n\n)(?:\|.*\n)*")


def argument(command: Command, name: str) -> str:
    schema, facts = command.schema(name), []
    if schema.get("default") not in (None, "", 0):
        facts.append(json.dumps(schema["default"]).removesuffix(".0"))
    if "minimum" in schema and "maximum" in schema:
        facts.append(f"{schema['minimum']:g} to {schema['maximum']:g}")
    if schema.get("maxLength") not in (None, 200, 1000, 4096):  # no name or path comes near these
        facts.append(f"up to {schema['maxLength']} characters")
    return f"`{name}`" + (f" ({'; '.join(facts)})" if facts else "")


def table(module: str) -> str:
    rows = ["| Command | Half | Arguments | What it does, and its reply |\n|---|---|---|---|\n"]
    for command in COMMANDS.values():
        if command.handler.__module__.endswith(f".{module}"):
            arguments = ", ".join(argument(command, name) for name in command.parameters)
            text = " ".join((inspect.getdoc(command.handler) or "").split())
            rows.append(f"| `{command.name}` | {command.half} | {arguments} | {text} |\n")
    return "".join(rows)


def page() -> str:
    return TABLE.sub(lambda match: match[1] + table(match[2]), PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
