"""`report.html`: one file that opens offline."""

import itertools
from pathlib import Path
from typing import Any

import jinja2

from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.envs.env import scenario_of
from crowdmpc.scripts.benchmark.run import Run
from crowdmpc.scripts.benchmark.workers import Cast
from crowdmpc.scripts.report.animation import COLOURS, LEGEND
from crowdmpc.scripts.report.charts import coverage_chart, families_of, trade_off_chart
from crowdmpc.scripts.report.scenes import played_again, scene_of, view_of
from crowdmpc.scripts.report.tables import STATUSES, Summary, cells_of, comparison_cells

MOST_REPLAYS = 6
# Each table's title, columns and key.
_SECTIONS = [
    (
        "Outcomes",
        ("success", "collision", "time-out", "errors", "late collisions"),
        "A late collision is with someone who had been in view for under 0.6 s. It counts too.",
    ),
    (
        "Efficiency, comfort and speed",
        (
            *("cost", "time (s)", "path (m)", "final distance (m)", "least clearance (m)"),
            *("intrusions", "acceleration (m/s²)", "median (ms)", "p99 (ms)"),
        ),
        "Cost sums the squared distance to the goal. Cost, time and path are means over successes. "
        "Intrusions: the share of steps with a gap under 0.2 m. Median and p99: of one action.",
    ),
    (
        "Statuses",
        (*STATUSES, "interventions"),
        "Shares of steps. Interventions are those in which a shield changed the action.",
    ),
    (
        "Guarantee",
        ("promised", "coverage", "collisions while safe", "of those, covered", "lost feasibility"),
        "Coverage is how often the regions held. A collision while safe, in a mission that they "
        "cover, would be a bug. Lost feasibility counts the missions in which a plan was lost.",
    ),
]


def report_page(run: Run, summary: Summary, rows: list[Row], cast: Cast) -> str:
    """The report's HTML. `cast` holds the envs and agents that play the chosen episodes again."""
    families = families_of(run, summary)
    replays = []
    for seed in chosen_seeds(rows):
        scenes = []
        for row in (row for row in rows if row["seed"] == seed):
            env, agent = cast[row["agent"]]
            planner = agent if hasattr(agent, "promise") and not row["error"] else None
            scenes.append(scene_of(row["agent"], played_again(row, env, planner)))
        replays.append({"seed": seed, "view": view_of(scenes), "scenes": scenes})

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    is_mission = scenario_of(next(iter(cast.values()))[0]).mission
    errors: dict[str, Any] = {row["agent"]: row for row in reversed(rows) if row["error"]}
    return templates.get_template("page.html").render(
        summary=summary,
        tables=[(title, cells_of(summary, part), key) for title, part, key in _SECTIONS],
        comparisons=comparison_cells(summary),
        errors=errors.values(),
        trade_off=trade_off_chart(families, is_mission),
        coverage=coverage_chart(families),
        legend=LEGEND,
        data={"replays": replays, "colours": COLOURS},
    )


def chosen_seeds(rows: list[Row]) -> list[int]:
    """Each agent's first collision, then its first other failure, and one that all get through."""
    failed = {row["seed"] for row in rows if row["outcome"] != "success"}
    plain = [row["seed"] for row in rows if row["seed"] not in failed][:1]
    firsts: dict[tuple[bool, str], int] = {}
    for row in rows:
        if row["outcome"] != "success":
            firsts.setdefault((row["outcome"] != "collision", row["agent"]), row["seed"])
    failures = [firsts[key] for key in sorted(firsts, key=lambda key: key[0])]
    return [*itertools.islice(dict.fromkeys(failures), MOST_REPLAYS - len(plain)), *plain]
