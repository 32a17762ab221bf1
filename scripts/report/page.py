"""`report.html`: one file that opens offline."""

import base64
import io
import itertools
from pathlib import Path
from typing import Any

import jinja2

from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.envs.env import scenario_of
from crowdmpc.scripts.benchmark.batches import Cast
from crowdmpc.scripts.benchmark.run import Run
from crowdmpc.scripts.report.animation import COLOURS
from crowdmpc.scripts.report.charts import (
    coverage_chart,
    families_of,
    keys_of,
    sweep_chart,
    trade_off_chart,
)
from crowdmpc.scripts.report.findings import findings
from crowdmpc.scripts.report.scenes import (
    Scene,
    frame_duration,
    legend_of,
    played_again,
    scene_of,
    shown_steps,
    view_of,
)
from crowdmpc.scripts.report.sweep import equal_time_cells, point_cells, sweep_findings, time_rule
from crowdmpc.scripts.report.tables import (
    NONE,
    STATUSES,
    Cells,
    Summary,
    cells_of,
    comparison_cells,
)
from crowdmpc.scripts.report.views import floor_image

MOST_REPLAYS = 6
# Each table's title, columns and key.
_SECTIONS = [
    (
        "Outcomes",
        ("success", "collision", "overlap", "time-out", "errors"),
        "Shares of episodes, with 95% Wilson intervals. An error is an episode in which the agent "
        "raised. Where collisions count only at the steps, overlap is the share in which the "
        "robot's disc overlapped a person's at any time, both going straight between steps.",
    ),
    (
        "Collisions",
        ("hit people", "of those, moving", "late collisions", "hit obstacles"),
        "Numbers of episodes. Moving: the robot was in motion when it first touched someone. Late: "
        "that person had been in view for under 0.6 s. It counts as a collision too.",
    ),
    (
        "Efficiency",
        (
            *("cost", "time (s)", "path (m)", "SPL", "stalled (s)", "final distance (m)"),
            *("median (ms)", "p99 (ms)"),
        ),
        "Cost sums the squared distance to the goal. Cost, time and path are means over successes. "
        "SPL: success weighted by the shortest route over the path. Stalled: under 0.05 m/s, away "
        "from the goal. Median and p99: the time to compute one action.",
    ),
    (
        "Comfort",
        (
            *("mean least clearance (m)", "intrusions", "path intrusions"),
            *("acceleration (m/s²)", "jerk (m/s³)"),
        ),
        "Intrusions: the share of steps with a gap under 0.2 m. Path intrusions: of steps within "
        "0.6 m of where someone in view will be in one of the next five.",
    ),
    (
        "Statuses",
        (*STATUSES, "safe throughout", "interventions"),
        "Shares of steps. Interventions are those in which a shield changed the action. Safe "
        "throughout is the share of episodes in which every step was safe or certified.",
    ),
    (
        "Guarantee",
        (
            "promised",
            "coverage",
            "collisions while safe",
            "of those, covered",
            "lost feasibility",
            "lost backups",
            "surprises",
            "covered, in motion",
        ),
        "Coverage is how often the regions held: in whole missions or trips, or else in windows. "
        "In an episode that they cover, a collision while safe can only be with someone who was "
        "not tracked. Lost feasibility counts the missions in which a plan was lost. Under "
        "fallback=stop, surprises counts the trips in which someone came into view too near for "
        "the backup, and lost backups those in which it failed with no such cause.",
    ),
]


def report_page(run: Run, summary: Summary, rows: list[Row], cast: Cast) -> str:
    """The report's HTML. `cast` holds the envs and agents that play the chosen episodes again."""
    middles = [curve.members[len(curve.members) // 2] for curve in run.curves.values()]
    shown, replays = [row for row in rows if row["agent"] in (middles or cast)], []
    for seed in chosen_seeds(shown):
        scenes = []
        for row in (row for row in shown if row["seed"] == seed):
            env, agent = cast[row["agent"]]
            planner = agent if hasattr(agent, "promise") and not row["error"] else None
            scenes.append(scene_of(row["agent"], played_again(row, env, planner)))
        replays.append(_replay(scenes))

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    is_mission = scenario_of(next(iter(cast.values()))[0]).mission
    errors: dict[str, Any] = {row["agent"]: row for row in reversed(rows) if row["error"]}
    return templates.get_template("page.html").render(
        summary=summary,
        tables=[(title, _filled(cells_of(summary, part)), key) for title, part, key in _SECTIONS],
        errors=errors.values(),
        data={"replays": replays, "colours": COLOURS},
        **_sweep_parts(summary) if run.curves else _benchmark_parts(run, summary, is_mission),
    )


def _sweep_parts(summary: Summary) -> dict[str, Any]:
    return {
        "picture": sweep_chart(summary),
        "time_rule": time_rule(summary),
        "findings": sweep_findings(summary),
        "equal_time": equal_time_cells(summary),
        "points": point_cells(summary),
    }


def _benchmark_parts(run: Run, summary: Summary, is_mission: bool) -> dict[str, Any]:
    families = families_of(run, summary)
    return {
        "findings": findings(run, summary, is_mission),
        "keys": keys_of(families),
        "comparisons": comparison_cells(summary),
        "trade_offs": [
            trade_off_chart(families, rate, is_mission)
            for rate in ("success", "collision", "overlap")
            if all(agent[rate] for agent in summary["agents"].values())
        ],
        "coverage": coverage_chart(families),
    }


def _filled(cells: Cells) -> Cells:
    """Without the agents of whom the table says nothing."""
    return [cells[0], *(row for row in cells[1:] if set(row[1:]) - {NONE})]


def _replay(scenes: list[Scene]) -> dict[str, Any]:
    """The scenes of one seed for replays.js, at a size that no map or time limit can blow up."""
    view, steps, floor = view_of(scenes), shown_steps(scenes), scenes[0]["floor"]
    image = None
    if floor is not None:
        content = io.BytesIO()
        floor_image(floor, view).save(content, "PNG", optimize=True)
        image = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"

    def in_view(frame: dict[str, Any]) -> dict[str, Any]:
        people = [
            [x, y, radius, int(is_seen)]
            for x, y, radius, is_seen in frame["people"]
            if view.left - radius < x < view.right + radius
            and view.bottom - radius < y < view.top + radius
        ]
        return frame | {"people": people}

    return {
        "seed": scenes[0]["seed"],
        "view": view._asdict(),
        "floor": image,
        "legend": " ".join(legend_of(scenes)),
        "duration": frame_duration(len(steps)),
        "scenes": [
            {key: value for key, value in scene.items() if key != "floor"}
            | {"frames": [in_view(scene["frames"][i]) for i in steps if i < len(scene["frames"])]}
            for scene in scenes
        ],
    }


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
