"""Vectors of the plane."""

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray

ComplexArray = NDArray[np.complex128]


def length(vectors: FloatArray, norm: float) -> FloatArray:
    """Of vectors (..., 2), in the 2-norm or the ∞-norm."""
    x, y = vectors[..., 0], vectors[..., 1]
    return np.asarray(np.hypot(x, y) if norm == 2 else np.maximum(np.abs(x), np.abs(y)))


def as_complex(points: FloatArray) -> ComplexArray:
    return np.ascontiguousarray(points, np.float64).view(np.complex128)[..., 0]
