"""One recording as BIDS. MNE-BIDS does the writing, and is told what it cannot know of an OPM recording."""

import datetime
import json
import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from opmlive.core.annotations import NOTE
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError, listing, writing
from opmlive.core.events import log
from opmlive.files.output import as_text
from opmlive.files.reader import Recording
from opmlive.offline.bids import dataset, derivative, events, identity
from opmlive.offline.export import to_fif
from opmlive.operators.noise import MAINS

try:
    import mne_bids
except ImportError as error:
    raise OpmliveError("BIDS export needs mne-bids. Get it with `pip install mne-bids`.") from error

EMPTY_ROOM, EMPTY_ROOM_TASK = "emptyroom", "noise"  # the subject and the task that BIDS keeps for those
_MAKERS = {30: "MEGIN", 50: "CTF", 80: "QuSpin", 81: "FieldLine", 82: "Kernel"}  # by the hundreds of MNE's coil type
_MAINS_SECONDS = 10  # of the recording in which mains is looked for
_LONGEST_LABEL = 50  # characters, so that a file's name stays within any system's limit


@dataclass(frozen=True)
class BidsOptions:
    """The options of `export --bids`."""

    subject: str | None = None
    task: str | None = None
    session: str | None = None
    run: str | None = None
    events: tuple[str, ...] = ()  # the only ones to list; by default all
    daysback: int = 0
    keep_identity: bool = False
    keep_notes: bool = False
    overwrite: bool = False


def to_bids(
    recording: Recording,
    source: SourceInfo,
    root: Path,
    options: BidsOptions,
    empty_room: tuple[Recording, SourceInfo] | None = None,
) -> Path:
    """Add a recording to the data set `root`, whole or not at all, and link it to an empty room. Returns its FIF.

    `source` is the recording's, or that with a session's geometry.
    """
    options, facts = _completed(options, recording), derivative.processing_of(recording)
    if dataset.is_derivative(root) and not facts:
        raise OpmliveError(f"{root} holds derivatives, and these are measurements. Give the raw data set's folder.")
    if empty_room and (facts or options.subject == EMPTY_ROOM):
        raise OpmliveError("--empty-room goes with a participant's raw recording. Leave it out here.")
    inner = derivative.FOLDER if facts and not dataset.is_derivative(root) else Path()
    target = _path(root / inner, options, facts)
    if any(old.samefile(file) for old in dataset.files_of(target) for file in recording.files):
        raise OpmliveError(f"{recording.path} is an input of this command. Choose another --run or --out.")
    if dataset.files_of(target) and not options.overwrite:
        raise OpmliveError(f"{target.name} exists in {root / inner}. Choose another --run, or add --overwrite.")

    with dataset.staging(root) as folder, writing(root, "BIDS"), mne.use_log_level("error"):
        staged, more = folder / "staged", {}
        if empty_room:
            more["AssociatedEmptyRoom"] = _add_empty_room(*empty_room, root, staged, options)
        written = _write(recording, source, staged / inner, options, more, folder / "recording_raw.fif")
        if inner.parts:
            log.info(f"{recording.path.name} holds processed data, so it goes into {inner.as_posix()}.")
            mne_bids.make_dataset_description(path=staged, name="[Unspecified]")
        dataset.move_in(staged, root, options.overwrite)
    return root / written.relative_to(staged)


def _completed(options: BidsOptions, recording: Recording) -> BidsOptions:
    """With the labels that follow from the recording, all checked."""
    subject = options.subject or recording.participant
    if options.daysback:
        identity.check_daysback(recording.date, options.daysback)
    if re.sub(r"[\W_]", "", subject or "").lower() == EMPTY_ROOM:
        options = _for_an_empty_room(options, recording.date)
    elif subject and options.task:
        options = replace(options, subject=subject)
    else:
        raise OpmliveError("BIDS needs --subject and --task. For an empty room, --subject emptyroom is enough.")
    for name in ("subject", "task", "session", "run"):
        label, allowed = getattr(options, name), "digits" if name == "run" else "letters and digits"
        if label is not None and not (re.fullmatch("[0-9]+" if name == "run" else "[A-Za-z0-9]+", label)):
            raise OpmliveError(f"--{name}: BIDS allows only {allowed}, not {label!r:.60}. Give another.")
        if len(label or "") > _LONGEST_LABEL:
            raise OpmliveError(f"--{name} has over {_LONGEST_LABEL} characters. Give a shorter one.")
    return options


def _for_an_empty_room(options: BidsOptions, date: datetime.datetime | None) -> BidsOptions:
    options = replace(options, subject=EMPTY_ROOM, task=options.task or EMPTY_ROOM_TASK)
    if options.task != EMPTY_ROOM_TASK:
        log.warning(f"MNE-BIDS finds an empty room only under --task {EMPTY_ROOM_TASK}.")
    elif date is not None:
        day = f"{date - datetime.timedelta(options.daysback):%Y%m%d}"
        if options.session not in (None, day, f"{date:%Y%m%d}"):
            raise OpmliveError(f"--session: an empty room's session is its date, here {day}. Leave the option out.")
        return replace(options, session=day)
    return options


def _bids_path(root: Path, options: BidsOptions, facts: dict[str, Any] | None) -> Any:
    kind = re.sub("[^A-Za-z0-9]", "", facts["opmlive"]) if facts else None
    labels = {name: getattr(options, name) for name in ("subject", "task", "session", "run")}
    return mne_bids.BIDSPath(root=root, datatype="meg", suffix="meg", extension=".fif", description=kind, **labels)


def _path(root: Path, options: BidsOptions, facts: dict[str, Any] | None) -> Path:
    path = _bids_path(root, options, facts)
    return Path(path.directory, path.basename)


def _add_empty_room(recording: Recording, source: SourceInfo, root: Path, staged: Path, linked: BidsOptions) -> str:
    """Write an empty room into `staged`, unless the data set has it already. Returns its path within the data set."""
    if derivative.processing_of(recording):
        raise OpmliveError(f"--empty-room: {recording.path.name} holds processed data. Give the raw recording.")
    if recording.path.resolve().is_relative_to(root.resolve() / f"sub-{EMPTY_ROOM}"):
        return recording.path.resolve().relative_to(root.resolve()).as_posix()
    options = _completed(replace(linked, subject=EMPTY_ROOM, task=None, session=None, run=None, events=()), recording)
    parts = [path for path in dataset.files_of(_path(root, options, None)) if path.suffix == ".fif"]
    if not parts:
        written = _write(recording, source, staged, options, {}, staged.with_name("empty_raw.fif"))
        return written.relative_to(staged).as_posix()
    old, start = mne.io.read_raw_fif(parts[0]), next(recording.numbered_chunks(with_pauses=True))[1].data.T
    is_alike = (old.n_times, len(old.ch_names)) == (recording.samples, len(start))
    if not (is_alike and np.array_equal(old.get_data(stop=start.shape[1]), start.astype("f4"), equal_nan=True)):
        raise OpmliveError(
            f"--empty-room: {root} has another empty room of that day, {parts[0].name}. Export this one first, with "
            "--subject emptyroom and a --run, and then name the file that that writes."
        )
    return parts[0].relative_to(root).as_posix()


def _write(
    recording: Recording, source: SourceInfo, root: Path, options: BidsOptions, more: dict[str, Any], scratch: Path
) -> Path:
    """Write into a new data set, with `more` in the sidecar. Returns the first FIF."""
    to_fif(recording, source, scratch)
    raw, facts = mne.io.read_raw_fif(scratch), derivative.processing_of(recording)
    age = identity.age_of(raw.info)
    _prepare_info(raw, options, facts)
    if renamed := _make_names_fit(raw):
        more = more | {"OriginalChannelNames": renamed}
    codes = events.annotate_triggers(raw, recording)
    if options.events:
        events.keep_only(raw, recording, codes, options.events)
    originals = events.make_texts_fit(raw)

    target = _path(root, options, facts)
    if "meg" in raw:
        mne_bids.write_raw_bids(raw, _bids_path(root, options, facts))
    else:
        _write_without_sensors(raw, root, target, options)
    sidecar = target.with_suffix(".json")
    maker = recording.manufacturer or _maker(raw.info)  # MNE-BIDS takes every FIF for Elekta's
    dataset.write_json(sidecar, dataset.read_json(sidecar) | {"Manufacturer": maker, **more})
    if len(raw.annotations):
        events.write_events(target.with_name(target.name.replace("_meg.fif", "_events.tsv")), raw, codes, originals)
    if facts:
        derivative.describe(root, sidecar, facts)
    if age is not None and options.subject != EMPTY_ROOM and "meg" in raw:
        rows = dataset.read_rows(root / "participants.tsv")
        dataset.write_rows(root / "participants.tsv", [*rows[:-1], rows[-1] | {"age": str(age)}])
    return next(path for path in dataset.files_of(target) if path.suffix == ".fif")


def _prepare_info(raw: Any, options: BidsOptions, facts: dict[str, Any] | None) -> None:
    if not facts:
        raw.info["line_freq"] = raw.info["line_freq"] or _line_frequency(raw)
    elif raw.info["description"] == json.dumps(facts):
        raw.info["description"] = None  # it has no free text
    if not options.keep_identity:
        identity.remove_identity(raw, str(options.subject), options.keep_notes, options.daysback)
    elif options.daysback:
        identity.shift_dates(raw, options.daysback)
    if facts and not raw.info["description"]:
        raw.info["description"] = json.dumps(facts)
    for extras in raw.annotations.extras:
        if NOTE.items() <= dict(extras).items():
            del extras[next(iter(NOTE))]


def _write_without_sensors(raw: Any, root: Path, target: Path, options: BidsOptions) -> None:
    """Currents and bands, which MNE-BIDS does not take for MEG."""
    target.parent.mkdir(parents=True)
    raw.save(target, split_naming="bids")
    mne_bids.make_dataset_description(path=root, name="opmlive")
    sidecar = {"TaskName": options.task, "SamplingFrequency": raw.info["sfreq"], "RecordingDuration": raw.times[-1]}
    sidecar |= dict.fromkeys(("PowerLineFrequency", "DewarPosition", "SoftwareFilters"), dataset.MISSING)
    dataset.write_json(
        target.with_suffix(".json"), sidecar | {"DigitizedLandmarks": False, "DigitizedHeadPoints": False}
    )
    units = {FIFF.FIFF_UNIT_AM: "A*m", FIFF.FIFF_UNIT_RAD: "rad"}
    rows = [
        {
            "name": channel["ch_name"],
            "type": "TRIG" if kind == "stim" else "MISC",
            "units": units.get(channel["unit"], ""),
        }
        for channel, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True)
    ]
    dataset.write_rows(target.with_name(target.name.replace("_meg.fif", "_channels.tsv")), rows)


def _maker(info: Any) -> str:
    makers = {_MAKERS.get(info["chs"][row]["coil_type"] // 100, "n/a") for row in mne.pick_types(info, meg="mag")}
    return makers.pop() if len(makers) == 1 else "n/a"


def _line_frequency(raw: Any) -> float | None:
    """50 or 60 Hz, if one of them stands out in the first seconds."""
    sfreq, mags = raw.info["sfreq"], mne.pick_types(raw.info, meg="mag")
    if len(mags) and sfreq > 2.5 * max(MAINS) and raw.n_times >= sfreq / 2:
        data = np.nan_to_num(raw.get_data(mags, stop=min(round(_MAINS_SECONDS * sfreq), raw.n_times)))
        tapered = (data - data.mean(axis=1, keepdims=True)) * np.hanning(data.shape[1])
        power = np.median(np.abs(np.fft.rfft(tapered)) ** 2, axis=0)
        frequencies = np.fft.rfftfreq(data.shape[1], 1 / sfreq)
        floor = np.median(power[(frequencies > 40) & (frequencies < 70)])
        peaks = [power[np.abs(frequencies - mains) <= 1].max() for mains in MAINS]
        if max(peaks) > 10 * max(floor, min(peaks)):
            return MAINS[int(np.argmax(peaks))]
    log.warning("The recording does not tell its line frequency, which BIDS asks for. Give it with --line-frequency.")
    return None


def _make_names_fit(raw: Any) -> dict[str, str]:
    """MNE saves only ASCII names, and MNE-BIDS puts them into a table as they are. Returns the old ones by the new."""
    originals: dict[str, str] = {}
    for name in raw.ch_names:
        plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
        plain = as_text(re.sub(r'[^ -~]|^"|(?<=\d),(?=\d)', "_", plain.strip()))
        while plain != name and (plain in raw.ch_names or plain in originals):
            plain += "_"
        if plain != name:
            originals[plain] = name
    if originals:
        log.warning(f"Renamed for BIDS's tables: {listing(f'{old} to {new}' for new, old in originals.items())}.")
        raw.rename_channels({old: new for new, old in originals.items()})
    return originals
