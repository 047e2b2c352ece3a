"""The one exception that users are meant to read, and helpers that word it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class OpmliveError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence that names the valid value nearest to `word`."""
    by_lower = {option.lower(): option for option in options}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {listing(by_lower.values())}." if by_lower else "There are none to choose from."


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined by commas, cut short when there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn a parser's failure on `path` into an error that says which file is at fault.

    Third-party parsers raise nearly any exception type on a damaged file, hence the wide net.
    """
    if not path.is_file():
        raise OpmliveError(f"{path}: no such file. Check the path to {what}.")
    try:
        yield
    except OpmliveError:
        raise
    except Exception as error:
        raise OpmliveError(
            f"{path} cannot be read as {what} ({error or type(error).__name__}). "
            "Check that it is the right file and was copied whole."
        ) from error
