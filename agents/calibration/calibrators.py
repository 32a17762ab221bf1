"""Calibrators by name."""

import json
from typing import Any

from crowdmpc.common.names import check_name
from crowdmpc.conformal import (
    AdaptiveCalibrator,
    Calibrator,
    JointCalibrator,
    ScaledCalibrator,
    UnionBoundCalibrator,
)

CALIBRATORS: dict[str, Any] = {
    "joint": JointCalibrator,
    "scaled": ScaledCalibrator,
    "union": UnionBoundCalibrator,
    "adaptive": AdaptiveCalibrator,
}


def find_calibrator(
    calibrator: str | Calibrator, delta: float | None, has_scales: bool
) -> Calibrator:
    """A new calibrator of that name, or the user's own object if its delta agrees."""
    if isinstance(calibrator, str) or not isinstance(calibrator, Calibrator):
        check_name("calibrator", calibrator, CALIBRATORS)
        options = {"scaled": has_scales} if calibrator == "adaptive" else {}
        made: Calibrator = CALIBRATORS[calibrator](0.1 if delta is None else delta, **options)
        return made
    if delta not in (None, calibrator.delta):
        raise ValueError(f"delta={delta} differs from the calibrator's own, {calibrator.delta}")
    return calibrator


def described(method: Calibrator) -> dict[str, Any]:
    """A calibrator's name and settings, as they read from JSON."""
    names = {kind: name for name, kind in CALIBRATORS.items()}
    settings = {k: v for k, v in getattr(method, "__dict__", {}).items() if k != "delta"}
    name = names.get(type(method), f"{type(method).__module__}.{type(method).__qualname__}")
    return dict(json.loads(json.dumps({"name": name, **settings}, default=repr)))
