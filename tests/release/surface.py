"""What a release promises, read from whichever opmlive is installed. pin.py stores it, and the tests compare it."""

import importlib
import inspect

import click

from opmlive.cli import opmlive

MODULES = ("opmlive", "opmlive.client", "opmlive.driver", "opmlive.placement", "opmlive.realtime")
MADE_FOR_THE_USER = ("Client", "Advice")  # their constructors are not promised
SESSION = "every_key.toml"
OUTPUTS = ("roi", "bands", "clean", "field")
# Each command that prints JSON, run in a copy of a release's folder.
COMMANDS = {
    "inspect session": ["inspect", SESSION],
    "inspect recording": ["inspect", "run.xdf"],
    "inspect helmet": ["inspect", "helmet.tsv"],
    "inspect map": ["inspect", "map.tsv"],
    "inspect model": ["inspect", "model.npz"],
    "advise sorm": ["advise", SESSION, "--add", "2"],
    "advise qr": ["advise", SESSION, "--add", "2", "--method", "qr"],
    "advise move": ["advise", SESSION, "--move", "2", "--remove", "1"],
    "evaluate": ["evaluate", SESSION, "--compare", "uniform", "--curve", "--orders", "2", "0"],
    "plan": ["plan", SESSION, "--anchors", "2"],
    "design": ["design", "--sensors", "12", "--orders", "2", "1", "--out", "design.tsv"],
    "check": ["check", SESSION, "run.xdf"],
    "doctor": ["doctor"],
    "inspect landmarks": ["inspect", "landmarks.tsv"],
    "inspect transform": ["inspect", "to_head.txt"],
    "inspect contact": ["inspect", "contact.xdf"],
    "advise from": ["advise", SESSION, "--from", "run.xdf", "--event", "1"],
    "doctor device": ["doctor", SESSION, "--device", "--seconds", "1"],
}
REQUESTS = [
    {"command": "status"},
    {"command": "layout"},
    {"command": "mark", "channel": "D", "bad": True},
    {"command": "mark", "channel": "D", "bad": False},
    {"command": "stop"},
    {"command": "zero"},
    {"command": "recalibrate"},
    {"command": "advise", "add": 1, "move": 0, "remove": 0, "method": "sorm", "refine": False},
    {"command": "move", "sensor": "E", "slot": "S20"},
    {"command": "start", "label": "second", "version": 1},
    {"command": "nonsense"},
    {"command": "note", "text": "Coughed"},
    {"command": "freeze", "frozen": True},
    {"command": "freeze", "frozen": False},
    {"command": "baseline", "seconds": 2},
    {"command": "stop"},
    {"command": "hands", "inside": True},
    {"command": "swap", "sensor": "F", "other": "G"},
    {"command": "arrange", "slots": {"A": "S01", "B": "S21", "C": "S03", "D": "S04", "E": "S20"}, "dry_run": True},
    {"command": "remove", "sensor": "H"},
    {"command": "hands", "inside": False, "zero": False, "check": False},
    {"command": "check", "seconds": 0.5},
    {"command": "check", "last": True},
    {"command": "correct", "gains": {"C_bz": 1.1}},
    {"command": "start", "label": "third", "participant": "P08"},
    {"command": "status"},
]


def command_line(command=opmlive):
    """Each command's options and arguments, and whether they are required."""
    found = {}
    for parameter in command.params:
        for name in [*parameter.opts, *parameter.secondary_opts]:
            choices = sorted(str(choice).lower() for choice in getattr(parameter.type, "choices", ()))
            found[name] = {"required": parameter.required, "choices": dict.fromkeys(choices, True)}
    if isinstance(command, click.Group):
        found["commands"] = {name: command_line(inner) for name, inner in command.commands.items()}
    return found


def python_names():
    """The parameters of every public function, class and method."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _parameters(thing) if name not in MADE_FOR_THE_USER else []
            for field in getattr(thing, "__dataclass_fields__", ()):
                if not field.startswith("_"):
                    found[f"{module.__name__}.{name}.{field}"] = []
            for member, value in vars(thing).items() if inspect.isclass(thing) and name != "SessionPath" else ():
                if not member.startswith(("_", "model_")):
                    found[f"{module.__name__}.{name}.{member}"] = _parameters(value) if callable(value) else []
    return found


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, "required" if p.default is p.empty else _plain(p.default)] for p in parameters]


def _plain(value):
    return repr(value) if isinstance(value, str | int | float | None) else "optional"
