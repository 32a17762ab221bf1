"""Which status a step has earned."""

from crowdmpc.agents.mpc.decision import Reason, Status
from crowdmpc.agents.mpc.planning.plan import Plan, Tier
from crowdmpc.agents.mpc.planning.ranking import Ranked


def status_of(
    plan: Plan,
    checked: Ranked,
    violated: Reason | None,
    *,
    is_violated_now: bool,
    best_effort: bool,
    is_mission: bool,
) -> tuple[Status, Reason | None]:
    """The status, and why no more holds.

    Args:
        plan: the one that is used.
        checked: all of the step's plans.
        violated: an assumption that doesn't hold.
        is_violated_now: the robot touches something, or surely breaks a constraint.
        best_effort: the controller's.
        is_mission: the plan is checked to its end, and so needs no backup.
    """
    if violated is Reason.NO_SCAN:
        return "uncertified", violated
    if not (best_effort or checked.best.tier is Tier.FEASIBLE):
        return "infeasible", Reason.NO_PLAN
    if violated is not None:
        return "uncertified", violated
    if not plan.is_safe:
        had_one = checked.verdicts.is_safe.any()
        return "uncertified", Reason.SAFE_PLAN_PASSED_OVER if had_one else Reason.NO_SAFE_PLAN
    if is_violated_now:
        return "uncertified", Reason.VIOLATED_NOW
    if plan.backup is None and not is_mission:
        return "uncertified", Reason.NO_BACKUP
    return "certified" if plan.arrives else "safe", None
