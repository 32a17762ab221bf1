"""The timers that the speed benchmarks share. Run those on an otherwise idle machine."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """Return `function` in a wrapper that appends the duration of each call to `seconds`."""

    def wrapper(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - began)
        return result

    return wrapper


def milliseconds(seconds: list[float], percentile: float = 50) -> float:
    """Return a percentile of the durations, by default their median, in milliseconds."""
    return 1e3 * float(np.percentile(seconds, percentile))
