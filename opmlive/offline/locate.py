"""`opmlive locate`: the head's place from its coils, once or through a whole recording."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit

from opmlive.core.arrays import Floats
from opmlive.core.chunk import SourceInfo
from opmlive.core.errors import OpmliveError
from opmlive.core.events import log
from opmlive.files.head_positions import write_positions, write_transform
from opmlive.files.reader import Recording
from opmlive.geometry.coil_search import CoilSearch
from opmlive.geometry.head_coils import HeadPosition, distance_between
from opmlive.offline.binding import bind_recording
from opmlive.offline.excerpt import excerpt, longest_stretch
from opmlive.offline.head_track import positions_in
from opmlive.offline.run_summary import stored_tables
from opmlive.session.edit import Rearrangement
from opmlive.session.schema import Session, parse_session
from opmlive.session.setup import Setup

_SEARCHED = 60.0  # s of a recording in which coils that do not stay on are looked for
_LISTENED = 12.0  # s of a live source, if the coils take turns: before it is open, their number is unknown
_MOST_VALUES = 50_000_000  # that are held at once


def locate(
    session: Session,
    recording: Recording | None,
    *,
    start: float = 0.0,
    seconds: float | None = None,
    save: bool = False,
    pos: Path | None = None,
    trans: Path | None = None,
) -> dict[str, Any]:
    """The result of `opmlive locate --json`. Without a recording, the source is listened to."""
    table = session.tables.coils
    if recording:
        setup = Setup(session, recording.info)
        search = _search_in(setup, recording)
        seconds = seconds or (search.seconds if search.array.coil_lines else _SEARCHED)
        samples = _stretch(recording, start, seconds)
    else:
        in_turn = len(set(table.frequencies)) < max(len(table.frequencies), 2)
        source, samples = excerpt(session, None, seconds or (_LISTENED if in_turn else _LISTENED / 2))
        setup = Setup(session, source)
        search = CoilSearch.of(setup.sensors.bind(source), table.frequencies)
    location = search.locate(samples)
    result = location.describe() | {"notes": [*setup.geometry.helmet.notes, *search.array.notes], "saved": False}
    if pos:
        positions = [location.position(0)]
        if recording and search.array.coil_lines:
            positions = positions_in(search, recording) or positions
            result |= {"positions": len(positions), "moved": round(_furthest(positions), 5)}
        write_positions(pos, positions, search.array.source.sfreq, recording.first_sample if recording else 0)
    if trans:
        write_transform(trans, location.to_head)
    if save:
        settings = {"coils.located": result["helmet_to_head"]}
        if recording and recording.mne_info and not (table.positions or session.tables.helmet.landmarks):
            settings["coils.positions"] = recording.path.resolve().as_posix()  # they give the head's size too
        edit = Rearrangement(setup, setup.sensors.slots, settings=settings)
        result["saved"] = edit.save() is not None
    return result


def with_followed_head(
    source: SourceInfo, recording: Recording, setup: Setup | None
) -> tuple[SourceInfo, list[HeadPosition]]:
    """For an export: `source` with the head where its coils first show it, and its positions throughout.

    Without a `setup`, one of opmlive's own runs tells its coils itself. If none stayed on, nothing changes.
    """
    try:
        setup = setup or _own_setup(recording)
        if setup is None or not setup.geometry.helmet.coil_lines or source.helmet is None:
            return source, []
        search = _search_in(setup, recording)
        positions = positions_in(search, recording)
    except OpmliveError as error:
        log.warning(f"The head's positions are not exported. {error}")
        return source, []
    helmet = search.array.source.helmet
    assert helmet
    if not positions:
        return source, []
    placed = replace(source.helmet, head_coils=helmet.head_coils).located(positions[0].to_head)
    moved = _furthest(positions)
    if moved > setup.tables.coils.distance:
        log.warning(f"The head moves by up to {moved * 1e3:.0f} mm. dev_head_t is its first place; see the .pos file.")
    return replace(source, helmet=placed), positions


def _own_setup(recording: Recording) -> Setup | None:
    """The run's header holds the places and the coils. Of its session, only the gains still count."""
    if not (recording.info.helmet and recording.info.helmet.coil_lines):
        return None
    sensors: Any = stored_tables(recording.session or "").get("sensors", {})
    gains = {key: table for key, table in sensors.items() if key.strip().lower() == "gain"}
    kept = {"source": {"driver": "lsl", "stream": "none"}, "sensors": gains}
    return Setup(parse_session(tomlkit.dumps(kept), recording.path.parent), recording.info)


def _search_in(setup: Setup, recording: Recording) -> CoilSearch:
    frequencies = setup.tables.coils.frequencies or list(setup.geometry.helmet.coil_lines)
    if not frequencies and recording.mne_info is not None:
        import mne

        frequencies = mne.chpi.get_chpi_info(recording.mne_info, on_missing="ignore", verbose="error")[0].tolist()
    return CoilSearch.of(bind_recording(setup, recording), frequencies, recording.bad_channels())


def _stretch(recording: Recording, start: float, seconds: float) -> Floats:
    skipped, sfreq = round(start * recording.info.sfreq), recording.info.sfreq
    if skipped >= recording.samples:
        raise OpmliveError(f"--start: {recording.path.name} ends at {recording.samples / sfreq:.1f} s.")
    later = ((first, chunk) for first, chunk in recording.numbered_chunks() if first + len(chunk) > skipped)
    samples = min(seconds * sfreq, _MOST_VALUES / len(recording.info.channels))
    return longest_stretch((chunk.part(max(skipped - first, 0)) for first, chunk in later), samples)


def _furthest(positions: list[HeadPosition]) -> float:
    return max(distance_between(position.to_head, positions[0].to_head) for position in positions)
