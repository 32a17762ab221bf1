"""`make_controller`'s defaults on a base that lags or runs fast, among an env's people and walls.

    python benchmarks/faulty_base.py [TRIPS [FIRST_SEED]]

The env is only the world: the controller gets `step`'s arguments, and its `command` is sent on.
"""

import collections
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np

from crowdmpc.agents import make_controller

ENVS, WORKERS = ("Clutter-v0", "Map-v0"), 2
BASES = {"lags by 0.2 s": {"speed_lag": 0.2}, "runs 10% high": {"speed_gain": 1.1}}


def row_of(env_id: str, base: str, seeds: range) -> str:
    env = gym.make(f"CrowdMPC/{env_id}", **BASES[base])
    controller, robot = make_controller(env_id), env.unwrapped.scenario.dynamics
    outcomes, times, reasons = collections.Counter(), [], collections.Counter()
    for seed in seeds:
        controller.reset(at_rest=True)
        (seen, info), command = env.reset(seed=seed), np.zeros(2)
        for row, is_visible in zip(seen["pedestrians"][:-1], seen["visible"], strict=False):
            controller.observe({slot: row[slot] for slot in np.flatnonzero(is_visible)})
        while "outcome" not in info:
            slots = np.flatnonzero(seen["visible"][-1])
            people = {slot: seen["pedestrians"][-1, slot] for slot in slots}
            decision = controller.step(
                seen["robot"], people, seen["goal"], seen["radii"][slots], scan=seen["scan"]
            )
            # The env's action changes the set-point of the base.
            change, command = decision.command - command, decision.command
            seen, *_, info = env.step(robot.action(change / robot.dt))
            reasons[decision.reason] += 1
        outcomes[info["collided_with"] if info["outcome"] == "collision" else info["outcome"]] += 1
        times += [seen["step"][0] * robot.dt] * (info["outcome"] == "success")
    counts = [outcomes[name] for name in ("obstacle", "pedestrian", "timeout")]
    off_plan = sum(
        count for reason, count in reasons.items() if reason and reason.name == "OFF_PLAN"
    )
    cells = f"{len(times) / len(seeds):.3f}", *counts, f"{np.mean(times):.1f}"
    return " | ".join(
        map(str, (f"| `{env_id}`", base, *cells, f"{off_plan / reasons.total():.2f} |"))
    )


if __name__ == "__main__":
    trips, first = [*map(int, sys.argv[1:]), *(200, 0)[len(sys.argv) - 1 :]]
    jobs = [(env_id, base, range(first, first + trips)) for env_id in ENVS for base in BASES]
    print("| env | the base | success | obstacles | people | time-outs | time (s) | off plan |")
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        print(*pool.map(row_of, *zip(*jobs, strict=True)), sep="\n")
