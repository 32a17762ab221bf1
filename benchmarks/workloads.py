"""The work that speed.py times. Each function returns the seconds of each thing that it timed.

They also run under the last release, so a name that it lacks is imported inside its function. A
function is called once for each `turn`. What it needs is made at the first, and is not timed.
"""

import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from crowdmpc import agents, envs
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.common.files import cache_folder
from measuring import timed

Seconds = list[float]
WARM_UP_SEED = 1000
SQUARE_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def env_of(env: str, **settings: Any) -> gym.Env[Any, Any]:
    return gym.make(env if env == "CartPole-v1" else f"CrowdMPC/{env}", **settings)


# The envs


def env_steps(turn: int, env: str, steps: int, shielded: bool = False, **settings: Any) -> Seconds:
    """Take random actions. The time of the resets counts too."""
    made = env_of(env, **settings)
    if shielded:
        from crowdmpc.agents.shield import ShieldWrapper

        made = ShieldWrapper(made)
    actions = np.random.default_rng(turn).uniform(-1, 1, (steps, 2)).astype(np.float32)
    if env == "CartPole-v1":
        actions = (actions[:, 0] > 0).astype(int)

    def drive(count: int) -> None:
        made.reset(seed=turn)
        for action in actions[:count]:
            _, _, terminated, truncated, _ = made.step(action)
            if terminated or truncated:
                made.reset()

    drive(2)
    return [seconds_of(lambda: drive(steps)) / steps]


def vector_steps(turn: int, env: str, steps: int, count: int, threads: int = 1) -> Seconds:
    """Return the time for one step of one env. A step that only resets an env isn't counted."""
    made = gym.make_vec(f"CrowdMPC/{env}", count, threads=threads)
    actions = np.random.default_rng(turn).uniform(-1, 1, (steps, count, 2)).astype(np.float32)
    made.reset(seed=turn)
    made.step(actions[0])
    resets = 0
    began = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = made.step(action)
        resets += np.count_nonzero(terminated | truncated)
    seconds = time.perf_counter() - began
    made.close()
    return [seconds / (count * steps - resets)]


# The agents


def making(turn: int, agent: str, env: str) -> Seconds:
    """Make an agent in a process that has made one before."""
    made = env_of(env)
    if turn == 0:
        agents.make_agent(agent, made)
    return [seconds_of(lambda: agents.make_agent(agent, made))]


@functools.cache
def _agent_and_env(request: str) -> tuple[Any, gym.Env[Any, Any]]:
    agent, env, regions_of, settings = json.loads(request)
    options = {}
    if regions_of:  # The time of a step doesn't depend on where the regions were calibrated.
        lender = agents.make_agent(agent, env_of(regions_of))
        options = {"calibrator": lender.regions, "predictor": lender.predictor}
    made = env_of(env, **settings)
    pair = agents.make_agent(agent, made, **options), made
    agents.evaluate(*pair, 1, WARM_UP_SEED)
    return pair


def acts(
    turn: int,
    env: str,
    episodes: int,
    agent: str = "conformal-mpc",
    regions_of: str | None = None,
    **settings: Any,
) -> Seconds:
    """Time each `act` of some episodes, with their first steps."""
    pair = _agent_and_env(json.dumps([agent, env, regions_of, settings]))
    rows = agents.evaluate(*pair, episodes, turn * episodes).rows
    return [milliseconds / 1e3 for row in rows for milliseconds in row["latency_ms"]]


@functools.cache
def _controller_and_hall(side: float) -> tuple[Any, gym.Env[Any, Any]]:
    ticks = [tick for tick in np.arange(-98.0, 99, 4) if abs(tick) < side / 2 - 1]
    pillars = [0.4 * SQUARE_CORNERS + place for place in itertools.product(ticks, ticks)]
    floor = envs.FloorMap.from_polygons(pillars, SQUARE_CORNERS * side / 2)
    corner = 4 * (side // 8 - 1)  # It lies between four pillars.
    trip = {"start": (-corner, -corner), "goal": (corner, corner)}
    hall = env_of("Map-v0", map=floor, num_pedestrians=20, end_on_collision=False, **trip)
    office = agents.make_agent("conformal-mpc", env_of("Map-v0"))
    return agents.make_controller(hall.unwrapped.scenario, calibrator=office.regions), hall


def controller_steps(turn: int, side: float, goal_speed: float, steps: int) -> Seconds:
    """Time `Controller.step` with scans and a tracker's ids, across a square hall of pillars."""
    controller, hall = _controller_and_hall(side)
    scenario = hall.unwrapped.scenario
    seconds: Seconds = []
    step = timed(controller.step, seconds)
    seen, _ = hall.reset(seed=turn)
    controller.reset()
    for count in range(steps):
        people = {
            slot: seen["pedestrians"][-1, slot] for slot in np.flatnonzero(seen["visible"][-1])
        }
        goal = seen["goal"] - (goal_speed * scenario.dt * count, 0)
        decision = step(seen["robot"], people, goal, scan=seen["scan"])
        seen, *_ = hall.step(decision.input.astype(np.float32))
    return seconds


def collecting(turn: int, agent: str, env: str, episodes: int) -> Seconds:
    """Return the time for each transition, through a wrapper."""
    from crowdmpc.agents import collect
    from crowdmpc.agents.rl import RobotCentred

    expert, bare = _agent_and_env(json.dumps([agent, env, None, {}]))
    wrapped = RobotCentred(bare)
    began = time.perf_counter()
    data = collect(expert, wrapped, episodes, turn * episodes)
    return [(time.perf_counter() - began) / len(data["rewards"])]


def calibrating(turn: int, env: str, trip: bool, **settings: Any) -> Seconds:
    """Calibrate the env's own predictor, as `make_agent` would."""
    agents.make_agent("conformal-mpc", env_of(env))  # This loads the kernels.
    made = env_of(env, **settings)
    return [seconds_of(lambda: agents.calibrate(None, made, calibrator="scaled", trip=trip))]


# The readers


def reading(turn: int, kind: str, path: str) -> Seconds:
    """Read a file for the second time. A path that isn't absolute is that of a shipped file."""
    read = {
        "recording": envs.read_recording,
        "map": envs.read_map,
        "calibration": agents.Calibration.load,
        "predictor": lambda file: agents.load_predictor(file, 0.25),
    }[kind]
    read(PRETRAINED / path)
    return [seconds_of(lambda: read(PRETRAINED / path))]


# New processes


def _in_a_new_process(arguments: list[str], folder: str, cache: Path | None = None) -> float:
    variables = os.environ | ({"CROWDMPC_CACHE": str(cache)} if cache else {})
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=variables, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{arguments} failed: {done.stderr}")
    return time.perf_counter() - began


def first_action(turn: int, env: str, keeps: list[str], options: dict, **settings: Any) -> Seconds:
    """Time a program up to its first action, with a cache that has only the folders in `keeps`."""
    program = (
        "import os, gymnasium as gym\n"
        "from crowdmpc.agents import make_agent\n"
        f"env = gym.make('CrowdMPC/{env}', **{settings})\n"
        f"make_agent('conformal-mpc', env, **{options}).act(env.reset(seed=0)[0])\n"
        "os._exit(0)"
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name in keeps:
            Path(folder, name).symlink_to(cache_folder(name).resolve())
        return [_in_a_new_process(["-c", program], folder, Path(folder))]


def command(turn: int, lines: list[list[str]]) -> Seconds:
    """Run `crowdmpc` with each of the `lines` in one new folder, and time the last."""
    entry = ["-c", "from crowdmpc.scripts.main import main; main()"]
    with tempfile.TemporaryDirectory() as folder:
        seconds = [_in_a_new_process(entry + line, folder) for line in lines]
    return seconds[-1:]
