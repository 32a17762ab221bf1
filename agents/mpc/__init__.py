"""The one controller: forecast, pose the problem, guess, solve, and check exactly.

Read `controller.py` first, and then `problem.py`, `decision.py` and `exact_check.py`.
"""

import sys

from crowdmpc.agents.mpc.constraints import Avoid, Constraint
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.decision import Decision, Reason
from crowdmpc.agents.mpc.forecast import keep_out
from crowdmpc.agents.mpc.planning import plan
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import task_of
from crowdmpc.agents.mpc.tuning import Search, Weights
from crowdmpc.agents.navigation import LaserScan, Way

__all__ = [
    "Avoid",
    "Constraint",
    "Controller",
    "Decision",
    "LaserScan",
    "Problem",
    "Reason",
    "Search",
    "Way",
    "Weights",
    "task_of",
]

# The paths under which these two were released.
sys.modules[f"{__name__}.keep_out"], sys.modules[f"{__name__}.plan"] = keep_out, plan
