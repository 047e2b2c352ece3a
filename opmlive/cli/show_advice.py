"""Advice, evaluations and plans in words and tables."""

from collections.abc import Iterator
from statistics import fmean

from rich.table import Table

from opmlive.advisor.request import ROUND_COUNTS
from opmlive.cli.show import Result, notes, table

_MEASURES = {  # heading, and the factor from SI to its unit
    "sensors": ("Sensors", 1),
    "channels": ("Channels", 1),
    "roi_sensitivity": ("ROI sensitivity, fT/nAm", 1e6),
    "effective_rank": ("Effective rank", 1),
    "resolution": ("Resolution", 1),
    "cross_talk": ("Cross-talk, %", 100),
    "target_share": ("Target share, %", 100),
    "leakage_share": ("Leakage share, %", 100),
    "noise_share": ("Noise share, %", 100),
    "statistical_power": ("Relative statistical power, %", 100),
    "rms": ("RMS error, fT", 1e15),
    "rd": ("Relative difference, %", 100),
    "cc": ("Map correlation", 1),
    "one_dipole_error": ("One-dipole error, mm", 1e3),
    "two_dipole_error": ("Two-dipole error, mm", 1e3),
    "noise_amplification": ("Noise amplification", 1),
    "information_capacity": ("Information, bit/sample", 1),
    "moment_uncertainty": ("Moment uncertainty, nAm", 1e9),
    "position_uncertainty": ("Position uncertainty, mm", 1e3),
}
_OBJECTIVES = {  # what each is called, and the least gain that is worth a sensor
    "detect": ("signal-to-noise ratio", "1%"),
    "net": ("mean correlation", "0.005"),
    "field": ("share of the field", "0.005"),
}


def _measure(figures: Result, name: str) -> object:
    value = None if figures.get(name) is None else figures[name] * _MEASURES[name][1]
    return round(value) if value and value >= 100 else value


def advice(value: Result) -> Iterator[str | Table]:
    activity = value.get("activity")
    if activity:
        yield activity["message"]
    yield from (f"{number}. {step}" for number, step in enumerate(value["instructions"], 1))
    if value["summary"]:
        yield value["summary"]
    if not (activity and activity["reliable"]):
        yield _expectations(value)
    elif value["benefit"]:
        ratios = ", ".join(f"{name} {ratio:.2f}" for name, ratio in value["benefit"]["regions"].items())
        yield f"The same ratio for other activity, anywhere in a region: {ratios}."
    yield from _further_sensors(value)
    yield from notes(value)


def _expectations(value: Result) -> Table:
    before, after, rows = value["before"], value["after"], []
    for name in before["regions"]:
        if value["objective"] == "net":
            cells = [f"{figures['regions'][name]:.2f}" for figures in (before, after)]
            rows.append([f"{name}: correlation with the true current", *cells])
        else:
            cells = [f"{figures['detectability']['regions'][name]:.0%}" for figures in (before, after)]
            rows.append([f"{name}: SNR, of the full helmet's", *cells])
    rows.append(["Share of the field explained", f"{before['field']:.0%}", f"{after['field']:.0%}"])
    return table(["Expected", f"Before ({before['sensors']})", f"After ({after['sensors']})"], rows)


def _further_sensors(value: Result) -> Iterator[str]:
    measure, least = _OBJECTIVES[value["objective"]]
    idle = [step["slot"] for step in value["add"] if not step["worth_it"]]
    if idle:
        yield f"Hardly worth it, each adding under {least} to the {measure}: {', '.join(idle)}."
        if not value["refined"]:
            yield "With --refine, the slots are chosen for that very figure."
    more = value["one_more"]
    if more:
        verdict = "is worth it" if more["worth_it"] else "is not worth it"
        gain = f"{more['snr'] - 1:.1%}" if more["snr"] else f"{more['gain']:.3f}"
        yield f"One more sensor {verdict}: at best, in {more['slot']}, it adds {gain} to the {measure}."


def evaluation(value: Result) -> Iterator[str | Table]:
    if value["arrays"]:
        yield from _arrays(value["arrays"])
    if "curve" in value:
        yield from _curve(value["curve"], value.get("reference"))
    yield from notes(value)


def _arrays(arrays: list[Result]) -> Iterator[str | Table]:
    rows: list[list[object]] = []
    for name in dict.fromkeys(name for array in arrays for name in array["regions"]):
        shares = [array["detectability"]["regions"][name] if name in array["regions"] else None for array in arrays]
        rows.append([f"{name}: SNR, of the full helmet's", *shares])
        rows.append([f"{name}: correlation", *(array["regions"].get(name) for array in arrays)])
    measures = [[heading, *(_measure(array, name) for array in arrays)] for name, (heading, _) in _MEASURES.items()]
    yield table(["", *(array["name"] for array in arrays)], measures[:2] + rows + measures[2:])
    yield from dict.fromkeys(f"Note: {array['note']}" for array in arrays if "note" in array)


def _curve(curve: Result, reference: Result | None) -> Iterator[str | Table]:
    names, last = ("moment_uncertainty", "position_uncertainty"), curve["points"][-1]
    rows: list[list[object]] = []
    for point in curve["points"]:
        if point["sensors"] in ROUND_COUNTS or point is last:
            share = f"{point['detectability']['overall']:.0%}" if point["regions"] else None
            correlation = fmean(point["regions"].values()) if point["regions"] else None
            uncertainties = [_measure(point, name) for name in names]
            rows.append([point["sensors"], share, correlation, f"{point['field']:.0%}", *uncertainties])
    if reference:
        rows.append(["Reference", None, None, None, *(_measure(reference, name) for name in names)])
    yield table(["Sensors", "Signal-to-noise", "Correlation", "Field", *(_MEASURES[name][0] for name in names)], rows)
    measure = _OBJECTIVES[curve["objective"]][0]
    yield f"{curve['needed']['enough']} sensors by {curve['method']} reach 95% of the full helmet's {measure}."
    for name in names if reference else ():
        count = curve["needed"][name]
        verdict = f"matched by {count} sensors" if count else "not matched"
        yield f"The reference's {name.replace('_', ' ')} is {verdict}."


def plan(value: Result) -> Iterator[str]:
    yield f"{len(value['runs'])} runs. Anchors: {', '.join(value['anchors']) or 'none'}."
    for number, run in enumerate(value["runs"], 1):
        yield f"\nRun {number}" + (f" ({run['session']})" if "session" in run else "")
        yield from (f"  {step}" for step in run["instructions"])
    yield from notes(value)
