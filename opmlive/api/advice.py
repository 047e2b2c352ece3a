"""Advice on where sensors should go, as an object that prints and plots itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import mne
import numpy as np

from opmlive.advisor.activity import study_recordings
from opmlive.advisor.advice import Advisor
from opmlive.advisor.request import Request
from opmlive.advisor.site import Site
from opmlive.api.arguments import ForwardLike, HelmetLike, Rois, Tables, make_setup
from opmlive.core.arrays import Floats, transform
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.events import log
from opmlive.core.names import split_axis
from opmlive.files.fif import recording_of
from opmlive.files.recordings import Recording, open_recording
from opmlive.geometry.flat import flatten
from opmlive.offline.run_places import as_during
from opmlive.session.setup import Setup

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {"stays": "#4c6a8c", "fill": "#1b9e5a", "vacate": "#e8a33d", "empty": "#eeeeee"}


@dataclass(frozen=True, repr=False)
class Advice:
    """What `advise` recommends.

    Attributes
    ----------
    instructions : list of str
        The hand movements, in order.
    before, after : dict
        Each sensor's slot. A sensor that was given by its slot keeps that name.
    added : list of str
        The slots that new sensors go into, the most useful first.
    moves : list of (str, str)
        From which slot to which.
    snr : float | None
        The expected signal-to-noise ratio of activity in the regions, after to before, in amplitude. None if there
        was no array before.
    trials_saved : float | None
        The share of trials that this saves, for the same result.
    correlations : dict
        Each region's expected correlation with its true current, as (before, after).
    field_explained : (float, float)
        The expected share of the whole helmet's field that can be reconstructed, before and after.
    notes : list of str
        How the geometry was understood, and which events and trials of the runs were left out.
    activity : dict | None
        What the runs showed, as in ``opmlive advise --json``: "reliable", "trials", "sources" and a "message".
    """

    instructions: list[str]
    before: dict[str, str]
    after: dict[str, str]
    added: list[str]
    moves: list[tuple[str, str]]
    snr: float | None
    trials_saved: float | None
    correlations: dict[str, tuple[float, float]]
    field_explained: tuple[float, float]
    notes: list[str]
    _summary: str = field(compare=False)
    _positions: dict[str, Floats] = field(compare=False)  # of each slot, in the head frame
    activity: dict[str, Any] | None = None

    @property
    def slots(self) -> list[str]:
        """The filled slots of the advised array."""
        return list(self.after.values())

    def __repr__(self) -> str:
        lines = [f"Advice for {len(self.after)} sensors in {len(self._positions)} slots"]
        lines += [f"  {number}. {step}" for number, step in enumerate(self.instructions, 1)]
        lines += [self.activity["message"]] if self.activity else []
        lines += [self._summary] if self._summary else []
        for name, (before, after) in self.correlations.items():
            lines.append(f"{name}: correlation with the true current {before:.2f} -> {after:.2f}")
        lines.append("Share of the field explained: {:.0%} -> {:.0%}".format(*self.field_explained))
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def plot(self, axes: "Axes | None" = None, show: bool = True) -> "Figure":
        """Draw the helmet from above, nose up, with the slots to fill and to vacate.

        Parameters
        ----------
        axes : matplotlib Axes | None
            Where to draw. None makes a figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib Figure
            The one that holds the axes.
        """
        import matplotlib.pyplot as plt
        from matplotlib.patches import Circle, Patch

        if axes is None:
            axes = plt.subplots(figsize=(7, 7), layout="constrained")[1]
        points, radius = flatten(np.array(list(self._positions.values())))
        places = dict(zip(self._positions, map(tuple, points), strict=True))
        old, new = set(self.before.values()), set(self.slots)
        states = (
            dict.fromkeys(old - new, "vacate") | dict.fromkeys(new - old, "fill") | dict.fromkeys(old & new, "stays")
        )
        for slot, place in places.items():
            axes.add_patch(Circle(place, radius, facecolor=_COLOURS[states.get(slot, "empty")], gid=slot))
            colour = "white" if slot in new else "#555555"
            axes.annotate(slot, place, ha="center", va="center", size=6, color=colour, parse_math=False)
        for start, end in self.moves:
            axes.annotate("", places[end], places[start], arrowprops={"arrowstyle": "->", "shrinkA": 11, "shrinkB": 11})
        axes.plot([-0.08, 0, 0.08], [1.1, 1.2, 1.1], color="#555555")  # the nose
        legend = [Patch(color=colour, label=state) for state, colour in _COLOURS.items()]
        axes.legend(handles=legend, loc="lower right", frameon=False)
        axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.25), aspect="equal")
        axes.set_axis_off()
        if show and plt.get_backend().lower() != "agg":
            plt.show()
        figure: Any = axes.figure
        return figure


def advise(
    helmet: HelmetLike,
    filled: Sequence[str] | Mapping[str, str],
    rois: "Rois | None" = None,
    *,
    add: int = 0,
    move: int = 0,
    remove: int = 0,
    forward: ForwardLike = None,
    method: Literal["sorm", "ssa", "qr", "uniform", "norm"] = "sorm",
    goal: Literal["detect", "net"] = "detect",
    refine: bool = False,
    settings: Tables | None = None,
    runs: Any = (),
    event: str | int | None = None,
    trigger: str | None = None,
    band: tuple[float, float] | None = None,
    window: tuple[float, float] | None = None,
) -> Advice:
    """Say which slots to fill, and which sensors to move or take away.

    Parameters
    ----------
    helmet : Info | Forward | path-like | None
        All the slots. None takes those of `forward`, else the built-in helmet.
    filled : list of str | dict
        The filled slots, or their channels' names, or each sensor's slot. It may be empty. Channels' names also say
        which axes the sensors measure; otherwise they measure all that the helmet has.
    rois : str | Label | list | dict | None
        As for `currents`. None stands for the two precentral gyri.
    add, move, remove : int
        How many sensors to add, to move at most, and to take away. If all are 0, one is added.
    forward : Forward | path-like | None
        The participant's forward solution for the whole helmet. None uses the template head.
    method : str
        How added slots are chosen: "sorm" serves the regions, "ssa" and "qr" the whole field.
    goal : "detect" | "net"
        What moves and `refine` aim at: activity anywhere in the regions, or each region's net moment.
    refine : bool
        Whether to improve the added slots by swaps.
    settings : dict | None
        Any other tables of a session file, such as ``{"sensors": {"blocked": ["L101"]}}``.
    runs : Raw | path-like | list
        Continuous recordings. The advice then aims at the response that they show, by default with three moves.
    event : str | int | None
        A trigger code, or a marker's or annotation's text. None takes each frequent event by itself.
    trigger : str | None
        Where the events are, if that is not plain: a channel, a marker stream, or "annotations".
    band : (float, float) | None
        Look for a change of power in this band, in Hz, instead of an evoked response.
    window : (float, float) | None
        Where to look, in s from the event. None stands for (0, 0.5), or for (0.25, 1.25) with `band`.

    Returns
    -------
    advice : Advice
        The steps and what they are expected to gain. Print it, or call its `plot`.
    """
    listed = runs if isinstance(runs, list | tuple) else [runs]
    recordings = list(map(_as_recording, {_identity(run): run for run in listed}.values()))  # each counts once
    names = tuple(recording.path.name for recording in recordings)
    request = Request(add=add, move=move, remove=remove, method=method, goal=goal, refine=refine)
    request = replace(request, runs=names, event=event, trigger=trigger, band=band, window=window)
    clean = (settings or {}).get("clean", {}).get("band", [1.0, 40.0])  # sensor noise is counted in a session's band
    setup = make_setup(
        None, helmet, forward, rois, settings, {"clean.band": clean, **_array_keys(filled, helmet, settings or {})}
    )
    _tell_of_unused_axes(setup)
    site = Site(as_during(setup, recordings))
    advisor = Advisor(site, site.sensors(), request, study_recordings(site, recordings, request) if names else None)
    result = advisor.advise()
    before, after, benefit = site.array_of(advisor.before), result["array"], result["benefit"] or {}
    then, now = result["before"], result["after"]
    positions = transform(site.head.to_head, site.helmet.slot_positions)
    return Advice(
        instructions=result["instructions"],
        before=before,
        after=after,
        added=[step["slot"] for step in result["add"]],
        moves=[(slot, after[sensor]) for sensor, slot in before.items() if after.get(sensor, slot) != slot],
        snr=benefit.get("snr"),
        trials_saved=benefit.get("trials_saved"),
        correlations={name: (value, now["regions"][name]) for name, value in then["regions"].items()},
        field_explained=(then["field"], now["field"]),
        notes=result["notes"],
        _summary=result["summary"],
        _positions=dict(zip(site.slots, positions, strict=True)),
        activity=result["activity"],
    )


def _identity(run: Any) -> object:
    return Path(run).resolve() if isinstance(run, str | PathLike) else id(run)


def _as_recording(run: Any) -> Recording:
    if isinstance(run, str | PathLike):
        return open_recording(Path(run))
    if not isinstance(run, mne.io.BaseRaw):
        raise TypeError(f"runs should be continuous: a Raw, a file name, or a list of them, not {type(run).__name__}.")
    return recording_of(run)


def _array_keys(filled: Sequence[str] | Mapping[str, str], helmet: HelmetLike, settings: Tables) -> dict[str, Any]:
    """The session's keys for the filled slots. Channels' names also say which axes the sensors measure."""
    names = [filled] if isinstance(filled, str) else [str(name) for name in filled]
    by_sensor: dict[str, list[str]] = {}
    for name in names:  # the channels of one sensor stand for it
        by_sensor.setdefault(split_axis(name)[0], []).append(name)
    sensors = {channels[0] if len(channels) == 1 else sensor: channels for sensor, channels in by_sensor.items()}
    keys: dict[str, Any] = {"sensors.slots": list(sensors)}
    if isinstance(filled, Mapping):
        if split := [sensor for sensor, channels in sensors.items() if len({filled[c] for c in channels}) > 1]:
            raise OpmliveError(
                f"filled: the channels of {listing(split)} are in different slots. Give each sensor one."
            )
        keys = {"sensors.map": {sensor: filled[channels[0]] for sensor, channels in sensors.items()}}

    axes = {split_axis(name)[1] for name in names}
    if axes and "" not in axes and "axes" not in settings.get("sensors", {}):
        keys["sensors.axes"] = "".join(sorted(axes))
        if len({len(channels) for channels in by_sensor.values()}) > 1:
            log.warning(f"The sensors differ in their axes. The advice takes each to measure {keys['sensors.axes']}.")
    measured = keys.get("sensors.axes", "z")
    if helmet is None and "axes" not in settings.get("helmet", {}):
        keys["helmet.axes"] = 1 + max(map("zyx".index, measured))
    return keys


def _tell_of_unused_axes(setup: Setup) -> None:
    present = {axis or "z" for axis in setup.geometry.helmet.axes}
    if lacking := sorted(set(setup.tables.sensors.axes or "") - present):
        log.warning(f"The helmet has no channels for the axes {listing(lacking)}, so the advice leaves those out.")
