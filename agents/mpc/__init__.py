"""The one controller: predictions → keep-out sets → search → solver → exact check."""

from crowdmpc.agents.mpc.constraints import Avoid, Constraint
from crowdmpc.agents.mpc.controller import Controller, Decision
from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.agents.mpc.tasks import task_of

__all__ = ["Avoid", "Constraint", "Controller", "Decision", "Problem", "task_of"]
