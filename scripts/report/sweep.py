"""A sweep's result as tables and sentences."""

from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.scripts.report.tables import (
    COLUMNS,
    Cells,
    Summary,
    number,
    print_failures,
    print_in_parts,
    printable,
)


def time_rule(summary: Summary) -> str:
    """How a sweep's time treats failures."""
    return (
        "Time is the mean over the episodes without a collision. A time-out or an error counts as "
        f"the limit of {summary['sweep']['time_limit']:g} s, so an agent that freezes is slow. "
        "Leaving collisions out may flatter the time of an agent that has many."
    )


def point_cells(summary: Summary) -> Cells:
    """A row for each point of each curve."""
    columns = ("collision", "success", "time-out")
    cells = [["agent", "time (s)", *columns]]
    for curve in summary["sweep"]["curves"].values():
        for point in curve["points"]:
            time, agent = point["time"], summary["agents"][point["agent"]]
            span = "" if time["low"] is None else f" ({time['low']:.1f}–{time['high']:.1f})"
            rates = [COLUMNS[column](agent) for column in columns]
            cells.append([point["agent"], number(time["mean"], 1) + span, *rates])
    return cells


def equal_time_cells(summary: Summary) -> Cells:
    """A row for each rival and each time that it shares with the first agent."""
    first = next(iter(summary["sweep"]["curves"]))
    return [["rival", "time (s)", "its collisions", f"those of {first}", "difference"]] + [
        [
            rival,
            number(at["time"], 1),
            number(at["rival"], 3),
            number(at["first"], 3),
            f"{at['first'] - at['rival']:+.3f} ({at['low']:+.3f} to {at['high']:+.3f})",
        ]
        for rival, shared in summary["sweep"]["equal_time"].items()
        for at in shared
    ]


def sweep_findings(summary: Summary) -> list[str]:
    """A plain-text paragraph on each rival of the first agent."""
    curves, paragraphs = summary["sweep"]["curves"], []
    first = next(iter(curves))
    for rival, shared in summary["sweep"]["equal_time"].items():
        if not shared:
            paces = " and ".join(_pace(name, curves[name]) for name in (first, rival))
            rates = " and ".join(_collisions(curves[name], summary) for name in (first, rival))
            paragraphs.append(
                f"No comparison at equal time: {paces}. Their collision rates are {rates}."
            )
            continue
        times, own, theirs = ([at[key] for at in shared] for key in ("time", "first", "rival"))
        leads = {
            first: [at["time"] for at in shared if at["high"] < 0],
            rival: [at["time"] for at in shared if at["low"] > 0],
        }
        verdicts = [
            f"The interval favours {name} at {_listed(ahead, 1, ', ')} s."
            for name, ahead in leads.items()
            if ahead and "recording" not in summary["settings"]
        ]
        paragraphs.append(
            f"At equal time ({_span(times, 1)} s), {first} has a collision rate of "
            f"{_span(own, 3)}, and {rival} of {_span(theirs, 3)}. "
            + (" ".join(verdicts) or "Any difference may be chance.")
        )
    return paragraphs


def print_sweep(summary: Summary, rows: list[Row]) -> None:
    """Print the curves, the comparison at equal time, and what went wrong."""
    print_in_parts(f"{summary['env']}, {summary['episodes']} episodes", point_cells(summary))
    if len(cells := equal_time_cells(summary)) > 1:
        print_in_parts("At equal time", cells)
    for paragraph in (*sweep_findings(summary), f"Intervals are of 95%. {time_rule(summary)}"):
        print(printable(paragraph))
    print_failures(summary, rows)


def _pace(name: str, curve: Summary) -> str:
    times = [p["time"]["mean"] for p in curve["points"] if p["time"]["mean"] is not None]
    return f"{name} takes {_span(times, 1)} s" if times else f"{name} always collides"


def _collisions(curve: Summary, summary: Summary) -> str:
    return _span([summary["agents"][p["agent"]]["collision"]["rate"] for p in curve["points"]], 3)


def _span(values: list[float], digits: int) -> str:
    return _listed([min(values), max(values)], digits, " to ")


def _listed(values: list[float], digits: int, between: str) -> str:
    """Values that round alike stand once."""
    return between.join(dict.fromkeys(number(value, digits) for value in values))
