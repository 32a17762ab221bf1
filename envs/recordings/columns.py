"""What the names in a header mean."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from crowdmpc.envs.recordings.cells import quoted
from crowdmpc.envs.recordings.recording import RecordingError

# Matched against a name in lower case without spaces and punctuation.
_NAMES = {
    "frame": r"f|frames?|frame(id|no|nr|num|number|idx|index)|step",
    "time": r"t|time|timestamp|seconds",
    "id": r"p?id|p|(ped|pedestrian|person|agent|track|object|human)(id|no|nr|number)?",
    "x": r"(pos|position|p|world)?x|x(pos|position|coord|coordinate)",
    "y": r"(pos|position|p|world)?y|y(pos|position|coord|coordinate)",
}
_PER_METRE = {"m": 1, "metres": 1, "meters": 1, "cm": 100, "mm": 1000}
_PER_SECOND = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1000}
_UNITS = {"x": _PER_METRE, "y": _PER_METRE, "time": _PER_SECOND}
_UNIT_SUFFIX = re.compile(
    rf"[(\[](?:in )?([^()\[\]]*)[)\]]$|[\s_/]({'|'.join([*_PER_METRE, *_PER_SECOND, 'px'])})$"
)


class Column(NamedTuple):
    name: str
    role: str | None  # None for a column that is not used
    unit: str | None = None


def column_named(name: str) -> Column:
    stem, unit = unicodedata.normalize("NFKC", name).lower(), None
    if suffix := _UNIT_SUFFIX.search(stem):
        stem, unit = stem[: suffix.start()], (suffix[1] or suffix[2] or "").strip()
    stem = re.sub(r"[\W_]", "", stem)
    role = next((role for role, names in _NAMES.items() if re.fullmatch(names, stem)), None)
    return Column(name, role, unit)


def missing_roles(columns: Sequence[Column]) -> list[str]:
    roles = {column.role for column in columns}
    clock = [] if roles & {"frame", "time"} else ["frame (or time)"]
    return clock + [role for role in ("id", "x", "y") if role not in roles]


def check_header(line: int, columns: Sequence[Column]) -> None:
    if missing := missing_roles(columns):
        names = quoted(", ".join(column.name for column in columns))
        raise RecordingError(
            f"line {line}: the header {names} has no column for {', '.join(missing)}; "
            "name the columns frame (or time), id, x and y"
        )
    for role in _NAMES:
        rivals = [quoted(column.name) for column in columns if column.role == role]
        if len(rivals) > 1:
            raise RecordingError(
                f"line {line}: both {rivals[0]} and {rivals[1]} could be the {role} column; "
                "rename one"
            )
    for name, used_as, unit in columns:
        if unit and used_as in _UNITS and unit not in _UNITS[used_as]:
            raise RecordingError(
                f"line {line}: column {quoted(name)} is in an unknown unit; "
                f"use one of {', '.join(_UNITS[used_as])}"
            )


def unit_divisors(columns: Sequence[Column], notes: list[str]) -> dict[str, float]:
    """What to divide a column by to get metres or seconds."""
    divisors: dict[str, float] = {}
    for name, role, unit in columns:
        if unit and role in _UNITS and (divisor := _UNITS[role][unit]) != 1:
            divisors[role] = divisor
            notes.append(f"converted column {quoted(name)} from {unit}")
    return divisors
