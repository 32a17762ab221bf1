"""`crowdmpc demo`: a first look at what crowdmpc does, which needs no file of the user's."""

from pathlib import Path
from typing import Annotated, Any

import typer

from crowdmpc.common.files import check_writable, write_beside
from crowdmpc.scripts import options

MISSION_AGENTS = "conformal-mpc,paper-mpc,union-mpc,nominal-mpc,oracle-mpc,ppo,shielded-ppo"
MISSION_SWEEP = "0.02,0.3"
SIDE_BY_SIDE = ("conformal-mpc", "union-mpc", "nominal-mpc")
WHO_IS_WHO = """
conformal-mpc is ours, paper-mpc the paper's, and union-mpc the older method that it compares with.
nominal-mpc keeps no safety margin, and oracle-mpc knows the future.
ppo is an RL policy, and shielded-ppo the same behind our safety filter.
"""
BUILDING = "CrowdMPC/Map-v0"
BUILDING_TRIPS = 4


def demo(
    out: options.ResultsFolder = Path("results/demo"),
    episodes: Annotated[int, typer.Option(help="The number of missions for each agent.")] = 100,
    workers: options.Workers = options.DEFAULT_WORKERS,
) -> None:
    """Run a short benchmark on the paper's mission, and animate a robot that crosses a building."""
    from crowdmpc.scripts.benchmark.folder import REPORT, ResultFolder
    from crowdmpc.scripts.benchmark.replays import Replayer
    from crowdmpc.scripts.benchmark.runner import run_benchmark
    from crowdmpc.scripts.report.animation import gif_of
    from crowdmpc.scripts.report.tables import print_summary
    from crowdmpc.scripts.run import Run, parse_agents

    def animate(folder: Path, agents: str, seed: int, name: str) -> None:
        gif = gif_of(Replayer(folder, agents).scenes(seed))
        print(f"Animation: {write_beside(out / name, gif)}")

    missions = Run(options.MISSION, parse_agents(MISSION_AGENTS, {}, MISSION_SWEEP), episodes)
    trips = Run(BUILDING, parse_agents("conformal-mpc", {}), min(episodes, BUILDING_TRIPS))
    for run, folder in ((missions, out), (trips, out / "building")):
        ResultFolder(folder).check_free_for(run)
        check_writable(folder / REPORT)
    print(
        f"Each agent drives {episodes} of the paper's missions, ours also at two other deltas. "
        "Then ours drives through a building.\n"
        "That takes a few minutes, and longest the first time, when the code is compiled.",
        flush=True,
    )

    summary, rows = run_benchmark(missions, out, workers)
    print_summary(summary, rows)
    print(WHO_IS_WHO)
    animate(out, ",".join(SIDE_BY_SIDE), _introduce_mission(rows), "episode.gif")

    # So few episodes are over before further workers would have started.
    summary, rows = run_benchmark(trips, out / "building")
    animate(out / "building", "conformal-mpc", _introduce_trip(summary, rows), "building.gif")
    print(f"The building's report: {out / 'building' / REPORT}\nReport: {out / REPORT}")


def _introduce_mission(rows: list[dict[str, Any]]) -> int:
    """Choose the mission to animate, say what it shows, and return its seed."""
    # The most instructive episode is one in which another controller fails and ours is certified.
    ours = [row for row in rows if row["agent"] == "conformal-mpc"]
    certified = {row["seed"] for row in ours if list(row["statuses"]) == ["certified"]}
    shown = [row for row in rows if row["agent"] in SIDE_BY_SIDE]
    failed = [row["seed"] for row in shown if row["outcome"] != "success"]
    seed: int = next((seed for seed in failed if seed in certified), 0)
    remark = " Not all of them arrive." if seed in failed else ""
    print(f"Seed {seed}, side by side for {', '.join(SIDE_BY_SIDE)}.{remark}")
    return seed


def _introduce_trip(summary: dict[str, Any], rows: list[dict[str, Any]]) -> int:
    """Say how the trips went, and return the seed of the longest, which is to be animated."""
    arrivals = [row for row in rows if row["outcome"] == "success"]
    longest = max(arrivals or rows, key=lambda row: row["path_length"])
    uncertified = summary["agents"]["conformal-mpc"]["statuses"].get("uncertified", 0.0)
    print(
        f"In the building, conformal-mpc arrived in {len(arrivals)} of {len(rows)} trips. "
        f"The paper's promise said nothing of {uncertified:.0%} of its steps.\n"
        "With `risk=`, as the README shows, the promise covers every step.\n"
        f"Seed {longest['seed']}: {longest['outcome']} after {longest['path_length']:.0f} m "
        f"and {longest['time']:.0f} s"
    )
    return int(longest["seed"])
