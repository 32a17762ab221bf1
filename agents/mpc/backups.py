"""Whether a controller checks a backup behind every input, and over how many steps."""

from typing import Literal, get_args

from crowdmpc.agents.mpc.problem import Problem
from crowdmpc.common.names import check_name
from crowdmpc.conformal import Regions, TripRegions

Fallback = Literal["evade", "stop"]


def stopping_steps(problem: Problem, regions: Regions | None, fallback: str, delay: int) -> int:
    """K: the steps in which a backup may move, the delay included. 0 if there are no backups.

    A mission needs none, since the rest of its plan is checked to its end.

    Raises:
        ValueError: the fallback or the regions need backups that this problem can't have.
    """
    check_name("fallback", fallback, get_args(Fallback))
    if problem.horizon.has_deadline:
        return 0
    is_trip, longest = isinstance(regions, TripRegions), problem.steps - 2
    lookahead = longest if regions is None else regions.radii.shape[1]
    if is_trip and not delay < lookahead <= problem.steps:
        raise ValueError(
            f"regions of {lookahead} steps don't suit plans of {problem.steps} steps "
            f"and a delay of {delay}"
        )
    if fallback == "stop" and not problem.can_brake:
        raise ValueError("fallback='stop' needs a problem that says how to brake: give it `brake`")
    if problem.stopping_steps is None:
        return min(lookahead, longest) if fallback == "stop" else 0
    steps = problem.stopping_steps + delay
    if is_trip and lookahead < steps:
        raise ValueError(
            f"the robot needs {steps} steps to stop, but the trip's regions span only {lookahead}"
        )
    if fallback == "stop" and steps > longest:
        raise ValueError(f"fallback='stop' needs plans of {steps + 2} steps, not {problem.steps}")
    return steps if steps <= longest else 0
