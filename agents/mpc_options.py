"""The MPC agents by name, and the options that they take."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.common.names import check_name
from crowdmpc.conformal import Calibrator, Regions
from crowdmpc.conformal.quantile import check_delta

if TYPE_CHECKING:
    from crowdmpc.agents.mpc.model import Solver


class MpcKind(NamedTuple):
    """What sets one MPC agent apart from the others."""

    calibrator: str | None  # its default; None if it has no regions
    best_effort: bool = True
    knows_future: bool = False


MPC_AGENTS = {
    "conformal-mpc": MpcKind("scaled"),
    "adaptive-mpc": MpcKind("adaptive"),
    "paper-mpc": MpcKind("joint", best_effort=False),
    "union-mpc": MpcKind("union", best_effort=False),
    "nominal-mpc": MpcKind(None),
    "oracle-mpc": MpcKind(None, knows_future=True),
}


@dataclass(frozen=True)
class MpcOptions:
    """What `make_agent` takes for every MPC agent and for the shield.

    Attributes:
        delta: the probability, or the long-run rate, at which the regions may fail; 0.1 if None.
        predictor: a name, a file, a callable or a torch module; by default the shipped one.
        calibrator: a name, an object, or ready `Regions` for whose fit you vouch.
        calibration: a `Calibration` or its file. If it doesn't fit, a new one is made.
        solver: `"sqp"`, `"do-mpc"` or an object.
        time_budget: seconds for one step.
        window: outside a mission, how many seconds of each plan get regions; 1 if None.
        keep_levels: adaptive regions go on learning from one episode to the next.
    """

    delta: float | None = None
    predictor: object = None
    calibrator: str | Calibrator | Regions | None = None
    calibration: Calibration | str | Path | None = None
    solver: "str | Solver" = "sqp"
    time_budget: float | None = None
    window: float | None = None
    keep_levels: bool = False

    def __post_init__(self) -> None:
        if self.delta is not None:
            check_delta(self.delta)
        regions = self.calibrator
        if isinstance(regions, Regions) and (
            self.calibration or self.delta not in (None, regions.delta)
        ):
            raise ValueError("ready Regions leave no room for another delta or a calibration")

    @classmethod
    def of(cls, options: dict[str, Any]) -> "MpcOptions":
        """From keywords, with a clear error for one that is unknown."""
        for name in options:
            check_name("option", name, [field.name for field in fields(cls)])
        return cls(**options)
