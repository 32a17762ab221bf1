"""Time each feature through the interface that users call, beside the last release.

    python benchmarks/speed.py DATA [PART...]

DATA is the folder that holds the public recordings and maps/depot.yaml. With no PART, all parts run
but `risk`, which takes minutes. Use idle cores. A machine's speed drifts, so the releases take
turns, and their ratio says more than a time. The first run also compiles the last release's
kernels, which spoils its times in `start` and `commands`.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import psutil

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.scripts.report.tables import print_cells
from releases import LAST_RELEASE, Contender

DATA = Path(sys.argv[1]).resolve()
DEPOT = str(DATA / "maps" / "depot.yaml")
ETH, STUDENTS = str(DATA / "biwi_eth.txt"), str(DATA / "students003.txt")
CIRCLE, DENSE, MISSION = "CircleCrossing-v0", "DenseCrowd-v0", "Mission-v0"
MEMORY_EPISODES = 100


class Case(NamedTuple):
    """A row of a table.

    Attributes:
        label: What is timed.
        request: The name of a function of workloads.py as `work`, and its arguments.
        turns: How often each release does the work.
        period: The control period in seconds, if the slowest steps are to be compared with it.
        is_compared: False if the last release lacks the feature, or would take too long.
    """

    label: str
    request: dict[str, Any]
    turns: int
    period: float | None
    is_compared: bool


def case(
    label: str,
    work: str,
    *,
    turns: int = 3,
    period: float | None = None,
    is_compared: bool = True,
    **arguments: Any,
) -> Case:
    return Case(label, {"work": work, **arguments}, turns, period, is_compared)


def env_step(env: str, steps: int, note: str = "", **arguments: Any) -> Case:
    return case(f"{env}{note}", "env_steps", env=env, steps=steps, **arguments)


def vector_step(env: str, steps: int, threads: int) -> Case:
    label = f"{env}, one of 1,024, {threads} thread(s)"
    return case(label, "vector_steps", env=env, steps=steps, count=1024, threads=threads)


def act(env: str, period: float, episodes: int, note: str = "", **arguments: Any) -> Case:
    return case(f"{env}{note}", "acts", period=period, env=env, episodes=episodes, **arguments)


def step(side: int, goal_speed: float) -> Case:
    label = f"{side**2:,} m², a goal that {'moves' if goal_speed else 'stays'}"
    return case(label, "controller_steps", period=0.25, side=side, goal_speed=goal_speed, steps=40)


def start(env: str, is_warm: bool) -> Case:
    label = f"{env}, {'warm' if is_warm else 'empty'} cache"
    keeps = ["kernels"] if is_warm else []
    return case(label, "first_action", turns=1, env=env, keeps=keeps, options={})


def command(*lines: str) -> Case:
    """The last line is timed. The word DATA stands for that folder."""
    words = [[word.replace("DATA", str(DATA)) for word in line.split()] for line in lines]
    return case(lines[-1], "command", turns=1, lines=words)


ORCA_RUN = f"benchmark --env {CIRCLE} --agents orca --episodes 10 --out run"
WIDE_SQUARE = {"num_pedestrians": 200, "square_width": 32.0, "time_limit": 20.0}
PARTS = {
    "envs": (
        "A step of an env, with random actions",
        env_step("CartPole-v1", 10_000),
        *(env_step(env, 5000) for env in (MISSION, CIRCLE, DENSE)),
        env_step("SquareCrossing-v0", 500, ", 200 people", **WIDE_SQUARE),
        *(env_step(env, 2000) for env in ("Clutter-v0", "Doorway-v0", "Map-v0")),
        env_step("Map-v0", 1000, ", depot, 50 people", map=DEPOT, num_pedestrians=50),
        env_step("Replay-v0", 2000, ", students003", recording=STUDENTS),
        *(vector_step(CIRCLE, 100, threads) for threads in (1, 2)),
        *(vector_step("Clutter-v0", 10, threads) for threads in (1, 2)),
    ),
    "make": (
        "make_agent, in a process that has made one before",
        *(
            case(f"{agent}, {env}", "making", turns=2, agent=agent, env=env)
            for agent, env in [
                ("conformal-mpc", MISSION),
                ("conformal-mpc", "Map-v0"),
                ("shielded-ppo", DENSE),
                ("attention-ppo", DENSE),
            ]
        ),
    ),
    "act": (
        "conformal-mpc's act, with each episode's first",
        act(MISSION, 0.125, 10),
        *(act(env, 0.25, 3) for env in (CIRCLE, DENSE, "Doorway-v0", "Map-v0")),
        act("Clutter-v0", 0.1, 1),
        act("Replay-v0", 0.4, 2, ", students003", recording=STUDENTS),
        act("Map-v0", 0.25, 1, ", depot, 50", regions_of="Map-v0", map=DEPOT, num_pedestrians=50),
        act("SquareCrossing-v0", 0.25, 1, ", 200", regions_of="Map-v0", **WIDE_SQUARE),
    ),
    "robot": (
        "Controller.step, with scans and 20 people in a hall",
        *(step(side, goal_speed) for side in (30, 95) for goal_speed in (0.0, 0.5)),
    ),
    "learning": (
        "A step of the shield, and a transition of collect",
        act(DENSE, 0.25, 2, ", shielded-ppo", agent="shielded-ppo"),
        env_step(CIRCLE, 150, ", ShieldWrapper", shielded=True),
        env_step("Map-v0", 150, ", ShieldWrapper", shielded=True),
        *(
            case(
                f"collect {agent}, {DENSE}",
                "collecting",
                is_compared=False,
                agent=agent,
                env=DENSE,
                episodes=2,
            )
            for agent in ("orca", "conformal-mpc")
        ),
    ),
    "calibrate": (
        "calibrate, with the env's own predictor",
        case(MISSION, "calibrating", turns=1, env=MISSION, trip=False),
        case("Doorway-v0, trips", "calibrating", turns=1, env="Doorway-v0", trip=True),
    ),
    "readers": (
        "Reading a file",
        *(
            case(Path(path).name, "reading", turns=2, kind=kind, path=path)
            for kind, path in [
                ("recording", ETH),
                ("recording", STUDENTS),
                ("recording", str(DATA / "biwi_hotel.ndjson")),
                ("map", str(DATA / "maps" / "tb3_sandbox.yaml")),
                ("map", DEPOT),
                ("calibration", "Map-v0.trip.scaled.safetensors"),
                ("calibration", "Mission-v0.adaptive.safetensors"),
                ("predictor", "general.safetensors"),
            ]
        ),
    ),
    "commands": (
        "The command crowdmpc",
        command("--help"),
        command("ros --help"),
        command("data inspect DATA/students003.txt"),
        command("data inspect DATA/maps/depot.yaml"),
        command(f"data export --env {DENSE} --out crowd.csv"),
        command(ORCA_RUN),
        command(ORCA_RUN, "replay run --out episode.gif"),
        command("benchmark --agents conformal-mpc --episodes 10"),
        command(f"sweep --env {CIRCLE} --agents nominal-mpc[margin=0|0.2] --episodes 2"),
        command(f"certify --env {CIRCLE} --agents orca --set robot_visible=true --risk 0.2"),
        command(f"calibrate --env {CIRCLE} --predictor constant-velocity"),
        command(f"train ppo --env {CIRCLE} --steps 1000"),
    ),
    "start": (
        "From a new process to conformal-mpc's first action",
        *(start(env, is_warm) for is_warm in (True, False) for env in (MISSION, "Map-v0")),
    ),
    "risk": (
        "From a new process to the first action, with nothing calibrated or certified",
        case(
            "risk=0.01 on the depot, 20 people",
            "first_action",
            turns=1,
            is_compared=False,
            env="Map-v0",
            keeps=["kernels"],
            options={"fallback": "stop", "risk": 0.01},
            map=DEPOT,
            num_pedestrians=20,
        ),
    ),
}


def shown(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.1f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def row_of(timed: Case, present: Contender, last: Contender) -> list[str]:
    """Return the mean time now and in the last release, and how the slowest steps do now."""
    now, then = [], []
    for turn in range(timed.turns):
        now += present.ask(turn=turn, **timed.request)
        if timed.is_compared:
            then += last.ask(turn=turn, **timed.request)
    cells = [timed.label, shown(np.mean(now)), "", "", "", ""]
    if then:
        cells[2:4] = shown(np.mean(then)), f"{np.mean(now) / np.mean(then):.2f}"
    if timed.period:
        slow = np.percentile(now, 99)
        cells[4:6] = shown(slow), f"{slow / timed.period:.3f}"
    return cells


def print_memory() -> None:
    """Print the resident memory of a long run after each quarter of it."""
    env = gym.make(f"CrowdMPC/{MISSION}")
    agent = make_agent("conformal-mpc", env)
    rows = [["episodes", "resident (MB)"]]
    for done in range(0, 4 * MEMORY_EPISODES, MEMORY_EPISODES):
        evaluate(agent, env, MEMORY_EPISODES, done)
        megabytes = psutil.Process().memory_info().rss / 1e6
        rows.append([f"{done + MEMORY_EPISODES}", f"{megabytes:.0f}"])
    print_cells(f"The memory of one agent on {MISSION}", rows)


if __name__ == "__main__":
    known = [*PARTS, "memory"]
    asked = sys.argv[2:] or [name for name in known if name != "risk"]
    if not set(asked) <= set(known):
        sys.exit(f"The parts are {', '.join(known)}.")
    contenders = Contender(), Contender(LAST_RELEASE)
    header = ["work", "mean", f"release {LAST_RELEASE}", "ratio", "p99", "p99 / period"]
    for name in asked:
        if name == "memory":
            print_memory()
            continue
        title, *cases = PARTS[name]
        columns = len(header) if any(each.period for each in cases) else len(header) - 2
        table = [header, *(row_of(each, *contenders) for each in cases)]
        print_cells(title, [row[:columns] for row in table])
