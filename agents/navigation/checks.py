"""Checks of what callers hand to navigation."""

import math

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import FloatArray


def checked_array(name: str, values: ArrayLike, shape: tuple[int, ...]) -> FloatArray:
    """A finite copy of `values`. A `shape` that starts with -1 has any number of rows."""
    try:
        array = np.array(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only") from error
    if shape[:1] == (-1,) and (array.shape[1:] == shape[1:] or array.shape == (0,)):
        array = array.reshape(shape)
    elif array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}".replace("-1", "k"))
    if not all(map(math.isfinite, array.ravel().tolist())):  # For so few, quicker than NumPy.
        raise ValueError(f"{name} must be finite")
    return array
