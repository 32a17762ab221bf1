"""Refusing a number that can't be a size."""

import math
from numbers import Real


def checked_size(name: str, value: float) -> float:
    """A length, a speed, a time or a weight, which is finite and not negative."""
    if not (isinstance(value, Real) and 0 <= value < math.inf):
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return float(value)
