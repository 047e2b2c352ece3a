"""`opmlive export --bids`: mne-bids does the writing, and is told what it cannot know of an OPM recording."""

import re
import tempfile
import unicodedata
from pathlib import Path
from typing import Any

import mne
import numpy as np

from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import log
from opmlive.files.output import as_text
from opmlive.files.reader import Recording
from opmlive.files.triggers import find_events
from opmlive.offline.export import to_fif

_MAKERS = {30: "MEGIN", 50: "CTF", 80: "QuSpin", 81: "FieldLine", 82: "Kernel"}  # by the hundreds of MNE's coil type
_MAINS = (50.0, 60.0)  # Hz
_MAINS_SECONDS = 10  # of the recording in which mains is looked for


def to_bids(
    recording: Recording, source: SourceInfo, root: Path, entities: dict[str, str | None], overwrite: bool
) -> Path:
    try:
        import mne_bids
    except ImportError as error:
        raise OpmliveError("BIDS export needs mne-bids. Get it with `pip install mne-bids`.") from error
    for name, value in entities.items():
        if value is not None and not re.fullmatch(r"[0-9]+" if name == "run" else r"[A-Za-z0-9]+", value):
            raise OpmliveError(f"--{name}: BIDS allows only {'digits' if name == 'run' else 'letters and digits'}.")
    root.mkdir(parents=True, exist_ok=True)
    path = mne_bids.BIDSPath(root=root, datatype="meg", **entities)
    with mne.use_log_level("error"), tempfile.TemporaryDirectory(dir=root) as folder:
        to_fif(recording, source, Path(folder, "export_raw.fif"))
        raw = mne.io.read_raw_fif(Path(folder, "export_raw.fif"))
        raw.info["line_freq"] = raw.info["line_freq"] or _line_frequency(raw)
        _make_fit_for_tables(raw)
        values = _annotate_triggers(raw, recording)
        try:
            written = mne_bids.write_raw_bids(raw, path, event_id=values or None, overwrite=overwrite)
        except FileExistsError:
            raise OpmliveError(f"{path.basename} exists in {root}. Choose another --run, or add --overwrite.") from None
        # mne-bids takes every FIF for Elekta's.
        sidecar = written.copy().update(split=None, suffix="meg", extension=".json")
        mne_bids.update_sidecar_json(sidecar, {"Manufacturer": recording.manufacturer or _maker(raw.info)})
    return Path(written.fpath)


def _maker(info: Any) -> str:
    makers = {_MAKERS.get(info["chs"][row]["coil_type"] // 100, "n/a") for row in mne.pick_types(info, meg="mag")}
    return makers.pop() if len(makers) == 1 else "n/a"


def _line_frequency(raw: Any) -> float | None:
    """50 or 60 Hz, if one of them stands out in the first seconds."""
    sfreq, mags = raw.info["sfreq"], mne.pick_types(raw.info, meg="mag")
    if len(mags) and sfreq > 2.5 * max(_MAINS) and raw.n_times >= sfreq / 2:
        data = np.nan_to_num(raw.get_data(mags, stop=min(round(_MAINS_SECONDS * sfreq), raw.n_times)))
        tapered = (data - data.mean(axis=1, keepdims=True)) * np.hanning(data.shape[1])
        power = np.median(np.abs(np.fft.rfft(tapered)) ** 2, axis=0)
        frequencies = np.fft.rfftfreq(data.shape[1], 1 / sfreq)
        floor = np.median(power[(frequencies > 40) & (frequencies < 70)])
        peaks = [power[np.abs(frequencies - mains) <= 1].max() for mains in _MAINS]
        if max(peaks) > 10 * max(floor, min(peaks)):
            return _MAINS[int(np.argmax(peaks))]
    log.warning("The recording does not tell its line frequency, which BIDS asks for. Give it with --line-frequency.")
    return None


def _make_fit_for_tables(raw: Any) -> None:
    """mne-bids puts names and texts into its tables as they are, and has MNE save the names, which must be ASCII."""
    renamed: dict[str, str] = {}
    for name in raw.ch_names:
        plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
        plain = as_text(re.sub(r"[^ -~]", "_", plain))
        while plain != name and (plain in raw.ch_names or plain in renamed.values()):
            plain += "_"
        if plain != name:
            renamed[name] = plain
    if renamed:
        log.warning(f"Renamed for BIDS's tables: {listing(f'{old} to {new}' for old, new in renamed.items())}.")
        raw.rename_channels(renamed)
    texts = {str(text) for text in raw.annotations.description}
    raw.annotations.rename({text: as_text(" ".join(text.split())) or "marker" for text in texts})


def _annotate_triggers(raw: Any, recording: Recording) -> dict[str, int]:
    """Add an annotation CHANNEL/CODE for each trigger. Returns the value in events.tsv of every annotation's text.

    Values must differ, so a trigger has its code unless another channel has taken that.
    """
    found = find_events(recording, in_file=True) if recording.tmin is None else {}
    codes: dict[str, int] = {}
    for name, events in found.items():
        channel = raw.ch_names[recording.info.names.index(name)]
        texts = [f"{channel}/{code}" for code in events.codes.tolist()]
        raw.annotations.append(raw.first_time + events.samples / raw.info["sfreq"], np.zeros(len(texts)), texts)
        codes |= dict(zip(texts, events.codes.tolist(), strict=True))
    by_value = {code: text for text, code in reversed(codes.items()) if 0 < code < 2**31}
    others = sorted(set(map(str, raw.annotations.description)) - set(by_value.values()))
    by_value |= dict(enumerate(others, max(by_value, default=0) + 1))
    return {text: value for value, text in by_value.items()}
