"""Finding the calibration that belongs to a predictor and a crowd, or making it."""

import contextlib
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

from crowdmpc.agents.calibration.calibrators import CALIBRATORS
from crowdmpc.agents.calibration.fitting import calibrate, subject_of, window_steps
from crowdmpc.agents.calibration.probe import own_fingerprint
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.calibration.trips import trip_of
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.common.files import cache_folder
from crowdmpc.common.storage import StoredFileError
from crowdmpc.conformal import Calibrator
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors import Predictor


def fitting_calibration(
    predictor: Predictor,
    scenario: Scenario,
    method: Calibrator,
    window: float,
    trip: bool,
    offered: Calibration | None,
) -> Calibration:
    """The offered, a shipped or a cached one if it fits in every respect; else a new one."""
    span = trip_of(scenario) if trip else None
    subject = subject_of(predictor, scenario, method, window_steps(scenario, window), span)
    if offered is not None:
        if not (changed := _differences(offered.belongs_to, subject)):
            return offered
        warnings.warn(
            f"recalibrating: the given calibration is for another {changed}", stacklevel=2
        )

    # A user's code can change without our seeing it, so only what names itself is cached.
    is_ours = own_fingerprint(predictor) and type(method) in CALIBRATORS.values()
    folder = cache_folder("calibrations") if is_ours else None
    digest = hashlib.sha256(json.dumps(subject, sort_keys=True).encode()).hexdigest()[:24]
    cached: list[Path] = [folder / f"{digest}.safetensors"] if folder else []
    shipped = (
        sorted(PRETRAINED.glob(f"*.{subject['calibrator']['name']}.safetensors")) if is_ours else []
    )
    for path in shipped + cached:
        with contextlib.suppress(StoredFileError, OSError):
            if (found := Calibration.load(path)).belongs_to == subject:
                return found

    made = calibrate(predictor, scenario, calibrator=method, window=window, trip=trip)
    for path in cached:
        with contextlib.suppress(OSError):
            made.save(path)
    return made


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    return " and ".join(name for name in wanted | stored if stored.get(name) != wanted.get(name))
