"""What is done to the chain during a recording: the operator's actions, and those that annotations imply."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

from opmlive.chain.chain import Chain
from opmlive.chain.checkpoint import restore
from opmlive.core.chunk import Chunk
from opmlive.core.errors import OpmliveError
from opmlive.core.events import Report
from opmlive.files.live import Action
from opmlive.files.reader import Recording
from opmlive.files.stretches import exclusions

_MARK_LEAD = 0.5  # s that the chain may need to take a marked channel out
_OF_LEARNING = ("frozen", "recalibrating")  # which mean nothing once the operators are settled


def actions_of(recording: Recording, settled: bool) -> list[Action]:
    """In order. One of our own runs has the operator's; any other recording has its BAD annotations'.

    A chain is `settled` if it has its operators for the whole recording.
    """
    if recording.live is not None:
        return [action for action in recording.live.actions if not (settled and action.kind in _OF_LEARNING)]
    edges: list[tuple[int, int, str]] = []  # sample, +1 or -1, and a channel or "" for all
    for span in exclusions(recording):
        start = max(span.start - round(_MARK_LEAD * recording.info.sfreq), 0) if span.channels else span.start
        for name in span.channels or [""]:
            edges += [(start, 1, name), (span.stop, -1, name)]
    actions, covered = [], Counter[str]()
    for sample, change, name in sorted(edges):
        covered[name] += change
        if name:
            actions.append(Action(sample, "annotated", frozenset(+covered) - {""}))
        else:
            actions.append(Action(sample, "excluded", covered[""] > 0))
    return actions


def with_actions(
    chunks: Iterator[tuple[int, Chunk]], actions: list[Action]
) -> Iterator[tuple[int, Chunk, list[Action]]]:
    """Numbered chunks, cut so that each action falls just before the piece that it comes with."""
    coming = deque(actions)
    for first, chunk in chunks:
        while len(chunk):
            due = []
            while coming and coming[0].sample <= first:
                due.append(coming.popleft())
            length = min(coming[0].sample - first, len(chunk)) if coming else len(chunk)
            yield first, chunk.part(0, length), due
            first, chunk = first + length, chunk.part(length)


def repeat(action: Action, chain: Chain, report: Report) -> None:
    controls, channels = chain.controls, chain.array.channels
    if action.kind in ("marked", "annotated"):
        stays = action.kind == "annotated"  # a channel that the file or the session calls bad
        marked = frozenset(c.name for c in channels if c.name in action.value or (stays and c.bad))
        chain.set_controls(replace(controls, marked=marked))
    elif action.kind == "excluded":
        chain.set_controls(replace(controls, excluded=action.value))
    elif action.kind == "hands":
        chain.set_controls(replace(controls, held=action.value))
    elif action.kind == "frozen":
        chain.set_controls(controls.with_frozen(action.value))
    elif action.kind == "resume":
        restore(chain, action.value.checkpoint)
    elif action.kind == "load":
        chain.load(action.value.operators)
    elif action.kind == "recalibrating":
        chain.recalibrate()
    elif action.kind == "baseline":
        try:
            chain.take_baseline(action.value)
        except OpmliveError as error:
            report("baseline", f"The baseline of the live run is not taken again: {error}", "warning")
