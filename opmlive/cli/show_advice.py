"""Advice, evaluations and plans in words and tables."""

from collections.abc import Iterator

from rich.table import Table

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


def _measure(figures: Result, name: str) -> object:
    value = None if figures.get(name) is None else figures[name] * _MEASURES[name][1]
    return round(value) if value and value >= 100 else value


def advice(value: Result) -> Iterator[str | Table]:
    yield from (f"{number}. {step}" for number, step in enumerate(value["instructions"], 1))
    before, after = value["before"], value["after"]
    rows = [(f"{name}: correlation with the true current", f"{x:.2f}", f"{after['regions'][name]:.2f}")
            for name, x in before["regions"].items()]  # fmt: skip
    rows.append(("Share of the field explained", f"{before['field']:.0%}", f"{after['field']:.0%}"))
    yield table(["Expected", f"Before ({before['sensors']})", f"After ({after['sensors']})"], rows)
    measure = "mean correlation" if value["goal"] == "regions" else "share of the field"
    if idle := [step["slot"] for step in value["add"] if not step["worth_it"]]:
        yield f"Hardly worth it, each adding under 0.005 to the {measure}: {', '.join(idle)}."
        if not value["refined"]:
            yield "With --refine, the slots are chosen for that very figure."
    if more := value["one_more"]:
        verdict = "is worth it" if more["worth_it"] else "is not worth it"
        yield f"One more sensor {verdict}: at best, in {more['slot']}, it adds {more['gain']:.3f} to the {measure}."
    yield from notes(value)


def evaluation(value: Result) -> Iterator[str | Table]:
    if arrays := value["arrays"]:
        rows: list[list[object]] = [
            [heading, *(_measure(a, name) for a in arrays)] for name, (heading, _) in _MEASURES.items()
        ]
        regions = dict.fromkeys(name for array in arrays for name in array["regions"])
        rows[2:2] = [[f"{name}: correlation", *(array["regions"].get(name) for array in arrays)] for name in regions]
        yield table(["", *(array["name"] for array in arrays)], rows)
        yield from dict.fromkeys(f"Note: {array['note']}" for array in arrays if "note" in array)
    if curve := value.get("curve"):
        names, points = ("moment_uncertainty", "position_uncertainty"), curve["points"]
        shown = [p for p in points[:-1] if p["sensors"] in (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)] + points[
            -1:
        ]
        rows = [
            [
                p["sensors"],
                sum(p["regions"].values()) / len(p["regions"]) if p["regions"] else None,
                f"{p['field']:.0%}",
            ]
            + [_measure(p, name) for name in names]
            for p in shown
        ]
        if reference := value.get("reference"):
            rows.append(["Reference", None, None, *(_measure(reference, name) for name in names)])
        yield table(["Sensors", "Correlation", "Field", *(_MEASURES[name][0] for name in names)], rows)
        yield f"{curve['needed']['enough']} sensors by {curve['method']} reach 95% of the full helmet's score."
        for name in names if reference else ():
            count = curve["needed"][name]
            verdict = f"matched by {count} sensors" if count else "not matched"
            yield f"The reference's {name.replace('_', ' ')} is {verdict}."
    yield from notes(value)


def plan(value: Result) -> Iterator[str]:
    yield f"{len(value['runs'])} runs. Anchors: {', '.join(value['anchors']) or 'none'}."
    for number, run in enumerate(value["runs"], 1):
        yield f"\nRun {number}" + (f" ({run['session']})" if "session" in run else "")
        yield from (f"  {step}" for step in run["instructions"])
    yield from notes(value)
