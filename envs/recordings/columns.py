"""What the names in a header mean."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from crowdmpc.envs.recordings.cells import quoted
from crowdmpc.envs.recordings.recording import RecordingError

# Matched against a name in lower case without spaces and punctuation.
_NAMES = {
    "frame": r"f|fr|frames?|frame(id|no|nr|num|number|idx|index)|step",
    "time": r"t|time|timestamp|seconds",
    "id": r"p?id|p|(ped|pedestrian|pers|person|agent|track|object|human)(id|no|nr|number)?",
    "x": r"(pos|position|p|world)?x|x(pos|position|coord|coordinate)",
    "y": r"(pos|position|p|world)?y|y(pos|position|coord|coordinate)",
}
PER_METRE = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 100),
    **dict.fromkeys(["mm", "millimetre", "millimetres", "millimeter", "millimeters"], 1000),
}
PER_SECOND = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], 1000),
}
UNITS = {"x": PER_METRE, "y": PER_METRE, "time": PER_SECOND}
NO_UNIT = ("", "-", "–", "#")
# Recognised only so that they are refused, and not taken for metres.
FOREIGN_LENGTHS = ("px", "pixel", "pixels", "ft", "feet", "inch", "inches", "dm", "km")

# "x (cm)" and "x[in cm]" with any unit; "x/cm" and "x_cm" with a known one.
_UNIT_SUFFIX = re.compile(
    r"[(\[](?:in )?([^()\[\]]*)[)\]]$"
    rf"|[\s_/]({'|'.join([*PER_METRE, *PER_SECOND, 'px'])})$"
)


class Column(NamedTuple):
    """A column of a table.

    Attributes:
        name: as the header spells it.
        role: "frame", "time", "id", "x" or "y"; None for a column that is not used.
        unit: the unit in its name, if there is one.
    """

    name: str
    role: str | None
    unit: str | None = None


def column_named(name: str) -> Column:
    """Tell a column's role and unit from its name.

    Example:
        >>> column_named("Pos X (cm)")
        Column(name='Pos X (cm)', role='x', unit='cm')
    """
    stem, unit = unicodedata.normalize("NFKC", name).lower(), None
    if suffix := _UNIT_SUFFIX.search(stem):
        stem, unit = stem[: suffix.start()], (suffix[1] or suffix[2] or "").strip()
    stem = re.sub(r"[\W_]", "", stem)
    role = next((role for role, names in _NAMES.items() if re.fullmatch(names, stem)), None)
    return Column(name, role, unit)


def missing_roles(columns: Sequence[Column]) -> list[str]:
    """The roles that a recording needs and none of these columns has."""
    roles = {column.role for column in columns}
    clock = [] if roles & {"frame", "time"} else ["frame (or time)"]
    return clock + [role for role in ("id", "x", "y") if role not in roles]


def check_header(line: int, columns: Sequence[Column]) -> None:
    """Raise `RecordingError`, naming the header's `line`, if a role has no column or has two."""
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
