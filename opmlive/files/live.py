"""What happened during one of opmlive's own runs, from the events that it recorded."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from opmlive.core.annotations import Annotation, note_annotation

HANDS = "BAD_hands"
_FOUND_WITHIN = 0.75  # s: a fault is found up to three health windows after it began
_LONG = 0.1  # of the run: a channel that was out for longer is bad, rather than its stretches


class Action(NamedTuple):
    """What the operator did just before a sample."""

    sample: int
    kind: str  # marked, hands, frozen, baseline or recalibrating
    value: Any  # all the marked channels; whether hands are inside; whether frozen; seconds; None


class Outage(NamedTuple):
    """A channel was out of use from one sample up to another."""

    channel: str
    reason: str
    start: int
    stop: int


@dataclass
class Live:
    actions: list[Action] = field(default_factory=list)
    outages: list[Outage] = field(default_factory=list)
    annotations: list[Annotation] = field(default_factory=list)  # hands in the helmet, and the operator's notes


def parse_event(text: str) -> dict[str, Any] | None:
    """The event in a marker's text, if it is one of ours."""
    try:
        event = json.loads(text)
    except ValueError:
        return None
    return event if isinstance(event, dict) and {"kind", "level", "time"} <= event.keys() else None


def moment_of(event: dict[str, Any], stamp: float) -> float:
    """When an event took effect, on the clock of its marker's `stamp`. Its own times may be another machine's."""
    sample_time = event.get("sample_time")
    return stamp if sample_time is None else stamp + float(sample_time) - float(event["time"])


def read_live(events: Iterable[tuple[int, dict[str, Any]]], marked: set[str], samples: int, sfreq: float) -> Live:
    """`events` come with the samples at which they fell. `marked` are the channels that the header calls bad."""
    placed = [(0 if event["kind"] == "run_started" else sample, event) for sample, event in events]
    placed.sort(key=lambda pair: (pair[0], pair[1]["kind"] != "run_started"))
    actions = _actions(placed, frozenset(marked))
    notes = [
        note_annotation(min(sample, samples - 1) / sfreq, str(event.get("text") or event["message"]))
        for sample, event in placed
        if event["kind"] == "annotation"
    ]
    outages = _outages(placed, samples, round(_FOUND_WITHIN * sfreq))
    return Live(actions, outages, [*_hands(actions, samples, sfreq), *notes])


def _actions(events: list[tuple[int, dict[str, Any]]], marked: frozenset[str]) -> list[Action]:
    actions = []
    for sample, event in events:
        kind = event["kind"]
        now_marked = _marked_after(event, marked)
        # An action's sample_time is that of the last sample before it. The chain's own reports come after theirs.
        if event.get("sample_time") is not None and kind not in ("run_started", "channel_bad", "channel_good"):
            sample += 1
        if now_marked != marked:
            marked = now_marked
            actions.append(Action(sample, "marked", marked))
        if kind == "run_started":
            actions += [Action(0, state, True) for state in ("hands", "frozen") if event.get(state)]
        elif kind in ("hands", "frozen", "baseline", "recalibrating"):
            key = {"hands": "inside", "frozen": "frozen", "baseline": "seconds"}.get(kind, "")
            actions.append(Action(sample, kind, event.get(key)))
    return sorted(actions, key=lambda action: action.sample)


def _marked_after(event: dict[str, Any], marked: frozenset[str]) -> frozenset[str]:
    """Early recordings tell of marks only through the chain's reports."""
    if event["kind"] in ("run_started", "marked") and event.get("marked") is not None:
        return frozenset(event["marked"])
    if event["kind"] in ("run_started", "channel_bad"):
        reasons = event.get("channels") or {}
        return marked.difference(reasons).union(name for name in reasons if reasons[name] == "marked")
    return marked.difference(event["channels"]) if event["kind"] == "channel_good" else marked


def _hands(actions: list[Action], samples: int, sfreq: float) -> list[Annotation]:
    spans, since = [], None
    for sample, kind, inside in [*actions, Action(samples, "hands", False)]:
        if kind == "hands" and inside and since is None:
            since = sample
        elif kind == "hands" and not inside and since is not None:
            spans.append((since, min(sample, samples)))
            since = None
    return [Annotation(start / sfreq, (stop - start) / sfreq, HANDS) for start, stop in spans if stop > start]


def _outages(events: list[tuple[int, dict[str, Any]]], samples: int, found_within: int) -> list[Outage]:
    since: dict[str, tuple[str, int]] = {}
    outages = []
    for sample, event in events:
        if event["kind"] in ("run_started", "channel_bad"):
            for name, reason in (event.get("channels") or {}).items():
                since.setdefault(name, (reason, max(sample - found_within, 0)))
        elif event["kind"] == "marked" and event.get("bad"):
            for name in event["channels"]:
                since.setdefault(name, ("marked", sample))
        elif event["kind"] == "channel_good":
            outages += [Outage(name, *since.pop(name), sample) for name in event["channels"] if name in since]
    outages += [Outage(name, reason, start, samples) for name, (reason, start) in since.items()]
    return [outage for outage in outages if outage.start < outage.stop]


def judge_outages(outages: list[Outage], samples: int, sfreq: float) -> tuple[set[str], list[Annotation]]:
    """The channels that are bad as a whole, and an annotation for each outage."""
    lengths: Counter[str] = Counter()
    for outage in outages:
        lengths[outage.channel] += outage.stop - outage.start
    bads = {name for name, length in lengths.items() if length > _LONG * samples}
    bads |= {outage.channel for outage in outages if outage.stop >= samples}
    # MNE rejects every epoch under a BAD_ annotation, which would be wrong for a channel that is left out anyway.
    return bads, [
        Annotation(start / sfreq, (stop - start) / sfreq, f"{'channel' if name in bads else 'BAD'}_{reason}", (name,))
        for name, reason, start, stop in outages
    ]
