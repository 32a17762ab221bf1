"""The rows of a table: ETH/UCY four-column text, ETH obsmat, PeTrack, and CSV with a header."""

import csv

from crowdmpc.envs.recordings.cells import Cells, as_number, is_number, note_skipped, quoted
from crowdmpc.envs.recordings.decoding import Line, Text
from crowdmpc.envs.recordings.layout import COMMENT, Layout, find_layout, split
from crowdmpc.envs.recordings.recording import RecordingError
from crowdmpc.envs.recordings.statements import StatedUnit, read_statements
from crowdmpc.envs.recordings.units import unit_divisors, units_in_row


def parse_table(text: Text, notes: list[str]) -> Cells:
    """Split a table into cells, and read the rates and units that its comments state.

    Args:
        text: the decoded file.
        notes: gains a note for everything that is skipped, ignored or converted.

    Raises:
        RecordingError: the table is broken or ambiguous.
    """
    layout = find_layout(text.lines)
    headings: list[Line] = []  # the header, and the row of units under it
    units: list[StatedUnit] = []
    if layout.header:
        headings.append(layout.header)
        below = next((line for line in text.lines if line.number > layout.header.number), None)
        if below and (in_row := units_in_row(below, layout)) is not None:
            headings.append(below)
            units += in_row
    preamble = [line for line in text.lines[: layout.start] if line not in headings]
    body = [line for line in text.lines[layout.start :] if line not in headings]
    heading_texts = {line.text for line in headings}
    repeats = [line.number for line in body if line.text in heading_texts]
    body = [line for line in body if line.text not in heading_texts]
    comments = {line.number: line for line in body if _is_comment(line, layout)}

    remarks = [*preamble, *comments.values()]
    statements = read_statements(remarks)
    if layout.header and not any(column.unit for column in layout.columns):
        units += read_statements([layout.header]).units  # as in "# frame id x y, in cm"
    for line in preamble:
        if line.number not in statements.understood:
            kind = "comment" if COMMENT.match(line.text) else "title"
            notes.append(f"skipped the {kind} in line {line.number}: {quoted(line.text)}")
    note_skipped(notes, "comment", sorted(comments.keys() - statements.understood))
    note_skipped(notes, "repeated header", repeats)

    numbered = [(line.number, _row(line, layout)) for line in body if line.number not in comments]
    if not numbered:
        raise RecordingError("the file has a header but no rows")
    lines, rows = [number for number, _ in numbered], [row for _, row in numbered]
    if layout.header is None:
        _check_fixed_order(layout, lines, rows)
    if lines[-1] == text.unfinished_line and layout.columns[-1].role:
        _check_last_cell(lines[-1], [row[-1] for row in rows], notes)

    roles = _used_roles(layout, rows, notes)
    return Cells(
        format=layout.format,
        delimiter=layout.delimiter,
        columns=tuple(role or "ignored" for role in roles),
        lines=lines,
        text={role: [row[index] for row in rows] for index, role in enumerate(roles) if role},
        per_unit=unit_divisors(layout, roles, [*units, *statements.units], notes),
        rates=statements.rates,
    )


def _is_comment(line: Line, layout: Layout) -> bool:
    """A row may begin with a comment's mark too: the id `#12`, or a spreadsheet's `#N/A`."""
    mark = COMMENT.match(line.text)
    if not mark:
        return False
    try:
        first, *others = _row(line, layout)
    except RecordingError:
        return True
    commented_out = mark[0][-1].isspace() or (
        layout.columns[0].role != "id" and is_number(first.lstrip("#%/"))
    )
    return commented_out or sum(map(is_number, others)) < 2


def _row(line: Line, layout: Layout) -> list[str]:
    """Exactly one cell for each column."""
    width = len(layout.columns)
    try:
        cells = split(line.text, layout.delimiter)
    except csv.Error as error:
        raise RecordingError(f"line {line.number}: {error}") from None
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) == width:
        return cells
    if layout.delimiter == "tab" and len(words := split(line.text, "spaces")) == width:
        return words  # lined up by hand, with more tabs or with spaces
    if len(cells) < width:
        absent = quoted(layout.columns[len(cells)].name)
        cause = f"the line is cut off or a value is missing (nothing under {absent})"
    elif layout.delimiter == "comma":
        cause = "with decimal commas, separate the columns by semicolons"
    else:
        cause = "a value is split or two lines are joined"
    raise RecordingError(
        f"line {line.number}: expected {width} values but found {len(cells)} in "
        f"{quoted(line.text.strip())}; {cause}"
    )


def _used_roles(layout: Layout, rows: list[list[str]], notes: list[str]) -> list[str | None]:
    roles = [column.role for column in layout.columns]
    if "frame" in roles and "time" in roles:
        index = roles.index("time")
        if not any(is_number(row[index]) for row in rows):
            roles[index] = None  # dates or times of day; the frames are enough
    for index, (column, role) in enumerate(zip(layout.columns, roles, strict=True)):
        if role is None:
            notes.append(f"ignored column {index + 1} ({quoted(column.name)})")
    return roles


def _check_fixed_order(layout: Layout, lines: list[int], rows: list[list[str]]) -> None:
    """Without a header the columns' order is taken on trust, so look for signs of another one."""
    advice = "add a header that names frame (or time), id, x and y"
    for line, row in zip(lines, rows, strict=True):
        if as_number(row[1]) % 1 > 0:
            raise RecordingError(
                f"line {line}: the second column should be the id, but {quoted(row[1])} is no "
                f"whole number; if the columns are in another order, {advice}"
            )
        if layout.format == "obsmat" and as_number(row[3]) != 0:
            raise RecordingError(
                f"line {line}: the fourth of obsmat's eight columns is the height, 0, but here it "
                f"is {quoted(row[3])}; if this is not obsmat, {advice}"
            )


def _check_last_cell(line: int, column: list[str], notes: list[str]) -> None:
    """A file that is cut inside its last number still parses, but may show too few decimals."""
    *others, last = (len(cell.replace(",", ".").partition(".")[2]) for cell in column)
    if len(others) >= 10 and min(others) == max(others) > last:
        raise RecordingError(
            f"line {line}: the file seems cut off inside {quoted(column[-1])}, which has fewer "
            "decimals than every value above it; if it is whole, end the line"
        )
    notes.append(f"line {line} has no line ending; check that the file is not cut off")
