"""Draws what comfort costs in time, from the results of `benchmarks/results.sh DATA dense`."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from crowdmpc.scripts.report.animation import save_figure

ROOT = Path(__file__).parents[1]
SETTINGS = {"comfort-0": 0, "comfort-0.4": 0.4, "conformal-mpc": 1, "comfort-2": 2}
MEASURES = {
    "path_intrusions": "path intrusions (share of steps)",
    "acceleration": "mean acceleration (m/s²)",
}

agents = json.loads((ROOT / "results" / "comfort" / "summary.json").read_text())["agents"]
figure = Figure((9, 3.4), layout="constrained")
for axes, (measure, label) in zip(figure.subplots(1, 2), MEASURES.items(), strict=True):
    points = {name: (agent["time"], agent[measure]) for name, agent in agents.items()}
    axes.plot(*zip(*(points[name] for name in SETTINGS), strict=True), "o-")
    axes.plot(*points["ppo"], "s")
    for name, text in {**{n: f"comfort={c}" for n, c in SETTINGS.items()}, "ppo": "ppo"}.items():
        offset = (6, 4) if name == "ppo" else (-48, -14)
        axes.annotate(text, points[name], offset, textcoords="offset points", fontsize=9)
    axes.set(xlabel="mean time to the goal (s)", ylabel=label)
    axes.margins(0.35, 0.22)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
save_figure(figure, ROOT / "docs" / "figures" / "comfort.png")
