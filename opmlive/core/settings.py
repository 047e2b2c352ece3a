"""The base of every table in the session file, and errors that name the key at fault."""

import os
import re
import typing
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo, model_validator

from opmlive.core.errors import OpmliveError, suggest


def _beside_session(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise ValueError("should be a path in quotes")
    text = str(value).strip()
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError("has a backslash that TOML reads as an escape. Write paths with / or in 'single quotes'")
    base: Path = (info.context or {}).get("directory", Path.cwd())
    return base / os.path.expanduser(text.replace("\\", os.sep))  # noqa: PTH111 - Path's raises on ~name


def listed(value: Any) -> Any:
    """A single value where a list is wanted stands for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


SessionPath = Annotated[Path, BeforeValidator(_beside_session)]
"""The type of a path among the settings. A relative one starts from the session file's folder."""


class Settings(BaseModel):
    """A table of the session file. Unknown keys are errors; keys and choices may be in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _fold_case(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        folded = {}
        for name, value in table.items():
            name = str(name).strip().lower()
            if name in folded:
                raise ValueError(f"has the key {name!r} twice. Remove one")
            if name in cls.model_fields and isinstance(value, str) and _choices(cls.model_fields[name].annotation):
                value = value.strip().lower()
            folded[name] = value
        return folded


Table = TypeVar("Table", bound=Settings)


def validate(model: type[Table], table: Any, directory: Path, prefix: str = "") -> Table:
    try:
        return model.model_validate(table, context={"directory": directory})
    except ValidationError as error:
        problems = dict.fromkeys(_explain(model, problem, prefix) for problem in error.errors()[:10])
        raise OpmliveError("\n".join(problems)) from None


def _choices(annotation: Any) -> list[str]:
    if typing.get_origin(annotation) is typing.Literal:
        return [str(choice) for choice in typing.get_args(annotation)]
    return []


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)


def _explain(model: type[BaseModel], problem: Any, prefix: str) -> str:
    path = [part for part in problem["loc"] if not str(part).startswith("<")]  # <...> tags a union's arm
    where = prefix + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    where = where.lstrip(".")
    annotation: Any = model
    for part in path:
        model = _table_in(annotation) or model
        if part in model.model_fields:
            annotation = model.model_fields[part].annotation
    given = problem["input"]
    match problem["type"]:
        case "extra_forbidden":
            return f"{where}: unknown key. {suggest(path[-1], model.model_fields)}"
        case "missing":
            return f"{where}: this is required. Add it; docs/session.md lists the keys."
        case "literal_error":
            return f"{where}: {given!r} is not allowed. {suggest(str(given), _choices(annotation))}"
        case "value_error":
            return f"{where}: {problem['ctx']['error']}.".lstrip(": ")
        case "model_type" | "dict_type":
            return f"{where}: should be a table, not {given!r:.60}."
    return f"{where}: {problem['msg'].removeprefix('Input ')}, not {given!r:.60}."
