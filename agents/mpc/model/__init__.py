"""The do-mpc model: the objective and the constraints, and rolling many plans out on it."""

from crowdmpc.agents.mpc.model.model import Model, do_mpc
from crowdmpc.agents.mpc.model.program import Program, Solver

__all__ = ["Model", "Program", "Solver", "do_mpc"]
