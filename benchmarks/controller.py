"""A step of `conformal-mpc` beside release 1.1 and the other agents, taking turns by episode."""

import gymnasium as gym
import numpy as np

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.scripts.report.tables import print_cells
from measuring import milliseconds, timed
from releases import Contender

MISSION, DENSE = "CrowdMPC/Mission-v0", "CrowdMPC/DenseCrowd-v0"
present = Contender()
CONTENDERS = {
    "conformal-mpc": (present, "conformal-mpc", {}),
    "comfort=0": (present, "conformal-mpc", {"comfort": 0}),
    "release 1.1": (Contender("1.1"), "conformal-mpc", {}),
    "solver=do-mpc": (present, "conformal-mpc", {"solver": "do-mpc"}),
    "ppo": (present, "ppo", {}),
    "mppi": (present, "mppi", {}),
}


def compare(env: str, episodes: int, names: list[str]) -> None:
    rows: dict[str, list[dict]] = {name: [] for name in names}
    # The first episodes load kernels, and build do-mpc's controller for every horizon.
    for seed in [*range(episodes, episodes + 3), *range(episodes)]:
        for name in names:
            contender, agent, options = CONTENDERS[name]
            row = contender.ask(env=env, agent=agent, options=options, seed=seed)
            rows[name] += [row] * (seed < episodes)
    acts = {name: np.concatenate([row["latency_ms"] for row in rows[name]]) for name in names}
    table = [
        [
            name,
            f"{acts[name].mean():.2f}",
            f"{acts[name].mean() / acts['conformal-mpc'].mean():.2f}",
            f"{np.percentile(acts[name], 99):.1f}",
            f"{np.mean([row['outcome'] == 'success' for row in rows[name]]):.3f}",
            f"{np.mean([row['cost'] for row in rows[name] if row['outcome'] == 'success']):.1f}",
        ]
        for name in names
    ]
    header = ["agent", "mean act (ms)", "ratio", "p99 (ms)", "success", "cost"]
    print_cells(f"{env}, seeds 0 to {episodes - 1}", [header, *table])


def compare_solvers(episodes: int) -> None:
    env, solves, agents = gym.make(MISSION), {"sqp": [], "do-mpc": []}, {}
    for name, seconds in solves.items():
        agents[name] = make_agent("conformal-mpc", env, solver=name)
        evaluate(agents[name], env, 3, episodes)
        solver = agents[name].controller.planner.solver
        solver.solve = timed(solver.solve, seconds)
    for seed in range(episodes):
        for agent in agents.values():
            evaluate(agent, env, 1, seed)
    table = [[name, f"{milliseconds(seconds):.2f}"] for name, seconds in solves.items()]
    print_cells(f"{MISSION}, seeds 0 to {episodes - 1}", [["solver", "median solve (ms)"], *table])


compare(MISSION, 200, [name for name in CONTENDERS if name not in ("mppi", "comfort=0")])
compare(DENSE, 40, list(CONTENDERS))
compare_solvers(50)
