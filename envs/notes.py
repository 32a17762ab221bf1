"""Passing on what the reader of a map or a recording noted, to whoever uses the file."""

import warnings
from collections.abc import Iterable


class ReadingWarning(UserWarning):
    """A reader skipped, ignored, converted or assumed something in a map or a recording."""


def warn_of_notes(file: str, notes: Iterable[str]) -> None:
    """Issue a `ReadingWarning` for each note."""
    for note in notes:
        # Always from this line, so that Python shows it once however often the file is used.
        warnings.warn(f"{file}: {note}", ReadingWarning, stacklevel=1)
