"""The MPC agents by name, and the options that they take."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.evaluation.certificate import Claim
from crowdmpc.common.checks import check_name, checked_count, checked_size
from crowdmpc.conformal import Calibrator, Regions
from crowdmpc.conformal.quantile import check_delta

if TYPE_CHECKING:
    from crowdmpc.agents.mpc.model import Solver
    from crowdmpc.agents.mpc.tuning import Search, Weights
    from crowdmpc.agents.navigation import RouteTuning


DEFAULT_CONFIDENCE = 0.95


class MpcKind(NamedTuple):
    """What sets one MPC agent apart from the others.

    Attributes:
        calibrator: Its default calibrator, or None if it has no regions.
        best_effort: As for `Controller`.
        knows_future: Whether it reads the people's future from the env.
        solver: Its default solver.
        trip: Whether, outside a mission, its regions are for the whole trip by default.
    """

    calibrator: str | None
    best_effort: bool = True
    knows_future: bool = False
    solver: str = "sqp"
    trip: bool = False


MPC_AGENTS = {
    "conformal-mpc": MpcKind("scaled", trip=True),
    "adaptive-mpc": MpcKind("adaptive"),
    "paper-mpc": MpcKind("joint", best_effort=False, solver="do-mpc"),
    "union-mpc": MpcKind("union", best_effort=False, solver="do-mpc"),
    "nominal-mpc": MpcKind(None),
    "oracle-mpc": MpcKind(None, knows_future=True),
}


@dataclass(frozen=True)
class MpcOptions:
    """The options of `make_agent` for every MPC agent and for the shield, and of `make_controller`.

    docs/reference/options.md is made from this text, by docs/tools/options_page.py.

    Attributes:
        delta: The probability that the regions may fail, or for adaptive regions their long-run
            rate of misses. The default is 0.1, or that of the `calibration` that you give. With 0,
            `conformal-mpc` and the shield calibrate nothing, and rely on `max_pedestrian_speed`.
            `nominal-mpc` and `oracle-mpc` have no calibrated regions, and refuse it.
        risk: The share of trips that may have a collision. The regions are then sized by
            simulating trips, and the agent gets a certificate for that bound. With the fallback
            `"stop"`, only collisions in motion or with an obstacle count. It is for `conformal-mpc`
            and the shield, on simulated trips.
        fallback: What the robot does when no input that makes progress has a backup. With `"evade"`
            it dodges as best it can, and with `"stop"` it brakes along its last backup. The default
            is `"evade"` for an agent in an env, and `"stop"` for `make_controller`.
        caution: On a trip, a factor on the collision cost in the objective; 1 by default. More
            caution gives fewer collisions and longer trips. It leaves the regions and the promise
            of `delta` as they are. The shield refuses it.
        comfort: On a trip, a factor on the costs of being in people's paths and of driving roughly;
            1 by default. With 0 the robot ignores both. The shield refuses it.
        margin: For `nominal-mpc` only, the radius in metres of an uncalibrated region round each
            prediction for 1 s ahead. At other lookaheads the radius is in proportion to the time.
            The default is 0. A margin promises nothing.
        factor: For the shield only, a factor on the radii of a trip's regions. Unless it is 1, the
            shield promises nothing. It can't be combined with `risk`, which chooses its own factor.
        predictor: The name of a shipped predictor, a file from `crowdmpc train`, or your own
            function, object or torch module. The default is the shipped predictor that suits the
            scenario best. `oracle-mpc` refuses it.
        calibrator: How errors are turned into regions: `"scaled"`, `"joint"`, `"union"`,
            `"adaptive"`, or an object of your own. You may also give ready-made `Regions`, which
            are taken on trust. The default depends on the agent's name.
        calibration: A `Calibration`, or the path of its file. If it doesn't fit the predictor or
            the crowd, you get a warning and a new calibration. By default a shipped or a cached one
            is used, or a new one is made.
        trip: Outside a mission, whether the regions must hold for the whole trip, and not only for
            a window. For `conformal-mpc` and the shield the default is True, unless you give a
            `window`, a recording, a calibration for a window, or a calibrator other than `"scaled"`
            and `"joint"`.
        window: Outside a mission, asks for regions that hold over a window of this many seconds.
            If the regions are for a window and you give no length, it is that of the `calibration`,
            or else 1 s. With `"stop"`, that default is raised to the robot's time to stop.
        keep_levels: Whether adaptive regions go on learning from one episode to the next. The
            default is False, because results would otherwise depend on the order of the episodes.
            On a real robot the regions go on learning, unless you call `reset(keep_levels=False)`.
        max_pedestrian_speed: A speed in m/s that nobody exceeds, which gives each person a region
            that needs no calibration. Infinity means no bound. By default, `conformal-mpc` and the
            shield use the simulated people's top speed with `delta=0`, and on a trip whose tracker
            is exact. `make_controller` assumes no bound, or with `delta=0` at least 2 m/s.
        sensor_error: The most metres by which a person's measured position is off. It widens the
            regions of `max_pedestrian_speed`. The default follows from the scenario's sensor noise
            and latency.
        tracking_error: The most metres by which the robot may miss the place that it is sent to. It
            keeps that much more room. The default is 0 in an env whose robot follows its model
            exactly, and 0.04 otherwise.
        confidence: With `risk`, the probability that the certificate is right; 0.95 by default.
        workers: With `risk`, the number of processes that simulate the trips. By default there is
            one for each core.
        scheduler: With `risk`, the address of a Dask scheduler to use in place of those processes.
        solver: `"sqp"` for our fast solver, `"do-mpc"` for do-mpc's own, or an object of your own.
            The default is `"do-mpc"` for `paper-mpc` and `union-mpc`, and `"sqp"` for the others.
        time_budget: The seconds that one step may take, after which the best checked plan is used.
            The prediction, the route, the guesses and the check always run, and a do-mpc solve that
            has begun is finished. By default there is no budget, so that results don't depend on
            the machine's load.
        weights: On a trip, the `Weights` of the objective. The shield refuses it.
        search: A `Search`, which says how many initial guesses and solves a step has.
        route: On a trip, a `RouteTuning`, which says how the route weighs walls and people, and for
            how long obstacles are remembered.
    """

    delta: float | None = None
    predictor: object = None
    calibrator: str | Calibrator | Regions | None = None
    calibration: Calibration | str | Path | None = None
    solver: "str | Solver | None" = None
    time_budget: float | None = None
    window: float | None = None
    keep_levels: bool = False
    trip: bool | None = None
    fallback: Literal["evade", "stop"] | None = None
    comfort: float | None = None
    weights: "Weights | None" = None
    search: "Search | None" = None
    route: "RouteTuning | None" = None
    tracking_error: float | None = None
    max_pedestrian_speed: float | None = None
    sensor_error: float | None = None
    risk: float | None = None
    confidence: float | None = None
    workers: int | None = None
    scheduler: str | None = None
    caution: float | None = None
    margin: float | None = None
    factor: float | None = None

    def __post_init__(self) -> None:
        for name in ("caution", "margin", "factor"):
            if (value := getattr(self, name)) is not None:
                checked_size(name, value)
        if self.delta not in (None, 0):
            check_delta(self.delta)
        if self.workers is not None:
            checked_count("workers", self.workers, 1)
        if self.fallback is not None:
            check_name("fallback", self.fallback, ("evade", "stop"))
        check_name("trip", self.trip, (None, True, False))

        if self.risk is not None:
            self.claim()  # This refuses a risk or a confidence that is out of range.
        elif self.confidence is not None:
            raise ValueError("confidence is that of the certificate for a risk: give risk too")
        if self.factor is not None and self.risk is not None:
            raise ValueError("risk chooses the factor of the radii, so give only one of the two")
        if self.delta == 0 and (self.calibrator or self.calibration or self.trip or self.risk):
            raise ValueError("delta=0 has no calibration, so it takes no calibrator, trip or risk")
        regions = self.calibrator
        if isinstance(regions, Regions) and (
            self.calibration or self.delta not in (None, regions.delta)
        ):
            raise ValueError("ready Regions can't be combined with another delta or a calibration")

    @classmethod
    def of(cls, given: dict[str, Any], **defaults: Any) -> "MpcOptions":
        """Return the options for a user's keywords, with the `calibration` read from its file.

        A keyword that isn't given follows the certificate of that calibration, if it has one, and
        otherwise the `defaults`.

        Raises:
            ValueError: A keyword is unknown or wrong.
        """
        for name in given:
            check_name("option", name, [field.name for field in fields(cls)])
        given = {name: value for name, value in given.items() if value is not None}
        if "calibration" in given:
            if not isinstance(given["calibration"], Calibration):
                given["calibration"] = Calibration.load(given["calibration"])
            defaults |= given["calibration"].certified_options
        return cls(**defaults | given)

    @property
    def stops(self) -> bool:
        """Whether the fallback is `"stop"`, as it is if that is left to the controller."""
        return self.fallback != "evade"

    def claim(self) -> Claim:
        """Return what the certificate for the `risk` must show."""
        assert self.risk is not None
        confidence = DEFAULT_CONFIDENCE if self.confidence is None else self.confidence
        return Claim(self.risk, confidence, in_motion=self.stops)
