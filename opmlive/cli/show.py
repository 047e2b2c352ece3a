"""Results in words and tables. Names from users' files are never read as markup."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

Result = dict[str, Any]
View = Callable[[Result], Iterable[str | Table]]


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def result(value: Result, as_json: bool, view: View | str) -> None:
    if as_json:
        print(json.dumps(value, indent=1))
        return
    for part in [view.format(**value)] if isinstance(view, str) else view(value):
        console().print(part, soft_wrap=isinstance(part, str))


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    terminal = console(stderr=True)
    with Progress(console=terminal, transient=True, disable=not terminal.is_terminal) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_header=any(headings))
    for index, heading in enumerate(headings):
        made.add_column(heading, justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        made.add_row(
            *("-" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        )
    return made


def notes(value: Result) -> list[str]:
    return [f"Note: {note}" for note in value.get("notes", [])]


def findings(value: Result) -> Iterator[str]:
    yield from (f"{x['level'].upper():5} {x['check']}: {x['message']}" for x in value["findings"])
