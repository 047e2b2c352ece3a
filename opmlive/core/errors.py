"""The exceptions that users and drivers meet, and helpers that word them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from opmlive.core.diagnosis import diagnose


class OpmliveError(Exception):
    """A problem that the user can mend. The message names the cause and the remedy."""


class SourceLost(OpmliveError):
    """The device or stream cannot be reached. The service closes the driver and opens it again."""


class SourceEnded(Exception):
    """A finite source has delivered its last sample."""


def suggest(word: str, options: Iterable[str]) -> str:
    """Name the valid value that is nearest to a wrong one, for an error's message.

    Parameters
    ----------
    word : str
        What the user gave.
    options : iterable of str
        The valid values.

    Returns
    -------
    sentence : str
        Such as "Did you mean 'L101'?", or a list of the options if none is near.
    """

    def likeness(option: str) -> tuple[float, int]:
        """Of equally similar names, the one that starts the same wins. O and 0 are easily confused."""
        a, b = (text.lower().replace("o", "0")[:100] for text in (word, option))
        return difflib.SequenceMatcher(None, a, b).ratio(), sum(a.startswith(b[:end]) for end in range(len(b) + 1))

    if not (names := list(options)):
        return "There are none to choose from."
    best = max(names, key=likeness)
    return f"Did you mean {best!r}?" if likeness(best)[0] >= 0.5 else f"Choose from: {listing(names)}."


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names with commas, cut short when there are many.

    Parameters
    ----------
    names : iterable
        Each is shown as by `str`.
    most : int
        How many to show.

    Returns
    -------
    text : str
        Such as "A, B and 3 more".
    """
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn a parser's failure on `path` into an error that says which file is at fault.

    Third-party parsers raise nearly any exception type on a damaged file, hence the wide net.
    """
    if path.is_dir():
        raise OpmliveError(f"{path} is a folder. Name the file in it that is {what}.")
    if not path.is_file():
        raise OpmliveError(f"{path}: no such file. Check the path to {what}.")
    try:
        yield
    except OpmliveError:
        raise
    except Exception as error:
        raise OpmliveError(f"{path} cannot be read as {what}: {diagnose(path, what, error)}") from error


@contextmanager
def writing(path: Path, what: str) -> Iterator[None]:
    """Turn a library's failure to write `path` into an error that names it, and not a temporary file."""
    try:
        yield
    except OpmliveError:
        raise
    except OSError as error:
        raise OpmliveError(
            f"{path} cannot be written ({error.strerror or error}). Check its permissions and the free space."
        ) from error
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise OpmliveError(
            f"{path} cannot be written as {what} ({cause:.300}). Nothing was changed. See what the input holds with "
            "`opmlive inspect`."
        ) from error


def reason_of(error: Exception) -> str:
    """Any error as a sentence."""
    return str(error) if isinstance(error, OpmliveError) else f"{error!r}."
