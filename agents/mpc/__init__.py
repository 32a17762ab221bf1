"""The one controller: predictions → keep-out sets → guides → solver → exact check."""

from crowdmpc.agents.mpc.constraints import Avoid, Constraint
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.decision import Decision, Reason, Way
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import task_of

__all__ = ["Avoid", "Constraint", "Controller", "Decision", "Problem", "Reason", "Way", "task_of"]
