"""The unit of each column: from its name, from a row of units, or from a comment."""

import re
from collections.abc import Sequence

from crowdmpc.envs.recordings.cells import is_number, quoted
from crowdmpc.envs.recordings.columns import FOREIGN_LENGTHS, NO_UNIT, PER_METRE, PER_SECOND, UNITS
from crowdmpc.envs.recordings.decoding import Line
from crowdmpc.envs.recordings.layout import COMMENT, DELIMITERS, Layout, split
from crowdmpc.envs.recordings.recording import RecordingError
from crowdmpc.envs.recordings.statements import StatedUnit

_BRACKETS = re.compile(r"[(\[](?:in )?|[)\]]")
_LABEL = re.compile(r"^units?: *")


def units_in_row(line: Line, layout: Layout) -> list[StatedUnit] | None:
    """Read the line under the header as a row of units, such as `s,,m,m`.

    Returns:
        The units that it gives for time, x and y; None if it is not such a row.

    Raises:
        RecordingError: it gives the frame column a unit of time.
    """
    roles = [column.role for column in layout.columns]
    mark = COMMENT.match(line.text)
    cells, by_spaces = _unit_cells(line.text[mark.end() if mark else 0 :], layout.delimiter)
    lengths = [cell for cell in cells if cell in PER_METRE or cell in FOREIGN_LENGTHS]
    others = [cell for cell in cells if cell not in lengths and cell not in NO_UNIT]
    unknown = [cell for cell in others if cell not in PER_SECOND]
    if sum(map(is_number, cells)) >= len(lengths) and any(map(is_number, cells)):
        return None  # "1" may stand for no unit, but this is a row of data
    if unknown and (not lengths or (mark and (by_spaces or len(lengths) < 2))):
        return None  # a damaged row, or a comment

    if by_spaces and len(cells) < len(roles):
        # Spaces can't mark an empty cell, so the units are told apart by their kind.
        given = [("time", unit) for unit in others if "/" not in unit]  # not m/s
        given += [(axis, unit) for axis in "xy" for unit in lengths]
        return [StatedUnit(role, unit, line.number) for role, unit in given]
    unit_of = dict(zip(roles, cells, strict=False))
    if unit_of.get("frame") in PER_SECOND:
        raise RecordingError(
            f"line {line.number}: the frame column is in {unit_of['frame']}; name it time"
        )
    return [
        StatedUnit(role, unit_of[role], line.number)
        for role in UNITS
        if unit_of.get(role, "") not in NO_UNIT
    ]


def unit_divisors(
    layout: Layout, roles: Sequence[str | None], stated: Sequence[StatedUnit], notes: list[str]
) -> dict[str, float]:
    """What to divide each column by to get metres or seconds.

    Args:
        layout: the table's columns, whose names may hold units.
        roles: what each column is used for; None if it is ignored.
        stated: the units from comments and from a row of units.
        notes: gains a note for each column that is converted.

    Raises:
        RecordingError: a unit is unknown, two differ for one column, or only one of x and y has
            a unit, and that is not the metre.
    """
    divisors: dict[str, float] = {}
    header_line = layout.header.number if layout.header else 0
    for column, role in zip(layout.columns, roles, strict=True):
        if role not in UNITS:
            continue
        claims = [StatedUnit(role, column.unit, header_line)] if column.unit else []
        claims += [claim for claim in stated if claim.role == role]
        for _, unit, line in claims:
            if unit not in UNITS[role]:
                raise RecordingError(
                    f"line {line}: {role} is in an unknown unit, {quoted(unit)}; convert it to "
                    + ("s or ms" if role == "time" else "m, cm or mm")
                )
            if divisors.setdefault(role, UNITS[role][unit]) != UNITS[role][unit]:
                raise RecordingError(
                    f"line {line}: {role} is in {unit} here but in {claims[0].unit} in line "
                    f"{claims[0].line}; keep one of the two"
                )
        if divisors.get(role, 1) != 1:
            notes.append(f"converted column {quoted(column.name)} from {claims[0].unit}")
    for axis, other in ("xy", "yx"):
        if divisors.get(axis, 1) != 1 and other not in divisors:
            line = next((claim.line for claim in stated if claim.role == axis), header_line)
            raise RecordingError(f"line {line}: {axis} has a unit; give {other} one too")
    return divisors


def _unit_cells(text: str, delimiter: str) -> tuple[list[str], bool]:
    """The line's cells without brackets, and whether only spaces separate them."""
    text = _BRACKETS.sub("", _LABEL.sub("", text.lower())).replace('""', "-").replace('"', "")
    # A comment may be typed with spaces, whatever separates the rows' cells.
    by_spaces = delimiter == "spaces" or DELIMITERS[delimiter] not in text
    return split(text, "spaces" if by_spaces else delimiter), by_spaces
