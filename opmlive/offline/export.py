"""`opmlive export`: a recording as FIF or BIDS, with its geometry, bad channels, gaps and markers."""

import datetime
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import mne
import numpy as np

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.files import xdf
from opmlive.files.fif_writer import FifWriter, to_mne_info
from opmlive.files.recordings import Recording

_LONG = 0.1  # of the run: a channel that was out for longer is bad, rather than its stretches


@contextmanager
def _as_raw(recording: Recording, source: SourceInfo, scratch: Path) -> Iterator[Any]:
    """The recording as an `mne.io.Raw` on disk. Gaps are not filled: the samples on either side join."""
    marks = recording.markers() if isinstance(recording, xdf.Reader) else {}
    times = np.array(sorted({time for stream in marks.values() for time, _ in stream} | {*_event_times(marks)}))
    earlier = np.zeros(len(times), dtype=int)  # for each of those times, how many samples come before it
    gaps, count, sfreq, info = [], 0, source.sfreq, to_mne_info(source)
    if isinstance(recording, xdf.Reader):
        info["description"] = recording.session
        if recording.started:
            info.set_meas_date(datetime.datetime.fromisoformat(recording.started).astimezone(datetime.UTC))
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        with FifWriter(path := Path(folder, "export_raw.fif"), info) as writer:
            for chunk in recording.chunks():
                if chunk.lost:
                    gaps.append(((count - 1) / sfreq, 1 / sfreq, f"BAD_gap {chunk.lost} samples", ()))
                    gaps.append((count / sfreq, 0.0, "EDGE boundary", ()))  # so that MNE filters each side alone
                earlier += np.searchsorted(chunk.times, times - 0.5 / sfreq)
                writer.write(chunk.data)
                count += len(chunk)
        raw = mne.io.read_raw_fif(path)
        onsets = dict(zip(times.tolist(), np.minimum(earlier, count - 1) / sfreq, strict=True))
        spans, bads = _bad_spans(marks, onsets, count / sfreq, source.names)
        outside = [(onsets[t], 0.0, text, ()) for name, s in marks.items() if not _is_ours(name, s) for t, text in s]
        raw.info["bads"] = [name for name in source.names if name in {*raw.info["bads"], *bads}]
        if rows := gaps + spans + outside:
            onset, duration, description, names = zip(*rows, strict=True)
            texts = [text or "marker" for text in description]
            raw.set_annotations(mne.Annotations(onset, duration, texts, ch_names=list(names)))
        yield raw


def _events(stream: list[tuple[float, str]]) -> Iterator[dict[str, Any]]:
    for _, text in stream:
        with suppress(ValueError):
            if isinstance(event := json.loads(text), dict) and {"kind", "level", "time"} <= event.keys():
                yield event


def _is_ours(name: str, stream: list[tuple[float, str]]) -> bool:
    return name.endswith("-events") and next(_events(stream), None) is not None


def _own_events(marks: dict[str, list[tuple[float, str]]]) -> list[dict[str, Any]]:
    ours = (event for name, stream in marks.items() if _is_ours(name, stream) for event in _events(stream))
    return sorted(ours, key=lambda event: event["time"])


def _when(event: dict[str, Any]) -> float:
    """A fault is found up to three health windows after it began."""
    return float(event.get("sample_time", event["time"])) - 0.75 * (event["kind"] == "channel_bad")


def _event_times(marks: dict[str, list[tuple[float, str]]]) -> list[float]:
    return [_when(event) for event in _own_events(marks)]


def _bad_spans(
    marks: dict[str, list[tuple[float, str]]], onsets: dict[float, float], end: float, names: list[str]
) -> tuple[list[Any], set[str]]:
    """Annotations for the stretches in which channels were out, and the channels that are bad as a whole."""
    since: dict[str, tuple[float, str]] = {}
    spans = []
    for event in _own_events(marks):
        at = 0.0 if event["kind"] == "run_started" else onsets[_when(event)]
        if event["kind"] in ("run_started", "channel_bad"):
            since = {name: (at, reason) for name, reason in event["channels"].items()} | since
        elif event["kind"] == "channel_good":
            spans += [(name, *since.pop(name), at) for name in event["channels"] if name in since]
    spans += [(name, start, reason, end) for name, (start, reason) in since.items()]
    spans = [span for span in spans if span[0] in names]
    out = {name: sum(stop - start for other, start, _, stop in spans if other == name) for name, *_ in spans}
    bads = {name for name, seconds in out.items() if seconds > _LONG * end or name in since}
    # MNE rejects every epoch under a BAD_ annotation, which would be wrong for a channel that is left out anyway.
    rows = [(a, b - a, f"{'channel' if name in bads else 'BAD'}_{why}", (name,)) for name, a, why, b in spans]
    return rows, bads


def to_fif(recording: Recording, source: SourceInfo, out: Path) -> None:
    with mne.use_log_level("error"), _as_raw(recording, source, out.parent) as raw:
        raw.save(out, overwrite=True)


def to_bids(
    recording: Recording, source: SourceInfo, root: Path, entities: dict[str, str | None], overwrite: bool
) -> Path:
    try:
        import mne_bids
    except ImportError as error:
        raise OpmliveError("BIDS export needs mne-bids. Get it with `pip install mne-bids`.") from error
    for name, value in entities.items():
        if value is not None and not re.fullmatch(r"\d+" if name == "run" else r"[A-Za-z0-9]+", value):
            raise OpmliveError(f"--{name}: BIDS allows only {'digits' if name == 'run' else 'letters and digits'}.")
    root.mkdir(parents=True, exist_ok=True)
    with mne.use_log_level("error"), _as_raw(recording, source, root) as raw:
        path = mne_bids.BIDSPath(root=root, datatype="meg", **entities)
        try:
            return Path(mne_bids.write_raw_bids(raw, path, overwrite=overwrite).fpath)
        except FileExistsError:
            raise OpmliveError(f"{path.basename} exists in {root}. Choose another --run, or add --overwrite.") from None
