"""The shape of a table: its delimiter, its header or fixed columns, and where the rows begin."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

from crowdmpc.envs.recordings.cells import is_number, quoted
from crowdmpc.envs.recordings.columns import (
    NO_UNIT,
    PER_METRE,
    PER_SECOND,
    Column,
    check_header,
    column_named,
    missing_roles,
)
from crowdmpc.envs.recordings.decoding import Line
from crowdmpc.envs.recordings.recording import RecordingError

# If two fit a file equally well the earlier wins, since commas and spaces also occur in cells.
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "spaces": " "}
FIXED_COLUMNS = {
    "eth": ("frame", "id", "x", "y"),
    "obsmat": ("frame", "id", "x", "z", "y", "vx", "vz", "vy"),
}
MAX_PREAMBLE = 200  # lines in which the header or the first row is looked for
SAMPLE = 20  # rows that decide the delimiter and the number of columns

COMMENT = re.compile(r"\s*(#+|%+|//)\s*")
_LABEL = re.compile(r"\w+:\s*")  # as in "# columns: frame id x y"
_SMALL_WORDS = {"and", "are", "by", "each", "for", "is", "of", "per", "the", "with"}
# A quoted cell, or a word with its unit: "x (m)" and "x[in cm]" are one word each.
_WORD = re.compile(r'"([^"]*)"|((?:\S*[(\[]in \w+[)\]]|\S+)(?:\s+[(\[](?:in )?\w+[)\]])?)')
_TRANSPOSED = "transposed; save it with a column each for frame (or time), id, x and y"


class Layout(NamedTuple):
    """The shape of a table.

    Attributes:
        format: "csv" if it has a header, else a key of `FIXED_COLUMNS`.
        delimiter: a key of `DELIMITERS`.
        columns: in the file's order.
        header: the line that names them, if there is one.
        start: the index of the first line after the title and the header.
    """

    format: str
    delimiter: str
    columns: list[Column]
    header: Line | None
    start: int


def find_layout(lines: list[Line]) -> Layout:
    """Find a table's delimiter, columns and first row among a file's lines.

    Raises:
        RecordingError: the columns can't be told, or the table is transposed.
    """
    top = lines[:MAX_PREAMBLE]
    headers = [index for index, line in enumerate(top) if not missing_roles(_names(line)[1])]
    first_row = next((index for index, line in enumerate(top) if _looks_like_row(line)), None)
    if plain := [index for index in headers if not _is_prose(lines, index)]:
        # A title may list the columns too; the header is the one next to the rows.
        return _under_header(lines, next(index for index in plain if index + 1 not in plain))
    _refuse_names_down_the_side(top)
    if first_row is None and headers and headers[-1] == len(lines) - 1:
        raise RecordingError("the file has a header but no rows")
    if first_row is None:
        raise RecordingError(
            f"line {top[0].number}: expected a header that names frame (or time), id, x and y, "
            f"or rows of these four, but found {quoted(top[0].text)}"
        )
    delimiter, width = _delimiter_and_width(lines[first_row : first_row + SAMPLE])
    for index in reversed(headers):
        if index < first_row and (columns := _listed_columns(lines[index], width)):
            check_header(lines[index].number, columns)
            return Layout("csv", delimiter, columns, lines[index], first_row)
    for index in headers:
        columns = [column for column in _names(lines[index])[1] if column.name]
        only_names = all(column.role for column in columns[:4]) and not _is_sentence(columns)
        if index < first_row and only_names:
            raise RecordingError(
                f"line {lines[index].number}: the header names {len(columns)} columns, but the "
                f"rows have {width}; name them all"
            )
    return _without_header(lines, first_row, delimiter, width)


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line. Raises `csv.Error` if its quotes don't match."""
    if delimiter == "spaces":
        return [(in_quotes or word).strip() for in_quotes, word in _WORD.findall(text)]
    mark = DELIMITERS[delimiter]
    if '"' in text:
        cells = next(csv.reader([text.rstrip(" ")], delimiter=mark, skipinitialspace=True))
        if any(cell.endswith("\n") for cell in next(csv.reader([text + "\n"], delimiter=mark))):
            raise csv.Error("a quote is not closed (a cell can't span lines)")
    else:
        cells = text.split(mark)
    return [cell.strip() for cell in cells]


def _refuse_names_down_the_side(lines: list[Line]) -> None:
    for delimiter in DELIMITERS:
        rows = {line.number: _cells(line.text, delimiter) for line in lines}
        names = {number: column_named(row[0]) for number, row in rows.items() if row[1:] and row[0]}
        if not missing_roles(list(names.values())):
            first = min(number for number, column in names.items() if column.role)
            raise RecordingError(
                f"line {first}: the names run down the first column, so the table is {_TRANSPOSED}"
            )


def _under_header(lines: list[Line], index: int) -> Layout:
    header = lines[index]
    delimiter, columns = _names(header)
    while not columns[-1].name:
        columns.pop()
    check_header(header.number, columns)
    for line in lines[:index]:
        if not COMMENT.match(line.text) and _count_numbers(_cells(line.text, delimiter)) >= 3:
            raise RecordingError(
                f"line {line.number}: a row of numbers above the header in line {header.number}; "
                "move it, or start it with # if it is a title"
            )
    return Layout("csv", delimiter, columns, header, index + 1)


def _is_prose(lines: list[Line], index: int) -> bool:
    """Whether a line that mentions all the columns is a comment or a sentence."""
    delimiter, columns = _names(lines[index])
    if COMMENT.match(lines[index].text) or _is_sentence(columns):
        return True
    if delimiter != "spaces" or all(column.role for column in columns):
        return False
    below = [split(line.text, delimiter) for line in lines[index + 1 : index + SAMPLE]]
    return not any(len(row) == len(columns) and _count_numbers(row) >= 3 for row in below)


def _listed_columns(line: Line, width: int) -> list[Column]:
    """The columns that prose lists, as in NumPy's `# frame id x y`; none if it only talks."""
    columns = [column for column in _names(line)[1] if column.name]  # tabs may be doubled
    known = [index for index, column in enumerate(columns) if column.role]
    from_first_to_last = columns[known[0] : known[-1] + 1]
    if len(from_first_to_last) == len(known) == width:
        return from_first_to_last
    return columns if len(columns) == width and not _is_sentence(columns) else []


def _is_sentence(columns: list[Column]) -> bool:
    """Told by words such as "of", since a sentence may have one word per column by chance."""
    return any(column.name.lower() in _SMALL_WORDS for column in columns)


def _without_header(lines: list[Line], first_row: int, delimiter: str, width: int) -> Layout:
    # If the line above the rows looks like a header with unknown names, refuse it. Skipping it as
    # a title would impose the fixed order on columns that may have another.
    above = [line for line in lines[:first_row] if not COMMENT.match(line.text)]
    if len(above) > 1 and set(_cells(above[-1].text, delimiter)) <= {
        *PER_METRE,
        *PER_SECOND,
        *NO_UNIT,
    }:
        above.pop()  # a row of units, which would be under the header
    for line in above[-1:]:
        columns = [column_named(name) for name in _cells(line.text, delimiter)]
        fills_the_row = sum(bool(column.name) for column in columns) == width
        known = sum(column.role is not None for column in columns)
        if (fills_the_row and (known or delimiter != "spaces")) or (
            known >= 2 and len(columns) <= width
        ):
            check_header(line.number, columns)
    for format, names in FIXED_COLUMNS.items():
        if len(names) == width:
            return Layout(format, delimiter, [*map(column_named, names)], None, first_row)
    if (height := len(lines) - first_row) in (4, 8) and width > 8:
        raise RecordingError(
            f"line {lines[first_row].number}: with {height} rows of {width} values the table "
            f"seems {_TRANSPOSED}"
        )
    raise RecordingError(
        f"line {lines[first_row].number}: {width} columns and no header; expected 4 (frame, id, "
        "x, y) or 8 (obsmat), or a header that names frame (or time), id, x and y"
    )


def _names(line: Line) -> tuple[str, list[Column]]:
    """The line as a header, split in the way that makes the most sense of it."""
    text = line.text
    if comment := COMMENT.match(text):
        text = text[comment.end() :]
        text = text[label.end() :] if (label := _LABEL.match(text)) else text
    readings = [(name, [*map(column_named, _cells(text, name))]) for name in DELIMITERS]
    return min(readings, key=lambda reading: len(missing_roles(reading[1])))


def _delimiter_and_width(sample: list[Line]) -> tuple[str, int]:
    """Decided by the majority of the rows, so that an error names the odd row, even the first."""
    texts = [line.text for line in sample if not COMMENT.match(line.text)]
    delimiter = max(
        DELIMITERS, key=lambda name: sum(_count_numbers(_cells(text, name)) for text in texts)
    )
    widths = [sum(map(bool, _cells(text, delimiter))) for text in texts]
    return delimiter, max(widths, key=lambda width: (widths.count(width), width in (4, 8)))


def _looks_like_row(line: Line) -> bool:
    """True of damaged rows too, so that a broken first row is reported, not taken for a title."""
    if COMMENT.match(line.text):
        return False
    for delimiter in DELIMITERS:
        cells = [cell for cell in _cells(line.text, delimiter) if cell]
        numbers = _count_numbers(cells) + sum(cell.lower() in ("nan", "na") for cell in cells)
        words = len(cells) - numbers
        if numbers >= 3 and (delimiter != "spaces" or words <= 1):
            return True
        if numbers and is_number(cells[0]) and (numbers >= words or delimiter != "spaces"):
            return True
    return False


def _cells(text: str, delimiter: str) -> list[str]:
    """`split` for a line that may be prose, where quotes need not match."""
    try:
        return split(text, delimiter)
    except csv.Error:
        return split(text.replace('"', ""), delimiter)


def _count_numbers(cells: Iterable[str]) -> int:
    return sum(map(is_number, cells))
