"""What a plan must keep clear of. Each constraint gives exact margins, and half-spaces to solve."""

from crowdmpc.agents.mpc.constraints.avoid import Avoid
from crowdmpc.agents.mpc.constraints.own import Constraint

__all__ = ["Avoid", "Constraint"]
