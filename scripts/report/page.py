"""`report.html`: one file that opens offline."""

import itertools
from pathlib import Path
from typing import Any

import jinja2

from crowdmpc.agents.metrics import Row
from crowdmpc.envs.env import scenario_of
from crowdmpc.scripts.benchmark.run import Run
from crowdmpc.scripts.benchmark.workers import Cast
from crowdmpc.scripts.report.animation import COLOURS, LEGEND
from crowdmpc.scripts.report.charts import coverage_chart, families_of, trade_off_chart
from crowdmpc.scripts.report.scenes import played_again, scene_of, view_of
from crowdmpc.scripts.report.tables import STATUSES, Summary, cells_of, comparison_cells

MOST_REPLAYS = 6
_SECTIONS = {
    "Outcomes": ("success", "collision", "time-out", "errors", "late collisions"),
    "Efficiency, comfort and speed": (
        *("cost", "time (s)", "path (m)", "final distance (m)", "least clearance (m)"),
        *("intrusions", "acceleration (m/s²)", "median (ms)", "p99 (ms)"),
    ),
    "Statuses, as shares of steps": (*STATUSES, "interventions"),
    "Guarantee": (
        *("promised", "coverage", "collisions while safe", "of those, covered", "lost feasibility"),
    ),
}


def report_page(run: Run, summary: Summary, rows: list[Row], cast: Cast) -> str:
    """`cast` holds the envs and agents with which the chosen episodes are played again."""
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
        tables={title: cells_of(summary, part) for title, part in _SECTIONS.items()},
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
