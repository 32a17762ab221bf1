"""The text cells that a format's parser finds, and their meaning as numbers and ids."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.arrays import FloatArray
from crowdmpc.envs.recordings.recording import (
    LARGEST_NUMBER,
    RecordingError,
    canonical_ids,
    id_problem,
    whole_number,
)

# Stricter than float(), which also takes "1_0", "nan" and "infinity".
_NUMBER = re.compile(r"[+\-−]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][+\-−]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}([.,]\d{3})+", re.ASCII)
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_OTHER_MARK = {".": ",", ",": "."}


class Rate(NamedTuple):
    """A rate that a file gives.

    Attributes:
        period: seconds; the inverse of the rate.
        counts: "frames" if the frame number grows by one in a period, "steps" if a pedestrian is
            observed once in a period, and "unclear" for a rate that a sentence only mentions.
        line: where the file gives it.
    """

    period: float
    counts: Literal["frames", "steps", "unclear"]
    line: int

    def step_duration(self, frame_step: float) -> float:
        """The seconds that a step of `frame_step` frames lasts."""
        if self.counts == "frames":
            return float(f"{self.period * frame_step:.15g}")
        return self.period


@dataclass(frozen=True)
class Cells:
    """A file's observations, still as text.

    A role is what a column is used for: "frame", "time", "id", "x" or "y".

    Attributes:
        format: as in `Source`, and so are `delimiter` and `columns`.
        lines: the line number of each row.
        text: each role's cells. There are "id", "x", "y", and "frame" or "time" or both.
        per_unit: what to divide a role's numbers by; 100 for a column in centimetres.
        rates: the frame rates and steps that the file gives.
    """

    format: str
    delimiter: str | None
    columns: tuple[str, ...]
    lines: list[int]
    text: dict[str, list[str]]
    per_unit: dict[str, float] = field(default_factory=dict)
    rates: list[Rate] = field(default_factory=list)

    def numbers(self, role: str) -> FloatArray:
        """A role's column, (rows,), in metres, seconds or frames.

        Raises:
            RecordingError: a cell is missing, ambiguous, too large or not a number.
        """
        cells = self.text[role]
        for row, cell in enumerate(cells):
            if not _NUMBER.fullmatch(cell):
                cause = f"is {quoted(cell)}, not a number" if cell else "is missing"
                raise self.error(row, f"{role} {cause}")
        self._refuse_thousands(role)
        values: FloatArray = np.array([float(_plain(cell)) for cell in cells])
        for row in np.flatnonzero(np.abs(values) > LARGEST_NUMBER).tolist():
            raise self.error(row, f"{role} is {quoted(cells[row])}, beyond ±{LARGEST_NUMBER:g}")
        return values / self.per_unit.get(role, 1)

    def ids(self, notes: list[str]) -> NDArray[Any]:
        """The id column as `canonical_ids`, adding to `notes` if numbers and words are mixed.

        Raises:
            RecordingError: an id is missing or unprintable, or marks a row of totals.
        """
        cells = self.text["id"]
        spellings = list(dict.fromkeys(cells))
        for name in spellings:
            if problem := id_problem(name):
                raise self.error(cells.index(name), problem)
            if _SUMMARY.fullmatch(name):
                cause = f"a row for {quoted(name)} is a summary, not a pedestrian; remove it"
                raise self.error(cells.index(name), cause)
        words = [name for name in spellings if whole_number(_plain(name)) is None]
        if not words:
            self._refuse_thousands("id")
            return canonical_ids([_plain(cell) for cell in cells])
        if len(words) < len(spellings):
            line = self.lines[cells.index(words[0])]
            notes.append(f"line {line}: id {quoted(words[0])} is no whole number, so all are text")
        return canonical_ids(cells)

    def error(self, row: int, cause: str) -> RecordingError:
        """An error to raise, which names the line of this row."""
        return RecordingError(f"line {self.lines[row]}: {cause}")

    def _refuse_thousands(self, role: str) -> None:
        """`1,234` is a fraction, unless the rest of the file suggests that it is 1234."""
        cells = self.text[role]
        for mark, other_mark in _OTHER_MARK.items():
            marked = [cell for cell in cells if mark in cell]
            if not marked or not all(_THOUSANDS.fullmatch(cell) for cell in marked):
                continue
            among_whole_numbers = role in ("frame", "id") and len(marked) < len(cells)
            decimals = [*self.text["x"], *self.text["y"], *cells]
            if among_whole_numbers or (
                any(other_mark in cell for cell in decimals)
                and not all(cell.endswith("000") for cell in marked)
            ):
                raise self.error(
                    cells.index(marked[0]),
                    f"{role} {quoted(marked[0])} is ambiguous: {mark!r} may mark decimals or "
                    "thousands; save the file with one decimal mark and no thousands separator",
                )


def is_number(cell: str) -> bool:
    """Whether the cell spells a number, with a decimal point or a decimal comma."""
    return _NUMBER.fullmatch(cell) is not None


def as_number(cell: str) -> float:
    """The cell's value; NaN if it has none."""
    return float(_plain(cell)) if is_number(cell) else np.nan


def quoted(text: str) -> str:
    """A user's text for a message: short, on one line, and with no control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def note_skipped(notes: list[str], kind: str, lines: Sequence[int]) -> None:
    """Add one note for all the skipped `lines` of a `kind`, such as "comment", if there are any."""
    if lines:
        listed = ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")
        plural = "s" if len(lines) > 1 else ""
        notes.append(f"skipped {len(lines):,} {kind}{plural} (line{plural} {listed})")


def _plain(cell: str) -> str:
    return cell.replace(",", ".").replace("−", "-")
