"""`opmlive report`: one page to look at after a run."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
import mne
import numpy as np
from matplotlib.figure import Figure

from opmlive.core.arrays import transform
from opmlive.core.errors import OpmliveError, listing
from opmlive.core.trial_settings import Reject
from opmlive.core.trials import TrialWindow
from opmlive.core.version import VERSION
from opmlive.files.events import EventSeries, choose_events, read_events, without_repeats
from opmlive.files.reader import Recording
from opmlive.geometry.flat import flatten, outward_channels
from opmlive.offline.binding import bind_recording
from opmlive.offline.run_summary import EventTrials, RunSummary, summarise
from opmlive.operators.averaging import count_in_words
from opmlive.session.setup import Setup

_MOST_COUNTED, _MOST_AVERAGED = 32, 6  # kinds of events
_MOST_NOTES, _MOST_ROWS = 30, 40  # on the page, and in its time line
_LEAST_SLOTS = 4  # for a map
_BLUE, _GREY, _RED = "#0072b2", "#888888", "#d55e00"


def write_report(
    setup: Setup,
    recording: Recording,
    out: Path,
    events: Sequence[str],
    trigger: str | None,
    times: tuple[float, float],
    reject: Reject,
    notes: list[str],
    advance: Callable[[int], None],
) -> list[str]:
    """Average the named `events`, or else the most frequent. Returns the page's headlines."""
    name, found = recording.path.name, read_events(recording, trigger, delay=bind_recording(setup, recording).delay)
    notes += [*recording.warnings(), *recording.marker_warnings()]
    counted = sorted(found, key=len, reverse=True)[:_MOST_COUNTED]
    averaged: list[EventSeries] = list(
        dict.fromkeys(choose_events(found, event, name, notes.append) for event in events)
    )
    averaged = averaged or without_repeats([series for series in counted if len(series) > 1], _MOST_AVERAGED)
    counted = list(dict.fromkeys([*averaged, *counted]))
    if len(found) > len(counted):
        notes.append(f"{len(found) - len(counted)} rarer kinds of events are not shown. `opmlive inspect` lists them.")
    window = TrialWindow.between(*times, recording.info.sfreq)
    summary = summarise(setup, recording, counted, averaged, window, reject, notes, advance)

    # Names come from users' files: none may be read as mathematics, or as markup.
    with mne.use_log_level("error"), matplotlib.rc_context({"text.parse_math": False}):
        report = mne.Report(title=escape(name), image_format="png")
        report.add_html(_overview(summary, notes), "Summary")
        report.add_figure(
            _spectra(summary), "Spectra", caption="Each channel, and their median. Cleaning includes the filter."
        )
        report.add_figure(
            _noise(summary), "Sensor noise", caption="Above the brain's band, less the room's homogeneous field."
        )
        report.add_figure(_time_line(summary), "Bad spans and channels")
        report.add_html(_trial_table(summary), "Trials")
        for number, event in enumerate((event for event in summary.events if event.averagers), 1):
            if event.selection.kept():
                report.add_figure(_average(summary, event, setup), f"Average {number}")
        with TemporaryDirectory(dir=out.parent) as folder:  # so that no half of a page is left
            report.save(Path(folder, "report.html"), open_browser=False)
            Path(folder, "report.html").replace(out)
    trials = (f"{event.series}: {len(event.selection.kept())} usable." for event in summary.events if event.averagers)
    return [f"{summary.usable:.0%} of the time is usable. Bad channels: {listing(summary.bads) or 'none'}.", *trials]


def check_run(recording: Recording) -> None:
    """Refuse what is no continuous run."""
    if recording.tmin is not None:
        raise OpmliveError(f"{recording.path.name} is an average. Give the continuous run.")
    if recording.samples < 2 * recording.info.sfreq:
        raise OpmliveError(f"{recording.path.name} is under 2 s long, which is too little to report on.")


def _table(rows: Iterable[Sequence[object]], headings: Sequence[str] = ()) -> str:
    lines = ["".join(f"<th>{heading}</th>" for heading in headings)] if headings else []
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return '<table class="table table-sm">' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _overview(summary: RunSummary, notes: list[str]) -> str:
    recording, array, distinct = summary.recording, summary.array, list(dict.fromkeys(notes))
    facts = {
        "Participant": recording.participant,
        "Recorded": recording.date and f"{recording.date:%Y-%m-%d %H:%M} UTC",
        "Length": f"{recording.samples / recording.info.sfreq:.1f} s at {recording.info.sfreq:g} Hz",
        "Array": f"{len(array)} channels of {len(array.slots)} sensors",
        "Bad channels": ", ".join(summary.bads) or "none",
        "Median sensor noise": f"{np.median(summary.noise) * 1e15:.0f} fT/√Hz",
        "Usable time": f"{summary.usable:.0%}",
        "Made by": f"opmlive {VERSION}",
    }
    if len(distinct) > _MOST_NOTES:
        distinct[_MOST_NOTES:] = [f"And {len(distinct) - _MOST_NOTES} more, which `opmlive apply` lists."]
    warnings = "".join(f"<li>{escape(note)}</li>" for note in distinct)
    return _table(item for item in facts.items() if item[1]) + f"<ul>{warnings}</ul>"


def _trial_table(summary: RunSummary) -> str:
    if not summary.events:
        return "<p>This run has no triggers, markers or annotations.</p>"
    rows = []
    for event in summary.events:
        series, causes = event.series, event.selection.left_out().values()
        rows.append(
            [series.name[:200], series.source, len(series), len(event.selection.kept()), count_in_words(causes)]
        )
    first, last = (sample / summary.recording.info.sfreq for sample in summary.window)
    return f"<p>From {first:g} to {last:g} s.</p>" + _table(rows, ["Event", "Source", "Count", "Usable", "Left out"])


def _spectra(summary: RunSummary) -> Figure:
    figure = Figure((9, 4), layout="constrained")
    axes, good = figure.subplots(), [channel.name not in summary.bads for channel in summary.array.channels]
    for label, densities, colour in ("As measured", summary.before, _GREY), ("Cleaned", summary.after, _BLUE):
        shown = np.maximum(1e15 * densities[:, good if any(good) else slice(None)], 1e-3)
        axes.plot(summary.frequencies, shown, color=colour, linewidth=0.4, alpha=0.3)
        axes.plot(summary.frequencies, np.median(shown, axis=1), color=colour, linewidth=2, label=label)
    axes.set(yscale="log", xlabel="Frequency, Hz", ylabel="fT/√Hz", xlim=(0, summary.frequencies[-1]))
    axes.set_ylim(bottom=max(axes.get_ylim()[0], min(1.0, axes.get_ylim()[1] / 1e3)))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    axes.legend(frameon=False)
    return figure


def _noise(summary: RunSummary) -> Figure:
    names, noise = [channel.name for channel in summary.array.channels], 1e15 * summary.noise
    per_row = 48
    rows = -(-len(names) // per_row)
    figure = Figure((9, 0.6 + 2.2 * rows), layout="constrained")
    top = min(1.1 * noise.max(), 6 * np.median(noise)) or 1.0
    for axes, start in zip(figure.subplots(rows, squeeze=False)[:, 0], range(0, len(names), per_row), strict=True):
        part, values = names[start : start + per_row], noise[start : start + per_row]
        labels = [f"{name[:20]} (bad)" if name in summary.bads else name[:20] for name in part]
        axes.bar(range(len(part)), values, color=[_RED if name in summary.bads else _BLUE for name in part])
        for place in np.flatnonzero(values > top):
            axes.text(place, 0.98 * top, f"{values[place]:.0f}", ha="center", va="top", rotation=90, color="white")
        axes.set_xticks(range(len(part)), labels, rotation=90, fontsize=8)
        axes.set(ylabel="fT/√Hz", ylim=(0, top), xlim=(-1, min(per_row, len(names))))
    return figure


def _time_line(summary: RunSummary) -> Figure:
    """A row for each cause, and one for each channel that was out."""
    length = summary.recording.samples / summary.recording.info.sfreq
    causes: dict[str, list[tuple[float, float]]] = {}
    channels: dict[str, list[tuple[float, float]]] = {}
    for mark in summary.marks:
        for name in mark.channels or [mark.cause]:
            (channels if mark.channels else causes).setdefault(name, []).append((mark.onset, mark.duration))
    channels = {name: [(0.0, length)] for name in summary.bads} | channels
    rows = [(*row, _RED) for row in causes.items()] + [(*row, _GREY) for row in channels.items()]
    shown = rows[:_MOST_ROWS]
    figure = Figure((9, 1.2 + 0.28 * len(shown)), layout="constrained")
    axes = figure.subplots()
    for place, (_, spans, colour) in enumerate(shown):
        axes.broken_barh(spans, (place - 0.4, 0.8), color=colour, linewidth=0.6)  # the edge shows a short one
    axes.set_yticks(range(len(shown)), [name[:30] for name, _, _ in shown])
    more = f"; {len(rows) - len(shown)} more rows are not shown" if len(rows) > len(shown) else ""
    title = f"{summary.usable:.0%} of the time is usable{more}"
    axes.set(xlim=(0, length), ylim=(max(len(shown), 1) - 0.5, -0.5), xlabel="Time, s", title=title)
    return figure


def _average(summary: RunSummary, event: EventTrials, setup: Setup) -> Figure:
    """The cleaned channels, and the whole helmet's field where it is strongest after the event."""
    (count, clean, _), (_, field, _) = (event.averagers[output].result() for output in ("clean", "field"))
    times = 1e3 * np.arange(summary.window.first, summary.window.last + 1) / summary.recording.info.sfreq
    good = [channel.name not in summary.bads for channel in summary.array.channels]
    peak = int(np.where(times > 0, np.square(field).sum(axis=1), 0).argmax())
    figure = Figure((9, 3.6), layout="constrained")
    curves, head = figure.subplots(1, 2, width_ratios=(2, 1))
    curves.plot(times, 1e15 * clean[:, good], color=_BLUE, linewidth=0.7, alpha=0.7)
    curves.axvline(times[peak], color=_GREY, linestyle=":")
    delay = f", with the filter's delay of about {summary.filter_delay * 1e3:.0f} ms" if summary.filter_delay else ""
    title = f"{event.series.quoted} on {event.series.source[:40]}: {count} of {len(event.series)} trials"
    curves.set(xlim=(times[0], times[-1]), xlabel=f"Time, ms{delay}", ylabel="fT", title=title)

    helmet = setup.priors.helmet
    head.set_axis_off()
    if len(helmet.rows) >= _LEAST_SLOTS:
        rows, signs = outward_channels(helmet)
        points, _ = flatten(transform(setup.geometry.head.to_head, helmet.slot_positions))
        filled = np.isin(list(helmet.rows), list(summary.array.slots.values()))
        image, _ = mne.viz.plot_topomap(
            1e15 * field[peak, rows] * signs, points, sensors=False, sphere=1.05, cmap="RdBu_r", axes=head, show=False
        )
        head.plot(*points[filled].T, "k.", markersize=3)
        head.set_title(f"{times[peak]:.0f} ms; dots are sensors", fontsize=10)
        figure.colorbar(image, ax=head, label="fT, out of the head", shrink=0.7)
    return figure
