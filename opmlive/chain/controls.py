"""What the operator has told the chain."""

from collections.abc import Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Controls:
    """Whoever feeds the chain owns these, and gives them to `Chain.set_controls` between two chunks."""

    marked: frozenset[str] = frozenset()  # the channels that are taken out by hand
    frozen: bool = False  # what has been learnt stays as it is; bad channels are still taken out
    held: bool = False  # hands are in the helmet, so nothing is learnt and no channel is judged
    thaws: int = 0  # each also wakes learning that had come to its end by itself
    excluded: bool = False  # the samples are not to be learnt from or judged by, as under a file's BAD annotation

    @property
    def passive(self) -> bool:
        """Whether the samples are only processed."""
        return self.held or self.excluded

    def with_marks(self, names: Iterable[str], bad: bool) -> "Controls":
        return replace(self, marked=self.marked.union(names) if bad else self.marked.difference(names))

    def with_frozen(self, frozen: bool) -> "Controls":
        return replace(self, frozen=frozen, thaws=self.thaws + (not frozen))
