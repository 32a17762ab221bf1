"""The one controller: predictions → keep-out sets → search → solver → exact check."""

from crowdmpc.agents.mpc.constraints import Avoid, Constraint
from crowdmpc.agents.mpc.controller import Controller, Decision
from crowdmpc.agents.mpc.problem import Problem

__all__ = ["Avoid", "Constraint", "Controller", "Decision", "Problem"]
