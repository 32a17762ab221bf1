"""How time and memory grow with the crowd and the horizon.

Memory is the peak of what Python and NumPy allocate during the work, measured in a second pass.
"""

import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.scripts.report.tables import print_cells
from measuring import milliseconds, steps_per_second

MISSION, SQUARE = "CrowdMPC/Mission-v0", "CrowdMPC/SquareCrossing-v0"


def peak_megabytes(work: Callable[[], object]) -> str:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.2f}"


def act_figures(agent: Any, env: gym.Env[Any, Any], episodes: int) -> list[str]:
    def drive() -> None:
        observation, is_over = env.reset(seed=0)[0], False
        while not is_over:
            observation, _, terminated, truncated, _ = env.step(agent.act(observation))
            is_over = terminated or truncated

    drive()  # Kernels are loaded as they are first needed.
    runs = [run_episode(agent, env, seed) for seed in range(episodes)]
    latencies = [latency for run in runs for latency in run.latencies]
    successes = f"{sum(run.outcome == 'success' for run in runs)} of {episodes}"
    return [
        f"{1e3 * sum(latencies) / len(latencies):.2f}",
        f"{milliseconds(latencies, 99):.1f}",
        peak_megabytes(drive),
        successes,
    ]


def crowd_row(count: int) -> list[str]:
    """The square grows with the crowd, at no more than one pedestrian in five square metres."""
    env = gym.make(SQUARE, num_pedestrians=count, square_width=max(10.0, (5 * count) ** 0.5))
    small = make_agent(
        "adaptive-mpc", gym.make(SQUARE, num_pedestrians=20), predictor="constant-velocity"
    )
    agent = make_agent("adaptive-mpc", env, predictor="constant-velocity", calibrator=small.regions)
    step = [
        f"{1e6 / steps_per_second(env, 2000):.0f}",
        peak_megabytes(lambda: steps_per_second(env, 100)),
    ]
    return [str(count), *step, *act_figures(agent, env, 3)]


def horizon_row(steps: int) -> list[str]:
    """The same mission, cut into more steps."""
    env = gym.make(MISSION, dt=2.5 / steps, head_start=round(0.95 * steps), history=4)
    return [
        str(steps),
        *act_figures(make_agent("conformal-mpc", env, predictor="constant-velocity"), env, 10),
    ]


act_header = ["mean act (ms)", "p99 act (ms)", "act (MB)", "success"]
print_cells(
    "Pedestrians",
    [["count", "step (µs)", "step (MB)", *act_header], *map(crowd_row, (3, 20, 200))],
)
print_cells("Horizon", [["steps", *act_header], *map(horizon_row, (20, 200))])
