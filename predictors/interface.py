"""What a predictor is, and how any callable or torch module becomes one."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray

SMALLEST_SCALE = 1e-4  # m; errors are divided by the scale


class Prediction(NamedTuple):
    """Where pedestrians will be.

    Attributes:
        positions: (scenes, steps, N, 2) metres.
        scales: (scenes, steps, N) the error to expect, up to a factor; None if it is unknown.
    """

    positions: FloatArray
    scales: FloatArray | None = None


@runtime_checkable
class Predictor(Protocol):
    """The paper's PREDICT. It must have no memory.

    Two attributes are optional. A `fingerprint` string names it for calibrations, and
    `control_period` gives the seconds of the only step that it works at.
    """

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        """The next `steps` positions of everyone who is visible now; the rest is ignored.

        Args:
            positions: (scenes, history, N, 2) metres, oldest first.
            visible: (scenes, history, N) which positions are real observations.
            steps: how far to predict.
            times: (scenes,) the steps since each episode began.
        """


class FunctionPredictor:
    """`function(positions, visible, steps)` returns positions, or positions and scales.

    A torch module is given tensors, and is run in evaluation mode without gradients.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        torch = sys.modules.get("torch")
        if torch is None or not isinstance(self.function, torch.nn.Module):
            output = self.function(positions.copy(), visible.copy(), steps)
            return Prediction(*output) if isinstance(output, tuple) else Prediction(output)
        like = next(self.function.parameters(), torch.zeros(()))
        with torch.no_grad(), _evaluating(self.function):
            output = self.function(
                torch.tensor(positions).to(like), torch.tensor(visible).to(like.device), steps
            )
        parts = output if isinstance(output, tuple) else (output,)
        return Prediction(*(part.cpu().double().numpy() for part in parts))


@contextlib.contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    was_training = module.training
    module.eval()
    try:
        yield
    finally:
        module.train(was_training)


def as_predictor(source: object) -> Predictor:
    """The object itself if it has `predict`, and otherwise a wrapper around the callable."""
    if isinstance(source, Predictor) and not isinstance(source, type):
        return source
    if callable(source) and not isinstance(source, type):
        return FunctionPredictor(source)
    raise ValueError(f"a predictor must be a name, a callable or have predict(), not {source!r}")


def check_period(predictor: Predictor, dt: float) -> None:
    """Refuse a predictor whose `control_period`, if it has one, is not `dt` seconds."""
    period = getattr(predictor, "control_period", dt)
    if not math.isclose(period, dt):
        raise ValueError(f"the predictor predicts steps of {period} s, not of {dt} s")


def checked_prediction(
    predictor: Predictor, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
) -> Prediction:
    """Predict, and refuse a wrong answer. Positions are NaN for anyone not visible now."""
    shape = (len(positions), steps, positions.shape[2])
    present = visible[:, -1:]
    if not present.any():
        return Prediction(np.full((*shape, 2), np.nan), np.ones(shape))
    means, scales = predictor.predict(positions, visible, steps, times)
    means = _checked("positions", means, (*shape, 2), present[..., None])
    if scales is not None:
        scales = _checked("scales", scales, shape, present)
        if (scales < 0).any():
            raise ValueError("the predictor gave a negative scale")
        scales = np.maximum(scales, SMALLEST_SCALE)
    return Prediction(means, scales)


def _checked(name: str, output: Any, shape: tuple[int, ...], present: BoolArray) -> FloatArray:
    array = np.asarray(output, np.float64)
    if array.shape != shape:
        raise ValueError(f"the predictor must give {name} of shape {shape}, not {array.shape}")
    if not np.isfinite(array).all(where=present):
        raise ValueError(f"the predictor gave {name} that are NaN or infinite")
    return np.where(present, array, np.nan)
