"""Shrinking and receding horizons: all that differs between a mission and an open-ended task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.conformal import Calibrator, Regions, TripRegions
from crowdmpc.conformal.adaptive import AdaptiveRegions
from crowdmpc.conformal.regions import largest
from crowdmpc.envs.recordings.tracks import Tracks
from crowdmpc.envs.scenario import Scenario

# A receding horizon looks ahead for the longest of three times.
PLAN_SECONDS = 3.0
STOPS_AHEAD = 5.0  # times the robot's time to stop, since a sluggish one must plan farther
# Its time for so many metres, up to so many seconds. With less, a slow robot flees ahead of a
# faster person until it is cornered, for it can't see the gain in getting out of their way.
PLAN_METRES, LONGEST_PLAN = 2.0, 5.0


@dataclass(frozen=True)
class Horizon(ABC):
    """How long a plan is, how it must end, and what its regions are calibrated on and promise.

    Attributes:
        steps: the length of the longest plan.
        has_deadline: the terminal set binds at the plan's last step. Otherwise the task ends
            whenever the robot enters it.
        forgets_failures: regions that failed don't count against later steps.
        intersects_regions: joint regions of earlier steps are kept, so that the sets only shrink.
    """

    has_deadline: ClassVar[bool]
    forgets_failures: ClassVar[bool]
    intersects_regions: ClassVar[bool]

    steps: int

    @abstractmethod
    def plan_steps(self, time: int) -> int:
        """The length of the plan that is made at step `time`."""

    @abstractmethod
    def region_steps(self, window: int) -> int:
        """How many steps get regions, when the user asks for a `window` of steps."""

    @abstractmethod
    def calibration_units(self, tracks: Tracks, steps: int, seed: int) -> Tracks:
        """From each simulated episode, the stretch that gets one conformity score."""

    @abstractmethod
    def pooled_errors(self, errors: FloatArray, calibrator: Calibrator) -> FloatArray:
        """Errors (episodes, times, lookahead) in the form that the calibrator is to fit."""

    @abstractmethod
    def with_regions(self, regions: Regions) -> "Horizon":
        """The horizon to use with these regions. Raises `ValueError` if they have another shape."""

    @abstractmethod
    def radii_at(self, regions: Regions, time: int) -> FloatArray:
        """(lookahead,): the bounds for a prediction that is made at step `time`."""

    @abstractmethod
    def kept_predictions(self, held: int, guarded: int) -> int:
        """How many of the `held` predictions have a region for the present or a later step."""

    @abstractmethod
    def unit(self, regions: Regions) -> str:
        """What the probability delta is of, as the end of a sentence."""

    def guarded_steps(self, with_regions: int, committed: int) -> int:
        """How many of a safe plan's first steps avoid the keep-out sets."""
        return with_regions

    def is_calibrated_at(self, time: int) -> bool:
        """Whether the regions speak for a prediction that is made at step `time`."""
        return True


@dataclass(frozen=True)
class ShrinkingHorizon(Horizon):
    """The paper's mission: every plan ends at step T, and delta is for the whole mission."""

    has_deadline = True
    forgets_failures = False
    intersects_regions = True

    def plan_steps(self, time: int) -> int:
        if time >= self.steps:
            raise ValueError(f"the mission ended at step {self.steps}: reset for a new one")
        return self.steps - time

    def region_steps(self, window: int) -> int:
        return self.steps

    def calibration_units(self, tracks: Tracks, steps: int, seed: int) -> Tracks:
        return tracks

    def pooled_errors(self, errors: FloatArray, calibrator: Calibrator) -> FloatArray:
        return errors

    def with_regions(self, regions: Regions) -> "Horizon":
        if min(regions.radii.shape) < self.steps:
            raise ValueError(
                f"a mission of {self.steps} steps needs regions for as many times and lookaheads, "
                f"not {regions.radii.shape}"
            )
        return self

    def radii_at(self, regions: Regions, time: int) -> FloatArray:
        return np.asarray(regions.radii[time])

    def kept_predictions(self, held: int, guarded: int) -> int:
        return held

    def unit(self, regions: Regions) -> str:
        return "per mission"


@dataclass(frozen=True)
class RecedingHorizon(Horizon):
    """Every plan has the same length, and delta is for a window of its first few steps."""

    has_deadline = False
    forgets_failures = True
    # An older region may have been made before the window began, and then has no bound.
    intersects_regions = False

    def plan_steps(self, time: int) -> int:
        return self.steps

    def region_steps(self, window: int) -> int:
        return window

    def calibration_units(self, tracks: Tracks, steps: int, seed: int) -> Tracks:
        return tracks.stretches(steps, np.random.default_rng(seed))

    def pooled_errors(self, errors: FloatArray, calibrator: Calibrator) -> FloatArray:
        # A window starts at every step, so a lookahead needs one radius for all times.
        return errors if getattr(calibrator, "online", False) else largest(errors, 1)[:, None]

    def with_regions(self, regions: Regions) -> "Horizon":
        if len(regions.radii) > 1 and not isinstance(regions, AdaptiveRegions):
            raise ValueError(
                f"a receding horizon needs regions of shape (1, steps), not {regions.radii.shape}"
            )
        return (
            TripHorizon(self.steps, regions.duration) if isinstance(regions, TripRegions) else self
        )

    def radii_at(self, regions: Regions, time: int) -> FloatArray:
        return np.asarray(regions.radii[0])

    def kept_predictions(self, held: int, guarded: int) -> int:
        return min(held, guarded)

    def unit(self, regions: Regions) -> str:
        return f"in a window of {regions.radii.shape[1]} steps that starts at a random time"


@dataclass(frozen=True)
class TripHorizon(RecedingHorizon):
    """A receding horizon whose delta is for the whole trip, of at most `duration` steps.

    Its regions span only the steps in which the robot can stop. A safe plan keeps out of them for
    the step that is taken, and its backup for the rest: recursive feasibility with no end.
    """

    forgets_failures = False
    intersects_regions = True

    duration: int

    def radii_at(self, regions: Regions, time: int) -> FloatArray:
        assert isinstance(regions, TripRegions)
        return np.asarray(regions.window_radii[0])

    def unit(self, regions: Regions) -> str:
        return f"per trip of up to {self.duration} steps"

    def guarded_steps(self, with_regions: int, committed: int) -> int:
        return committed

    def is_calibrated_at(self, time: int) -> bool:
        return time < self.duration


@dataclass(frozen=True)
class BackupHorizon(RecedingHorizon):
    """A receding horizon whose sets are for the next step and its backup, each step by itself.

    That suits sets that rest on no conformal promise: the speed bound's, or those of a certificate.
    """

    def guarded_steps(self, with_regions: int, committed: int) -> int:
        return committed


def horizon_of(scenario: Scenario) -> Horizon:
    """Shrinking for a mission, and receding for any other task."""
    if scenario.mission:
        return ShrinkingHorizon(scenario.steps)
    seconds = max(PLAN_SECONDS, min(PLAN_METRES / scenario.max_speed, LONGEST_PLAN))
    steps = max(seconds / scenario.dt, STOPS_AHEAD * scenario.dynamics.stopping_steps)
    return RecedingHorizon(round(steps))
