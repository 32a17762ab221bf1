"""One report of a tracker, checked: who is where, how large, and since when."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.arrays import FloatArray

Positions = Mapping[Any, ArrayLike] | ArrayLike
PerPerson = Mapping[Any, float] | ArrayLike

OLDEST = 2.0  # s; an older stamp is from another clock, or from a tracker that has stopped


class Report(NamedTuple):
    """What a tracker says in one control period. Without time stamps, the last two are None."""

    ids: list[Hashable]
    points: FloatArray  # (n, 2) metres
    radii: FloatArray  # (n,) metres
    now: float | None  # seconds
    measured_at: FloatArray | None  # (n,) seconds


def checked_report(
    tracked: Positions,
    radius: PerPerson,
    now: float | None,
    measured_at: PerPerson | None,
    period: float | None,
) -> Report:
    """The arguments of `Controller.step`, which explains them, as a report.

    Raises:
        ValueError: one of them is malformed, or the stamps make no sense.
    """
    try:
        points = np.array(
            list(tracked.values()) if isinstance(tracked, Mapping) else tracked, float
        )
    except (TypeError, ValueError) as error:
        raise ValueError("tracked positions must be {id: (x, y)} or an array (N, 2)") from error
    if points.ndim == 0 or (len(points) and points.shape[1:] != (2,)):
        raise ValueError(f"tracked positions must have shape (N, 2), not {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError("tracked positions must be finite; leave out anyone who isn't seen")
    ids: list[Hashable] = list(tracked if isinstance(tracked, Mapping) else range(len(points)))
    radii = _for_each("radius", radius, ids, least=0.0)
    if now is None and measured_at is None:
        return Report(ids, points.reshape(-1, 2), radii, None, None)

    if not (isinstance(now, Real) and math.isfinite(now)):
        raise ValueError(f"now must be a finite number of seconds, as measured_at is, not {now!r}")
    if period is None:
        raise ValueError("time stamps need the control period: Controller(..., period=seconds)")
    stamps = _for_each("measured_at", now if measured_at is None else measured_at, ids)
    # The people may well be measured just after the state. An empty report has a stamp too.
    rounding = 1e-9 + 4 * math.ulp(now)
    for stamp in [measured_at] if isinstance(measured_at, Real) else stamps.tolist():
        if not -period - rounding <= now - stamp <= max(OLDEST, 2 * period) + rounding:
            raise ValueError(
                f"measured_at={stamp} is {abs(now - stamp):.3g} s "
                f"{'after' if stamp > now else 'before'} now={now}: are both in seconds and from "
                "one clock, and is the tracker running?"
            )
    return Report(ids, points.reshape(-1, 2), radii, float(now), stamps)


def _for_each(
    name: str, given: PerPerson, ids: list[Hashable], least: float = -math.inf
) -> FloatArray:
    """(n,) from one number for all, a mapping by id, or an array in the order of the ids."""
    if isinstance(given, Mapping):
        if missing := [each for each in ids if each not in given]:
            raise ValueError(f"{name} has no entry for {missing[0]!r}")
        given = [given[each] for each in ids]
    try:
        values = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number, or one for each person") from error
    if values.shape not in ((), (len(ids),)):
        raise ValueError(
            f"{name} must be a number, or one for each of {len(ids)} people, not {values.shape}"
        )
    if not (np.isfinite(values) & (values >= least)).all():
        bound = " and not negative" if least == 0 else ""
        raise ValueError(f"{name} must be finite{bound}, not {values.tolist()}")
    return np.full(len(ids), values)
