"""Everything public has a NumPy-style docstring that agrees with its signature."""

import dataclasses
import importlib
import inspect
import re

import pytest

MODULES = ("opmlive", "opmlive.client", "opmlive.decoding", "opmlive.driver", "opmlive.placement", "opmlive.realtime")
MADE_FOR_THE_USER = ("Client",)  # its constructor is internal


def public():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing) or inspect.isclass(thing):
                yield f"{module.__name__}.{name}", thing
            fields = getattr(thing, "__dataclass_fields__", ())
            for member in sorted(vars(thing).keys() - fields) if inspect.isclass(thing) else ():
                value = getattr(thing, member, None)
                if not member.startswith("_") and (inspect.isroutine(value) or isinstance(value, property)):
                    yield f"{module.__name__}.{name}.{member}", value


def entries(docstring, section):
    """Each name in a section, with its type and its description."""
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.M | re.S)
    found = re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n    .*)*)", body[1], re.M) if body else []
    return {name: (kind, text.strip()) for names, kind, text in found for name in names.split(", ")}


def arguments(function):
    return {name for name in inspect.signature(function).parameters if name != "self" and not name.startswith("_")}


@pytest.mark.parametrize("thing", [pytest.param(thing, id=name) for name, thing in public()])
def test_a_public_name_is_documented(thing):
    docstring = inspect.cleandoc(thing.__doc__ or "")
    assert docstring.split("\n\n")[0].endswith("."), "Begin with a sentence."
    parameters, attributes, returns = (entries(docstring, name) for name in ("Parameters", "Attributes", "Returns"))
    if dataclasses.is_dataclass(thing):
        assert {*parameters, *attributes} >= arguments(thing)
    elif inspect.isroutine(thing):
        assert set(parameters) == arguments(thing)
        assert bool(returns) == (inspect.signature(thing).return_annotation is not None)
    elif inspect.isclass(thing) and thing.__name__ not in MADE_FOR_THE_USER:
        constructor = vars(thing).get("__init__")
        if constructor and constructor.__module__ == thing.__module__:
            assert set(parameters) == arguments(constructor)
    for name, (kind, text) in (parameters | attributes | returns).items():
        assert kind and text, f"{name} needs a type and a description."
        assert "shape" in kind or not re.search("ndarray|array-like", kind), f"{name} needs a shape."
