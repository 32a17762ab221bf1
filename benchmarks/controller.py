"""The fast solver beside do-mpc on Mission-v0, taking turns episode by episode."""

import sys

import gymnasium as gym
import numpy as np

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.evaluate import scored_episode
from crowdmpc.scripts.report.tables import print_cells
from measuring import milliseconds, timed

episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 300
env = gym.make("CrowdMPC/Mission-v0")
agents = {solver: make_agent("conformal-mpc", env, solver=solver) for solver in ("do-mpc", "sqp")}
solves: dict[str, list[float]] = {name: [] for name in agents}
rows: dict[str, list[dict]] = {name: [] for name in agents}
for name, agent in agents.items():
    scored_episode(name, agent, env, episodes)  # builds do-mpc's controller for every horizon
    solver = agent.controller.planner.refiner.solver
    solver.solve = timed(solver.solve, solves[name])
for seed in range(episodes):
    for name, agent in agents.items():
        rows[name].append(scored_episode(name, agent, env, seed))

figures = {}
for name in agents:
    acts = [latency / 1e3 for row in rows[name] for latency in row["latency_ms"]]
    figures[name] = [
        *(
            milliseconds(solves[name]),
            milliseconds(acts),
            milliseconds(acts, 99),
            milliseconds(acts, 100),
        ),
        np.mean([row["outcome"] == "success" for row in rows[name]]),
        np.mean([row["cost"] for row in rows[name]]),
    ]
figures["do-mpc / sqp"] = np.divide(figures["do-mpc"], figures["sqp"])
header = [
    "solver",
    "median solve (ms)",
    "median act (ms)",
    "p99 act (ms)",
    "worst act (ms)",
    "success",
    "mean cost",
]
table = [[name, *(f"{value:.3f}" for value in values)] for name, values in figures.items()]
print_cells(f"conformal-mpc, seeds 0 to {episodes - 1}", [header, *table])
