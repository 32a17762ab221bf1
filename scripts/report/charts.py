"""The report's two charts, as SVG."""

import io
import warnings
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from crowdmpc.scripts.benchmark.run import Run
from crowdmpc.scripts.report.tables import Summary

Families = dict[str, list[Summary]]
_MARKERS = "osD^vP*Xph"


def families_of(run: Run, summary: Summary) -> Families:
    """Entrants that differ in delta alone, in its order, under the name of the first."""
    names: dict[str, str] = {}
    families: Families = {}
    for entrant in run.entrants:
        kind = repr((entrant.agent, {k: v for k, v in entrant.options.items() if k != "delta"}))
        families.setdefault(names.setdefault(kind, entrant.name), []).append(
            summary["agents"][entrant.name]
        )
    return {
        name: sorted(members, key=lambda agent: agent["delta"] or 0)
        for name, members in families.items()
    }


def trade_off_chart(families: Families, is_mission: bool) -> str:
    """SVG of the collision and success rates against a mission's cost, or else the time taken."""
    key, label = ("cost", "mean cost") if is_mission else ("time", "mean time to the goal (s)")
    figure = Figure((10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for place, members in enumerate(families.values()):
        shown = [agent for agent in members if agent[key] is not None]
        for axes, outcome in ((left, "collision"), (right, "success")):
            points = [
                (agent[key], *(agent[outcome][part] for part in ("rate", "low", "high")))
                for agent in shown
            ]
            _plot(axes, place, points)
            axes.set(xlabel=f"{label}, over successes", ylabel=f"{outcome} rate")
            # The points of a sweep may lie close together, so their labels fan out.
            style: dict[str, Any] = {
                "textcoords": "offset points",
                "fontsize": 8,
                "color": f"C{place}",
            }
            style["arrowprops"] = {"arrowstyle": "-", "color": f"C{place}", "linewidth": 0.4}
            for rank, agent in enumerate(shown if len(shown) > 1 else ()):
                offset = 16, (12 + 11 * rank) * (1 if axes is left else -1)
                axes.annotate(f"δ={agent['delta']:g}", points[rank][:2], offset, **style)
    return _svg(figure, right, list(families))


def coverage_chart(families: Families) -> str | None:
    """SVG of measured against promised coverage, or None if no agent has regions."""
    figure = Figure((7, 4.2), layout="constrained")
    axes, names, lowest = figure.subplots(), [], 1.0
    for place, (name, members) in enumerate(families.items()):
        points = []
        for agent in (agent for agent in members if agent["coverage"] is not None):
            test = stats.binomtest(round(agent["coverage"] * agent["episodes"]), agent["episodes"])
            points.append(
                (1 - agent["delta"], agent["coverage"], *test.proportion_ci(method="wilson"))
            )
            lowest = min(lowest, *points[-1])
        if points:
            _plot(axes, place, points)
            names.append(name)
    axes.plot([lowest - 0.02, 1], [lowest - 0.02, 1], "--", color="grey", linewidth=1)
    axes.set(xlabel="promised coverage, 1 - δ", ylabel="measured coverage")
    return _svg(figure, axes, names) if names else None


def _plot(axes: Axes, place: int, points: list[Any]) -> None:
    """Points (x, y, low, high), joined by a line."""
    bars = [
        [max(y - low, 0) for _, y, low, _ in points],
        [max(high - y, 0) for _, y, _, high in points],
    ]
    marker = _MARKERS[place % len(_MARKERS)]
    axes.errorbar(
        [p[0] for p in points],
        [p[1] for p in points],
        bars,
        marker=marker,
        color=f"C{place}",
        elinewidth=0.6,
        capsize=2,
    )
    axes.locator_params(axis="x", nbins=5)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _svg(figure: Figure, axes: Axes, names: list[str]) -> str:
    handles: Any = axes.containers
    legend = figure.legend(handles, ["x"] * len(names), loc="outside right center", frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        # Set afterwards: Matplotlib reads `$` as mathematics, and hides labels that start with `_`.
        shown = "".join(filter(str.isprintable, name))
        text.set(text=shown if len(shown) <= 32 else f"…{shown[-31:]}", parse_math=False)
    content = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "crowdmpc"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, in its own fonts.
        figure.savefig(
            content,
            format="svg",
            metadata={"Date": None, "Creator": None, "Format": None, "Type": None},
        )
    return content.getvalue()[content.getvalue().index("<svg") :]
