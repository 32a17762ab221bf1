"""What `attention-ppo` observes: the predicted crowd and its conformal radii, in the robot's frame.

Everything here takes a batch of observations. Points of the plane are complex numbers.
"""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from crowdmpc.agents.rl.forecasts import BatchForecaster
from crowdmpc.agents.rl.view import (
    NEAREST,
    VIEW_BOUND,
    forward_axis,
    own_view,
    own_width,
    view_space,
)
from crowdmpc.common.arrays import FloatArray, Observation
from crowdmpc.common.geometry import ComplexArray, as_complex
from crowdmpc.common.jit import kernel
from crowdmpc.envs.scenario import Scenario

MOMENTS = 12  # at which the predictions are read, evenly spread over the controller's horizon
SHOWN_MOMENTS = (1, 3, 6, 11)  # those of them at which a person's place and radius are features
PERSON_FEATURES = 12 + 3 * len(SHOWN_MOMENTS)
REGION_MOMENTS = 3  # Later regions are so wide that most ways meet one.
LATENESS = 0.45  # m by which a gap at the last moment counts as wider, and less at earlier ones

# The drives that are tried against the predictions: 16 headings at full speed, 6 at half speed both
# forwards and in reverse, and standing.
_FAST, _SLOW = np.arange(-7, 9) * np.pi / 8, np.arange(-2, 4) * np.pi / 6
_HEADINGS = np.concatenate([_FAST, _SLOW, _SLOW, [0.0]])
_PACES = np.repeat([1.0, 0.5, -0.5, 0.0], [len(_FAST), len(_SLOW), len(_SLOW), 1])
_ONWARDS, _STANDING = int(np.abs(_FAST).argmin()), len(_PACES) - 1
DRIVE_FEATURES = 2 * len(_PACES)


class ForecastViewSpace(spaces.Box):
    """The space of a `ForecastView`. A saved model keeps it, and so knows what it learned from.

    Attributes:
        record: That of the view's `BatchForecaster`.
        predictor: What the user gave as the predictor; None for a shipped one.
    """

    record: dict[str, Any]
    predictor: object


class ForecastView:
    """Turns the env's observations into those of `attention-ppo`.

    A row holds the features of `own_view`; for each of 29 drives, how near it comes to the
    conformal regions soon and to the predicted people at any time; and `PERSON_FEATURES` for each
    of the eight people who are nearest now and soon. An empty slot is all 0.

    Args:
        forecaster: Gives the predictions and radii.
        predictor: What the user gave as its predictor, for the space to keep.
    """

    def __init__(self, forecaster: BatchForecaster, predictor: object = None) -> None:
        self._forecaster, self._scenario = forecaster, forecaster.scenario
        self._steps = np.linspace(0, forecaster.steps, MOMENTS + 1).round().astype(np.int64)
        self._steps[1:] = self._steps[1:].clip(1)
        own = own_width(view_space(self._scenario)) + DRIVE_FEATURES
        shape = (own + NEAREST * PERSON_FEATURES,)
        self.space = ForecastViewSpace(-VIEW_BOUND, VIEW_BOUND, shape, np.float32)
        self.space.record, self.space.predictor = forecaster.record, predictor

    @classmethod
    def restored(
        cls, scenario: Scenario, record: dict[str, Any], predictor: object
    ) -> "ForecastView":
        """The view that a policy learned from. It raises as `BatchForecaster.restored` does."""
        return cls(BatchForecaster.restored(scenario, record, predictor), predictor)

    def __call__(self, seen: Observation) -> NDArray[np.float32]:
        """(batch, features), scaled to about unit size."""
        scenario, seen = self._scenario, self._forecaster(seen)
        drives, people = _describe_crowd(
            (as_complex(seen["predictions"]), seen["prediction_radii"], seen["tracked"]),
            np.asarray(seen["radii"] + scenario.robot_radius, np.float64),
            (as_complex(seen["robot"][:, :2]), forward_axis(seen, scenario).conj()),
            self._paths(scenario.dynamics.speed(seen["robot"])),
            self._steps,
            float(self._steps[1] * scenario.dt),
        )
        parts = own_view(seen, scenario), drives, people.reshape(len(people), -1)
        view: NDArray[np.float32] = np.concatenate(parts, axis=1, dtype=np.float32)
        return view.clip(-VIEW_BOUND, VIEW_BOUND, out=view)

    def _paths(self, speeds: FloatArray) -> ComplexArray:
        """Roughly where each drive leads, (batch, `MOMENTS`, drives), from the present `speeds`."""
        robot, times = self._scenario.dynamics, self._steps[:, None] * self._scenario.dt
        midway = (times[1:] + times[:-1]) / 2
        turned = getattr(robot, "max_turn_rate", np.inf) * midway
        strides = np.exp(1j * _HEADINGS.clip(-turned, turned)) * np.diff(times, axis=0)
        wanted = np.maximum(_PACES * self._scenario.max_speed, -robot.reverse_speed)
        if hasattr(robot, "max_acceleration"):
            gained, now = robot.max_acceleration * midway, speeds[:, None, None]
            wanted = now + (wanted - now).clip(-gained, gained)
        paths = (wanted * strides).cumsum(axis=-2)
        return np.ascontiguousarray(np.broadcast_to(paths, (len(speeds), *strides.shape)))


@kernel
def _describe_crowd(
    forecast: tuple[ComplexArray, FloatArray, NDArray[np.int8]],
    clearances: FloatArray,
    frames: tuple[ComplexArray, ComplexArray],
    paths: ComplexArray,
    steps: NDArray[np.int64],
    first_time: float,
) -> tuple[FloatArray, NDArray[np.float32]]:
    """The features (batch, `DRIVE_FEATURES`) and (batch, `NEAREST`, `PERSON_FEATURES`).

    A person has: their place, velocity, direction, gap and size; how near the drive onwards and
    standing come to them; their place and radius at the `SHOWN_MOMENTS`; and a 1.
    """
    (centres, radii, tracked), (places, turns) = forecast, frames
    (scenes, slots), count = tracked.shape, paths.shape[2]
    drives = np.empty((scenes, 2 * count))
    people = np.zeros((scenes, NEAREST, PERSON_FEATURES), np.float32)
    tracks, urgency = np.empty((slots, MOMENTS + 1), np.complex128), np.empty(slots)
    to_regions, to_people, own = np.empty(count), np.empty(count), np.empty(count)
    onwards, standing = np.empty(slots), np.empty(slots)
    for scene in range(scenes):
        to_regions[:], to_people[:], urgency[:] = np.inf, np.inf, np.inf
        for slot in range(slots):
            if not tracked[scene, slot]:
                continue
            for moment in range(MOMENTS + 1):
                place = centres[scene, steps[moment], slot]
                tracks[slot, moment] = (place - places[scene]) * turns[scene]
            own[:] = np.inf
            for moment in range(MOMENTS):
                place, late = tracks[slot, moment + 1], LATENESS * moment / MOMENTS
                radius = (
                    radii[scene, steps[moment + 1], slot] if moment < REGION_MOMENTS else -np.inf
                )
                clearance = clearances[scene, slot]
                for drive in range(count):
                    miss = place - paths[scene, moment, drive]
                    gap = math.sqrt(miss.real**2 + miss.imag**2) - clearance
                    own[drive] = min(own[drive], max(gap, -0.2) + late)
                    to_regions[drive] = min(to_regions[drive], gap - radius)
            for drive in range(count):
                to_people[drive] = min(to_people[drive], own[drive])
            onwards[slot], standing[slot] = own[_ONWARDS], own[_STANDING]
            urgency[slot] = abs(tracks[slot, 0]) + min(onwards[slot], standing[slot])
        for drive in range(count):
            drives[scene, drive] = 1 - math.tanh(1.5 * to_regions[drive])
            drives[scene, count + drive] = 1.5 * math.exp(-2.5 * to_people[drive])

        for rank in range(min(NEAREST, slots)):
            slot = int(urgency.argmin())
            if urgency[slot] == np.inf:
                break
            urgency[slot], track, out = np.inf, tracks[slot], people[scene, rank]
            gap = abs(track[0]) - clearances[scene, slot]
            velocity, side = (track[1] - track[0]) / first_time, track[0] / (abs(track[0]) + 1e-9)
            out[0], out[1] = track[0].real / 2, track[0].imag / 2
            out[2], out[3] = velocity.real, velocity.imag
            out[4], out[5], out[6] = side.real, side.imag, gap / 3
            out[7], out[8] = 2 * math.exp(-2 * abs(gap)), 5 * clearances[scene, slot] - 3
            out[9], out[10] = math.exp(-2 * onwards[slot]), math.exp(-2 * standing[slot])
            for index, moment in enumerate(SHOWN_MOMENTS):
                place, at = track[moment + 1], 11 + 3 * index
                place /= math.sqrt(1 + (place.real**2 + place.imag**2) / 4)  # to stress the near
                out[at], out[at + 1] = place.real, place.imag
                out[at + 2] = math.log1p(radii[scene, steps[moment + 1], slot])
            out[-1] = 1.0
    return drives, people
