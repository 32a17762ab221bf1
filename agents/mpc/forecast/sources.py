"""The sources of keep-out sets. Each says how large its regions are, and what they promise.

docs/guarantee.md has each promise with its assumptions and its proof.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.mpc.forecast.collision import USUAL_SHAPE, ErrorShape
from crowdmpc.agents.mpc.forecast.prediction import RadiusRule
from crowdmpc.agents.mpc.forecast.speed_bound import SpeedBound
from crowdmpc.agents.mpc.status import Reason
from crowdmpc.common.arrays import BoolArray, FloatArray
from crowdmpc.conformal import Regions, TripRegions
from crowdmpc.conformal.adaptive import AdaptiveRegions, OnlineRadii

# Which layers of regions, oldest first, make up the keep-out sets.
NO_LAYER = slice(0)
NEWEST_LAYER = slice(-1, None)
ALL_LAYERS = slice(None)


class Conditions(NamedTuple):
    """What a promise depends on in the controller.

    Attributes:
        stopping_steps: The steps of a backup that the robot follows if it must. It is 0 unless the
            task is a trip with `fallback="stop"`.
        tracking_error: The metres by which the robot may miss where it is sent.
        speed_bound: The bound that the controller relies on, if any.
        predictor_reads_robot: Whether the predictions depend on where the robot goes. Their errors
            then differ from those in calibration, where another policy drove.
        relies_on_walls: Whether people in or behind a mapped wall are taken to be kept off by it.
        has_extrapolated: Whether a late measurement has ever been carried on to the present.
    """

    stopping_steps: int
    tracking_error: float
    speed_bound: SpeedBound | None
    predictor_reads_robot: bool
    relies_on_walls: bool
    has_extrapolated: bool


class Caveats(NamedTuple):
    """How the people that the robot meets relate to those of the calibration.

    Attributes:
        differences: Why the two may not be exchangeable, which makes the promise approximate.
        crowd: The crowd that the promise speaks of, where that isn't plain.
    """

    differences: tuple[str, ...] = ()
    crowd: str | None = None


class Sizes(NamedTuple):
    """The sizes of the regions of one prediction.

    Attributes:
        for_safety: The rule for the regions that plans are checked against.
        for_risk: The rule for those by which the objective weighs risk.
        risk_steps: The number of steps for which those are calibrated.
        unbounded: (guarded steps,) where a finite region stands in for an infinite one.
    """

    for_safety: RadiusRule
    for_risk: RadiusRule
    risk_steps: int
    unbounded: BoolArray


class RegionSource(ABC):
    """Where the regions round predictions come from.

    | source                      | layers in force | watched  | spans a trip | for backups |
    |-----------------------------|-----------------|----------|--------------|-------------|
    | none, a margin, the oracle  | the newest      | no       | no           | no          |
    | the speed bound alone       | none            | no       | no           | yes         |
    | a mission's                 | all, if joint   | if joint | no           | no          |
    | a window's                  | the newest      | if joint | no           | no          |
    | adaptive                    | the newest      | no       | no           | no          |
    | a trip's                    | all             | yes      | yes          | yes         |
    | a trip's, times a factor    | the newest      | no       | no           | yes         |

    Attributes:
        lookahead: The number of steps for which a prediction has regions.
        regions: The conformal regions, if the source has any.
        calibration: Their record, if they have one.
        layers_in_force: Which predictions make up the keep-out sets.
        is_watched: Whether the promise rests on all regions holding at once. They are then kept,
            and compared with where people turn up.
        spans_a_trip: Whether delta is for a whole trip, so that a failure counts until its end.
        is_for_backups: Whether a trip's regions are only for the next step and its backup.
            Otherwise a safe plan must avoid them over the whole `lookahead`.
        error_shape: How the errors are distributed within the regions by which risk is weighed.
        online_radii: The radii that learn from the errors, if the source adapts.
    """

    regions: Regions | None = None
    calibration: Calibration | None = None
    caveats = Caveats()
    layers_in_force = NEWEST_LAYER
    is_watched = False
    spans_a_trip = False
    is_for_backups = False
    error_shape = USUAL_SHAPE
    online_radii: OnlineRadii | None = None

    def __init__(self, lookahead: int) -> None:
        self.lookahead = lookahead

    def promise(self, conditions: Conditions) -> str:
        """Return what the regions promise under these conditions, in a few sentences."""
        promise = self._claim(conditions)
        if promise.startswith("None"):
            return promise
        if self.regions is not None and self.lookahead < conditions.stopping_steps:
            promise += (
                f" Its regions span only {self.lookahead} of the {conditions.stopping_steps} "
                "steps of a stop, so nothing is promised for the end of a backup."
            )
        if conditions.relies_on_walls:
            promise += " It assumes that nobody comes through a mapped wall."
        if conditions.has_extrapolated and self.regions is not None:
            promise += " Late measurements have been extrapolated, which makes that approximate."
        return promise

    @abstractmethod
    def _claim(self, conditions: Conditions) -> str:
        """Return this source's part of the `promise`, which begins with "None" if there is none."""

    def sizes(self, time: int, steps: int) -> Sizes:
        """Return the sizes of the regions for a prediction of `steps` that is made at `time`."""
        return _sizes_of(np.zeros(steps), steps, scaled=False)

    def shortcoming(self, time: int) -> Reason | None:
        """Return why the regions promise nothing at this step, if that is so."""
        return None

    def forget_errors(self) -> None:  # noqa: B027
        """Forget what the source has learned from the errors of earlier tasks."""


def _sizes_of(
    radii: FloatArray, steps: int, scaled: bool, stand_ins: FloatArray | float = 0.0
) -> Sizes:
    """Return the sizes for radii by lookahead. The `stand_ins` replace those that aren't finite."""
    unbounded = ~np.isfinite(radii)
    rule = RadiusRule.of_lookaheads(np.where(unbounded, stand_ins, radii)[:steps], steps, scaled)
    return Sizes(rule, rule, min(len(radii), steps), unbounded[:steps])


# The sources that need no calibration.


class NoRegions(RegionSource):
    """The predictions are taken for true."""

    def _claim(self, conditions: Conditions) -> str:
        return "None: it has no regions."

    def shortcoming(self, time: int) -> Reason | None:
        return Reason.NO_REGIONS


class FixedMargin(NoRegions):
    """Regions that grow by `margin` metres in each second, as errors do, but are not calibrated."""

    def __init__(self, margin: float, period: float, lookahead: int) -> None:
        super().__init__(lookahead)
        self._margin = margin
        self._radii = margin * period * np.arange(1, lookahead + 1, dtype=np.float64)

    def _claim(self, conditions: Conditions) -> str:
        return f"None: its margin of {self._margin:g} m is not calibrated."

    def sizes(self, time: int, steps: int) -> Sizes:
        return _sizes_of(self._radii, steps, scaled=False)


class TrueFuture(RegionSource):
    """The predictions are read from the simulator, so their regions are points."""

    def __init__(self, lookahead: int, crowd_reacts: bool) -> None:
        super().__init__(lookahead)
        self._crowd_reacts = crowd_reacts

    def _claim(self, conditions: Conditions) -> str:
        if self._crowd_reacts:
            return "None: it knows how the crowd would walk without it, but the crowd reacts."
        return "It knows the true future."


class SpeedBoundAlone(RegionSource):
    """The only regions are the `SpeedBound`'s discs. The predictions serve only to weigh risk."""

    layers_in_force = NO_LAYER
    is_for_backups = True

    def _claim(self, conditions: Conditions) -> str:
        bound = conditions.speed_bound
        assert bound is not None
        assumed = [f"nobody is faster than {bound.speed:.4g} m/s"]
        if bound.sensor_error:
            assumed.append(f"they are measured to {bound.sensor_error:.3g} m")
        else:
            assumed.append("they are measured exactly")
        if conditions.tracking_error:
            assumed.append(f"it keeps to its plans to {conditions.tracking_error:.3g} m")
        event = "It never moves into" if conditions.stopping_steps else "No safe step collides with"
        return f"{event} someone it has tracked for its time to stop, if {' and '.join(assumed)}."


# The sources that come from calibration.


def _error_shape(calibration: Calibration) -> ErrorShape:
    """Return the calibrated errors as multiples of the radii of a window's regions.

    The risk then doesn't depend on delta, but does follow radii that adapt or have a factor.
    """
    regions, quantiles = calibration.regions, calibration.error_quantiles
    radii = regions.window_radii[0] if isinstance(regions, TripRegions) else regions.radii[0]
    if quantiles is None or not (np.isfinite(radii) & (radii > 0)).all():
        return USUAL_SHAPE
    bounds = RadiusRule.of_lookaheads(radii, len(quantiles), regions.scaled).bounds
    if not regions.scaled:
        bounds = bounds * np.arange(len(bounds))
    return ErrorShape(quantiles / bounds[1:, None])


class ConformalSource(RegionSource):
    """What the sources with conformal regions share."""

    regions: Regions

    def __init__(self, regions: Regions, calibration: Calibration | None, caveats: Caveats) -> None:
        super().__init__(lookahead=regions.radii.shape[1])
        self.regions = regions
        self.calibration = calibration
        self.caveats = caveats
        self.is_watched = regions.promise == "joint"
        if calibration is not None:
            self.error_shape = _error_shape(calibration)

    def _sentence(self, event: str, stretch: str, conditions: Conditions) -> str:
        """Return the promise that an `event` has a probability of at most delta in a `stretch`."""
        sentence = f"P({event}) ≤ {self.regions.delta:g} {stretch}"
        if conditions.speed_bound is not None:
            sentence += f", if nobody is faster than {conditions.speed_bound.speed:.4g} m/s"
        differences = self.caveats.differences
        if conditions.predictor_reads_robot:
            differences += ("the predictor reads the robot's track",)
        if differences:
            sentence = f"Approximate, since {' and '.join(differences)}: {sentence}"
        if self.caveats.crowd is not None:
            sentence += (
                f". That is for {self.caveats.crowd}, and says nothing exact of other people"
            )
        return f"{sentence}."


class MissionSource(ConformalSource):
    """The paper's regions: a radius C[τ|t] for each time t and each later step τ of a mission."""

    def __init__(self, regions: Regions, calibration: Calibration | None, caveats: Caveats) -> None:
        super().__init__(regions, calibration, caveats)
        if regions.promise == "joint":  # By Lemma 1, the earlier regions hold too.
            self.layers_in_force = ALL_LAYERS

    def sizes(self, time: int, steps: int) -> Sizes:
        return _sizes_of(self.regions.radii[time], steps, self.regions.scaled)

    def _claim(self, conditions: Conditions) -> str:
        event = "collision while the status is certified or safe"
        return self._sentence(event, "per mission", conditions)


class WindowSource(ConformalSource):
    """Regions for a short stretch of a trip.

    Only the newest count, since an older one may have been made before the window began.
    """

    def sizes(self, time: int, steps: int) -> Sizes:
        return _sizes_of(self.regions.radii[0], steps, self.regions.scaled)

    def _claim(self, conditions: Conditions) -> str:
        stretch = f"in a window of {self.lookahead} steps that starts at a random time"
        if 0 < conditions.stopping_steps <= self.lookahead:
            stretch += ", and a backup holds only for the window in which it was made"
        event = "collision while the status is certified or safe"
        return self._sentence(event, stretch, conditions)


class AdaptiveSource(ConformalSource):
    """Regions that grow after a miss and shrink otherwise, in a mission or on a trip."""

    regions: AdaptiveRegions
    online_radii: OnlineRadii

    def __init__(self, regions: Regions, calibration: Calibration | None, caveats: Caveats) -> None:
        super().__init__(regions, calibration, caveats)
        self.forget_errors()

    def forget_errors(self) -> None:
        self.online_radii = OnlineRadii(self.regions)

    def sizes(self, time: int, steps: int) -> Sizes:
        online = self.online_radii
        return _sizes_of(online.radii(), steps, self.regions.scaled, online.largest_errors())

    def _claim(self, conditions: Conditions) -> str:
        sentence = (
            f"Each lookahead's region misses at a long-run rate of {self.regions.delta:g}, in any "
            "crowd. That run goes on from task to task only with `keep_levels`."
        )
        if conditions.stopping_steps:
            sentence += " A backup is only as good as the regions of its step."
        return sentence


class TripSource(ConformalSource):
    """Regions that hold for a whole trip, over the few steps in which the robot can stop.

    The objective looks farther ahead than that, so it weighs risk by the regions of a window.
    """

    regions: TripRegions
    layers_in_force = ALL_LAYERS
    spans_a_trip = True
    is_for_backups = True

    def __init__(
        self, regions: TripRegions, calibration: Calibration | None, caveats: Caveats, steps: int
    ) -> None:
        super().__init__(regions, calibration, caveats)
        for_risk = _sizes_of(self._radii_for_risk(), steps, regions.scaled).for_risk
        for_safety = for_risk.with_trip_regions(regions)
        window = regions.window_radii.shape[1]
        self._sizes = Sizes(for_safety, for_risk, window, np.zeros(self.lookahead, bool))

    def _radii_for_risk(self) -> FloatArray:
        return np.asarray(self.regions.window_radii[0])

    def sizes(self, time: int, steps: int) -> Sizes:
        return self._sizes

    def shortcoming(self, time: int) -> Reason | None:
        return Reason.TRIP_TOO_LONG if time >= self.regions.duration else None

    def _claim(self, conditions: Conditions) -> str:
        stretch = f"per trip of up to {self.regions.duration} steps"
        if conditions.stopping_steps:
            event = "it moves into someone it is tracking"
            stretch += ", whatever the status, once it has tracked them for its time to stop"
            return self._sentence(event, stretch, conditions)
        return self._sentence(
            "a safe step collides with someone it is tracking", stretch, conditions
        )


class FactorTripSource(TripSource):
    """A trip's regions times a factor, which `risk=` finds and certifies in closed loop.

    Such regions often fail, and no promise rests on their holding. So only the newest count, and a
    failure doesn't change the status.
    """

    calibration: Calibration
    layers_in_force = NEWEST_LAYER
    spans_a_trip = False

    def __init__(self, calibration: Calibration, caveats: Caveats, steps: int) -> None:
        regions = calibration.regions_under("evade")  # The `radii` are the same for "stop".
        assert isinstance(regions, TripRegions)
        super().__init__(regions, calibration, caveats, steps)
        self.is_watched = False

    def _radii_for_risk(self) -> FloatArray:
        # A factor above 1 keeps the robot farther off. One below 1 doesn't make people any more
        # predictable than calibration has found them.
        regions, factor = self.calibration.regions, self.calibration.factor
        assert isinstance(regions, TripRegions)
        assert factor is not None
        return np.asarray(max(factor, 1.0) * regions.window_radii[0])

    def shortcoming(self, time: int) -> Reason | None:
        return None

    def _claim(self, conditions: Conditions) -> str:
        if self.calibration.certified is None:
            return f"None: its radii are {self.calibration.factor:g} times the calibrated ones."
        certificate = self.calibration.certified.certificate
        trips = math.floor(100 / certificate.risk) / 100
        return (
            f"With confidence {certificate.confidence:g}, at most 1 trip in {trips:g} has a "
            f"{certificate.event}, in the simulated crowd of {certificate.env}."
        )


class UncertifiedFactor(FactorTripSource):
    """A trip's regions times a factor that the user has chosen, so that no step is called safe."""

    def shortcoming(self, time: int) -> Reason | None:
        return Reason.NO_REGIONS


def conformal_source(
    given: Calibration | Regions, steps: int, is_a_trip: bool, caveats: Caveats | None = None
) -> ConformalSource:
    """Return the source for a calibration or for bare regions.

    Args:
        given: The regions, with or without their record.
        steps: The length of the longest plan.
        is_a_trip: Whether the task is a trip. Otherwise it is a mission of so many steps.
        caveats: What is known of the people that the robot will meet. By default nothing is.

    Raises:
        ValueError: The regions have the wrong shape for the task.
    """
    calibration = given if isinstance(given, Calibration) else None
    regions = given.regions if isinstance(given, Calibration) else given
    if caveats is None:
        caveats = Caveats(crowd="people who ignore the robot and walk like the calibration's")
    if calibration is None:
        caveats = Caveats(("the regions were not calibrated here", *caveats.differences))

    shape = regions.radii.shape
    if not is_a_trip and min(shape) < steps:
        raise ValueError(
            f"a mission of {steps} steps needs regions for as many times and lookaheads, "
            f"not {shape}"
        )
    if isinstance(regions, AdaptiveRegions):
        return AdaptiveSource(regions, calibration, caveats)
    if not is_a_trip:
        return MissionSource(regions, calibration, caveats)
    if shape[0] > 1:
        raise ValueError(f"a receding horizon needs regions of shape (1, steps), not {shape}")
    if calibration is not None and calibration.factor is not None:
        return FactorTripSource(calibration, caveats, steps)
    if isinstance(regions, TripRegions):
        return TripSource(regions, calibration, caveats, steps)
    return WindowSource(regions, calibration, caveats)
