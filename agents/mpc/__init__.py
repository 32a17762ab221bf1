"""The conformal model predictive controller.

Begin with `controller.py`. Then read `planning/mission.py`, which is the paper's Algorithm 1, or
`planning/trip.py`. docs/architecture.md has a map. These words are used throughout:

    task          One run of the robot, from a reset on. It is a mission or a trip.
    mission       A task that must end in a terminal set at a fixed step T, as in the paper.
    trip          A task with no fixed end: reach the goal as soon as possible.
    region        A disc or a box round a prediction, in which a person is likely to be.
    layer         The regions of the prediction that was made at one step.
    keep-out set  The intersection of a person's regions over the layers, grown by a clearance.
    backup        The inputs that bring the robot to rest after a trip's next input.
    committed     The first steps of a plan, which can't be taken back: the delay, and one more.
    nominal input An input that a plan should begin with if that is safe, as in the shield.
    berth         The distance from someone who stands at which the robot may still move.
    window        A short stretch of a trip, for which regions may be calibrated instead.

And these classes, from the general to the particular:

    Problem       The dynamics, costs and sets. A `Task` is the problem of one of our robots.
    Model         A problem as a do-mpc model, on symbols.
    Instance      The numbers of one step, against which plans are checked exactly.
    Program       An instance made smooth round one initial guess, which a solver minimises.
"""

from crowdmpc.agents.mpc.constraints import Avoid, Constraint
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.decision import Decision
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.status import Reason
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
