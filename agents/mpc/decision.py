"""What one step of the controller gives: an input, its plan, and what holds for them."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

import numpy as np

from crowdmpc.agents.mpc.keep_out import KeepOut
from crowdmpc.common.arrays import BoolArray, FloatArray

Status = Literal["certified", "safe", "uncertified", "infeasible"]


class Reason(StrEnum):
    """Why a step is neither `certified` nor `safe`. Each member equals its sentence."""

    NO_REGIONS = "there are no regions"
    REGIONS_FAILED = "the regions failed"
    STEPS_OUT_OF_ORDER = "steps came out of order, so the plan and the regions were dropped"
    INFINITE_REGION = "a region is infinite"
    SHORT_TRACK = "a track is shorter than in calibration"
    LOST_FROM_VIEW = "someone was lost from view"
    NO_SAFE_PLAN = "no safe plan was found"
    VIOLATED_NOW = "the constraint is violated now"
    NO_PLAN = "no plan was found"


@dataclass(frozen=True, eq=False)
class Decision:
    """One step's result.

    | status        | meaning                                                               |
    |---------------|-----------------------------------------------------------------------|
    | `certified`   | a checked plan avoids every keep-out set until T, and arrives         |
    | `safe`        | a checked plan avoids every keep-out set; arrival isn't assured       |
    | `uncertified` | best effort; `reason` says why                                        |
    | `infeasible`  | there is no plan, and this controller makes no best effort: it brakes |

    Attributes:
        status: what holds.
        reason: why no more does; None under `certified` and `safe`.
        inputs: (steps, m) the plan, in the robot's units.
        states: (steps + 1, n) where the plan leads, from the present on.
        keep_out: the sets that the plan was checked against.
        unbounded: (guarded steps,) where a region is infinite, and a finite set stands in for it.
        solver_error: what the solver raised, if it did. The checked plan went on.
    """

    status: Status
    reason: Reason | None
    inputs: FloatArray
    states: FloatArray
    keep_out: KeepOut
    unbounded: BoolArray
    solver_error: Exception | None

    @property
    def input(self) -> FloatArray:
        """(m,) what to apply now."""
        return np.asarray(self.inputs[0])
