"""Measure `make_controller` on a base that lags or runs fast, among an env's people and walls.

    python benchmarks/faulty_base.py [TRIPS [FIRST_SEED [WORKERS]]]

The controller has its defaults. The env is only the world: the controller gets the arguments of
`step` as on a real robot, and its `command` is sent to the base. The rows for an exact base and for
`fallback="evade"` tell how much of a trip's time is due to the base, and how much to stopping.
"""

import collections
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np

from crowdmpc.agents import make_controller
from crowdmpc.agents.mpc import Reason

ENVS = ("Clutter-v0", "Map-v0")
BASES = {"exact": {}, "lags by 0.2 s": {"speed_lag": 0.2}, "runs 10% high": {"speed_gain": 1.1}}
CASES = [*((base, "stop") for base in BASES), ("lags by 0.2 s", "evade")]


def table_row(env_id: str, base: str, fallback: str, seeds: range) -> str:
    """Drive one trip for each seed, and return the figures as a row of Markdown."""
    env = gym.make(f"CrowdMPC/{env_id}", **BASES[base])
    controller = make_controller(env_id, fallback=fallback)
    robot = env.unwrapped.scenario.dynamics
    outcomes, reasons = collections.Counter(), collections.Counter()
    times = []
    for seed in seeds:
        controller.reset(at_rest=True)
        seen, info = env.reset(seed=seed)
        command = np.zeros(2)
        for positions, is_visible in zip(seen["pedestrians"][:-1], seen["visible"], strict=False):
            controller.observe({slot: positions[slot] for slot in np.flatnonzero(is_visible)})
        while "outcome" not in info:
            slots = np.flatnonzero(seen["visible"][-1])
            people = {slot: seen["pedestrians"][-1, slot] for slot in slots}
            decision = controller.step(
                seen["robot"], people, seen["goal"], seen["radii"][slots], scan=seen["scan"]
            )
            # The env's action changes the set-point of the base.
            seen, *_, info = env.step(robot.action((decision.command - command) / robot.dt))
            command = decision.command
            reasons[decision.reason] += 1
        outcomes[info["collided_with"] if info["outcome"] == "collision" else info["outcome"]] += 1
        if info["outcome"] == "success":
            times.append(seen["step"][0] * robot.dt)
    cells = [
        f"`{env_id}`",
        base,
        fallback,
        f"{len(times) / len(seeds):.3f}",
        *(str(outcomes[name]) for name in ("obstacle", "pedestrian", "timeout")),
        f"{np.mean(times):.1f}",
        f"{reasons[Reason.OFF_PLAN] / reasons.total():.2f}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    trips = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    first_seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    workers = int(sys.argv[3]) if len(sys.argv) > 3 else 2
    seeds = range(first_seed, first_seed + trips)
    outcomes = "success | obstacles | people | time-outs"
    print(f"| env | the base | fallback | {outcomes} | time (s) | off plan |")
    print("|---" * 9 + "|")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        rows = [pool.submit(table_row, env_id, *case, seeds) for env_id in ENVS for case in CASES]
    for row in rows:
        print(row.result())
