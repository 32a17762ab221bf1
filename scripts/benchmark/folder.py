"""A benchmark's folder. Rows are appended as they come, so a broken run loses no finished one."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import filelock

from crowdmpc.agents.evaluation.certificate import Claim
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.summary import (
    LATER_MEASURES,
    NEWEST_MEASURES,
    OVER_ALL,
    OVER_SUCCESSES,
)
from crowdmpc.common.files import write_beside, write_whole
from crowdmpc.common.storage import StoredFileError, blaming, check_stamp, stamp
from crowdmpc.scripts.report.charts import PDF_CREATOR
from crowdmpc.scripts.run import Run

RUN = "run.json"
EPISODES = "episodes.jsonl"
FINGERPRINTS = "fingerprints.json"
SUMMARY = "summary.json"
REPORT = "report.html"
CERTIFICATE = "certificate.json"
PICTURE = "sweep.svg"
CSV = "table.csv"
MARKDOWN = "table.md"
LATEX = "table.tex"
_RESULTS = (EPISODES, SUMMARY, REPORT, CERTIFICATE, PICTURE, FINGERPRINTS, CSV, MARKDOWN, LATEX)
# What an error calls the entries of run.json.
_IN_WORDS = {
    "entrants": "agents or options",
    "claim": "risk or confidence",
    "curves": "swept options",
}

_MEASURE = (int, float, type(None))
_ROW_TYPES: dict[str, Any] = {
    **dict.fromkeys(("agent", "outcome", "crowd"), str),
    **dict.fromkeys(("error", "collision_status"), (str, type(None))),
    **dict.fromkeys(("seed", "steps", "solver_errors"), int),
    **dict.fromkeys((*OVER_SUCCESSES, *OVER_ALL, "reward", "interventions"), _MEASURE),
    **dict.fromkeys(("seen_for", "delta", "lost_feasibility"), _MEASURE),
}
# A row of release 1.0 has none of these, and any other has them all.
_LATER_ROW_TYPES: dict[str, Any] = {
    "release": str,
    "collided_with": (str, type(None)),
    **dict.fromkeys((*LATER_MEASURES, "collided_in_motion"), _MEASURE),
}
# A row of an earlier release may lack any of these.
_OPTIONAL_ROW_TYPES: dict[str, Any] = {
    **dict.fromkeys(("overlapped", "safe_throughout"), (bool, type(None))),
    **dict.fromkeys(NEWEST_MEASURES, _MEASURE),
    "collided_id": (int, type(None)),
    "last_reasons": (list, type(None)),
}


class ResultFolder:
    """Reads and writes the run and the rows in the folder at `path`, which need not exist yet."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextlib.contextmanager
    def claimed(self, run: Run) -> Iterator[None]:
        """Lock the folder and store `run` in it. Raises ValueError as `check_free_for` does."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            # The system frees the lock however the process ends.
            lock = filelock.FileLock(self.path / ".lock").acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"another benchmark is writing to {self.path} right now") from None
        with lock:
            self.check_free_for(run)
            self.write(RUN, json.dumps(stamp("benchmark") | run.record(), indent=1))
            yield

    def check_free_for(self, run: Run) -> None:
        """Raise ValueError if the folder holds another run, or files that would be replaced."""
        if not (self.path / RUN).exists():
            if taken := [name for name in _RESULTS if (self.path / name).exists()]:
                raise ValueError(
                    f"{self.path} holds {taken[0]} from something else; choose another --out"
                )
            return
        wanted = run.record()
        stored: dict[str, Any] = {"curves": {}} | self._record()
        with blaming(self.path / RUN, "benchmark"):
            # Older releases left out an empty claim, and a claim's fields at their defaults.
            stored["claim"] = asdict(Claim(**stored["claim"])) if stored.get("claim") else None
            changed = [key for key in wanted if stored.get(key) != wanted[key]]
            if run.curves and stored["curves"]:
                changed = [key for key in changed if not _only_grows(key, stored[key], wanted[key])]
        if changed:
            what = " and ".join(_IN_WORDS.get(key, key) for key in changed)
            raise ValueError(
                f"{self.path} holds a different run (other {what}); choose another --out"
            )

    def run(self) -> Run:
        """Read the run. Raises StoredFileError if it is missing, damaged or of a newer format."""
        record = self._record()
        with blaming(self.path / RUN, "benchmark"):
            return Run.from_record(record)

    def rows(self, run: Run) -> list[Row]:
        """Read the rows, in the order of the run's agents and seeds.

        A last line that a crash cut off doesn't count. Of two rows for one episode, the later does.
        """
        path = self.path / EPISODES
        places = {spec.name: place for place, spec in enumerate(run.agents)}
        rows = {}
        lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
        for number, line in enumerate(lines, 1):
            with blaming(f"line {number} of {path}", "benchmark"):
                row = json.loads(line)
                _check_row(row, run)
                rows[places[row["agent"]], row["seed"]] = row
        return [rows[key] for key in sorted(rows)]

    def write(self, name: str, text: str) -> None:
        """Replace one of the folder's files, in one move."""
        # The bytes of a user's name that the locale couldn't decode are UTF-8, or are escaped.
        text = text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
        write_whole(self.path / name, text)

    def write_chart(self, name: str, pdf: bytes) -> None:
        """Write a chart as NAME.pdf, or beside a file of that name that isn't a chart of ours."""
        path = self.path / f"{name}.pdf"
        if path.exists() and PDF_CREATOR.encode() not in path.read_bytes():
            write_beside(path, pdf)
        else:
            write_whole(path, pdf)

    def tidied_rows(self, run: Run) -> list[Row]:
        """Return `rows`, and store them so: in order, and without what doesn't count."""
        rows = self.rows(run)
        write_whole(self.path / EPISODES, _lines(rows))
        return rows

    def set_aside(self, run: Run, name: str) -> Path:
        """Move the rows of one agent into a new file of their own, and return its path."""
        rows = self.rows(run)
        paths = (self.path / f"replaced-episodes-{number}.jsonl" for number in itertools.count(1))
        path = next(path for path in paths if not path.exists())
        write_whole(path, _lines([row for row in rows if row["agent"] == name]))
        write_whole(self.path / EPISODES, _lines([row for row in rows if row["agent"] != name]))
        return path

    def append(self, row: Row) -> None:
        """Add a row, and return once it is on the disk."""
        with (self.path / EPISODES).open("ab") as file:
            file.write(_lines([row]))
            file.flush()
            os.fsync(file.fileno())

    def _record(self) -> dict[str, Any]:
        path = self.path / RUN
        if not path.is_file():
            raise StoredFileError(f"{self.path} is not a benchmark's folder: it has no {RUN}")
        with blaming(path, "benchmark"):
            record: dict[str, Any] = json.loads(path.read_bytes())
        check_stamp(record, "benchmark", path)
        return record


def _only_grows(key: str, old: Any, new: Any) -> bool:
    """Whether a sweep keeps all its rows if this entry of its record changes.

    A sweep may grow, because only its results show which values make the curves overlap.
    """
    if key == "entrants":
        return all(spec in new for spec in old)
    if key == "files":
        return bool(old.items() <= new.items())
    return key == "curves" or (key == "episodes" and old <= new)


def _check_row(row: Row, run: Run) -> None:
    """Raise an exception if a stored row is damaged, or is not of this run."""
    is_later = not row.keys().isdisjoint(_LATER_ROW_TYPES)
    for key, kinds in (_ROW_TYPES | _LATER_ROW_TYPES if is_later else _ROW_TYPES).items():
        if not isinstance(row[key], kinds):
            raise ValueError(f"{key} can't be {row[key]!r}")
    for key, kinds in _OPTIONAL_ROW_TYPES.items():
        if not isinstance(row.get(key), kinds):
            raise ValueError(f"{key} can't be {row[key]!r}")
    for step, status, reason in row.get("status_changes", ()):
        if not (
            isinstance(step, int) and isinstance(status, str) and isinstance(reason, str | None)
        ):
            raise ValueError("its status_changes are damaged")
    if row["seed"] not in run.seeds:
        raise ValueError(f"seed {row['seed']} is not of this run")
    numbers = [*row["latency_ms"], *row["statuses"].values(), *(x + y for x, y in row["actions"])]
    if not math.isfinite(sum(numbers)) or len(row["actions"]) != row["steps"]:
        raise ValueError("its actions, latencies or statuses are damaged")


def _lines(rows: list[Row]) -> bytes:
    return "".join(json.dumps(row, allow_nan=False) + "\n" for row in rows).encode()
