"""Regions for one predictor in one crowd, and the record of which."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from crowdmpc.agents.calibration.probe import Probe
from crowdmpc.common.storage import opened, store
from crowdmpc.conformal import Regions, TripRegions
from crowdmpc.conformal.adaptive import AdaptiveRegions
from crowdmpc.envs.checks import MOST_STEPS
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors.interface import Predictor

_SUBJECTS = ("predictor", "crowd", "calibrator", "delta", "window")


@dataclass(frozen=True, eq=False)
class Calibration:
    """Regions, and what they belong to.

    Attributes:
        regions: the bounds on the predictor's errors.
        belongs_to: predictor, crowd, calibrator, delta, window and, for a whole trip, its steps.
        episodes: the number of calibration episodes.
        least_history: the fewest observations from which any of their predictions was made.
        sensor_error: the 1 - delta quantile of an episode's largest error of measurement, in
            metres. A region is said to have failed only if someone is seen farther than this
            outside it.
    """

    regions: Regions
    belongs_to: dict[str, Any]
    episodes: int
    least_history: int
    sensor_error: float = 0.0

    def figure(self, name: str) -> Any:
        """The value of a setting, such as `dt`, in the scenario that it was made in."""
        return self.belongs_to["crowd"].get(name, getattr(Scenario, name))

    def check_fits(self, predictor: Predictor, **figures: float | None) -> None:
        """Refuse to be used with another predictor, or with other settings of the scenario.

        Args:
            predictor: the one that is to be used.
            **figures: settings by name, such as `dt=0.25`. None fits any value.

        Raises:
            ValueError: the predictor or a setting differs.
        """
        for name, given in figures.items():
            if None not in (own := self.figure(name), given) and own != given:
                raise ValueError(f"the calibration is for another {name}: {own}, not {given}")
        probe = Probe(
            self.figure("history"), self.figure("num_pedestrians"), self.belongs_to["window"]
        )
        if probe.fingerprint(predictor) != self.belongs_to["predictor"]:
            raise ValueError(
                "the calibration is for another predictor "
                "(one whose answers vary needs a `fingerprint` attribute)"
            )

    def save(self, path: str | Path) -> None:
        """Write a safetensors file, whole or not at all."""
        fields = vars(self.regions)
        arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        scalars = {name: value for name, value in fields.items() if name not in arrays}
        header = {**vars(self), "regions": scalars | {"delta": float(scalars["delta"])}}
        # Only a trip's regions need format version 2, so release 1.0 still reads the others.
        version = {} if isinstance(self.regions, TripRegions) else {"version": 1}
        store(path, "calibration", header | version, arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        """Read a file from `save` or from `crowdmpc calibrate`.

        Raises:
            ValueError: it is damaged, of another kind, or from a newer release.
            FileNotFoundError: there is no such file.
        """
        with opened(path, "calibration") as (header, arrays):
            kind: Any = AdaptiveRegions if "scores" in arrays else Regions
            kind = TripRegions if "window_radii" in arrays else kind
            regions = kind(**header["regions"], **arrays)
            counts = int(header["episodes"]), int(header["least_history"])
            belongs_to = {name: header["belongs_to"][name] for name in _SUBJECTS}
            if "trip" in header["belongs_to"]:
                belongs_to["trip"] = header["belongs_to"]["trip"]
            sensor_error = float(header.get("sensor_error", 0.0))
            if not 0 <= sensor_error < math.inf:
                raise ValueError(f"its sensor error can't be {sensor_error}")
            loaded = cls(regions, belongs_to, *counts, sensor_error)
            sizes = belongs_to["window"], loaded.figure("history"), loaded.figure("num_pedestrians")
            if not all(type(size) is int and 0 <= size <= MOST_STEPS for size in sizes):
                raise ValueError(f"its window, history and crowd can't be {sizes}")
            return loaded
