"""From a new process to the first action, and resident memory over many episodes."""

import subprocess
import sys
import time

import gymnasium as gym
import psutil

from crowdmpc.agents import make_agent
from crowdmpc.agents.evaluation.episode import run_episode
from crowdmpc.scripts.report.tables import print_cells
from releases import release_environment

FIRST_ACTION = """
import os, gymnasium as gym
from crowdmpc.agents import make_agent
env = gym.make("CrowdMPC/Mission-v0")
make_agent("conformal-mpc", env).act(env.reset(seed=0)[0])
os._exit(0)
"""

episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
env = gym.make("CrowdMPC/Mission-v0")
agent = make_agent("conformal-mpc", env)

starts: dict[str, list[str]] = {"now": [], "release 1.0": []}
for _ in range(4):
    for name, environment in zip(starts, (None, release_environment()), strict=True):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", FIRST_ACTION], env=environment, check=True)
        starts[name].append(f"{time.perf_counter() - began:.1f}")
for name, seconds in starts.items():  # The first of each warms the caches.
    print(f"New process to first action, {name}: {', '.join(seconds[1:])} s")

rows = [["episodes", "resident (MB)"]]
for seed in range(1, episodes + 1):
    run_episode(agent, env, seed)
    if seed in (episodes // 100, episodes // 10, episodes // 2, episodes):
        rows.append([str(seed), f"{psutil.Process().memory_info().rss / 1e6:.1f}"])
print_cells("One agent on Mission-v0", rows)
