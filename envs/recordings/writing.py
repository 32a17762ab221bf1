"""Writing a `Recording` in any of the formats that are read, with every digit kept."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from crowdmpc.common.files import write_whole
from crowdmpc.envs.recordings.cells import as_number, quoted
from crowdmpc.envs.recordings.recording import DEFAULT_DT, Recording, RecordingError

_SUFFIXES = {
    ".txt": "eth",
    ".obsmat": "obsmat",
    ".ndjson": "trajnet",
    ".jsonl": "trajnet",
    ".csv": "csv",
}


def write_recording(recording: Recording, path: str | Path, format: str | None = None) -> None:
    """Write `eth`, `obsmat`, `trajnet` or `csv`; without `format`, the file's name decides."""
    write_whole(path, _WRITERS[format_for(path, format)](recording))


def format_for(path: str | Path, format: str | None) -> str:
    name = Path(path).name.lower()
    if format is None:
        format = "obsmat" if name.endswith("obsmat.txt") else _SUFFIXES.get(Path(name).suffix)
    if format is None:
        raise RecordingError(
            f"the name {quoted(Path(path).name)} does not tell the format; end it in "
            f"{', '.join(_SUFFIXES)}, or give the format: {', '.join(_WRITERS)}"
        )
    if format not in _WRITERS:
        raise RecordingError(f"unknown format {quoted(format)}; choose from {', '.join(_WRITERS)}")
    return format


def _eth(recording: Recording) -> str:
    return _without_header(recording, "\t", recording.positions.T.tolist())


def _obsmat(recording: Recording) -> str:
    x, y = recording.positions.T.tolist()
    vx, vy = np.nan_to_num(recording.velocities()).T.tolist()
    zeros = [0.0] * len(x)
    return _without_header(recording, " ", [x, zeros, y, vx, zeros, vy])


def _without_header(recording: Recording, delimiter: str, columns: Iterable[list[float]]) -> str:
    for name in map(str, np.unique(recording.ids)):
        if re.search(r"[^\w.:+-]", name) or as_number(name) % 1 > 0:
            raise RecordingError(
                f"the id {quoted(name)} would not be read back from a format without a header; "
                "write csv or trajnet"
            )
    rows = zip(recording.frames.tolist(), recording.ids.tolist(), *columns, strict=True)
    # These formats have no place for the step. Not every tool skips comments, so only if needed.
    comment = "" if recording.dt == DEFAULT_DT else f"# dt = {recording.dt} s\n"
    return comment + "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def _trajnet(recording: Recording) -> str:
    frames, ids = recording.frames.tolist(), recording.ids.tolist()
    last_frames = dict(zip(ids, frames, strict=True))
    first_frames = dict(zip(reversed(ids), reversed(frames), strict=True))
    scenes = [
        {"scene": {"id": n, "p": p, "s": first_frames[p], "e": end, "fps": 1 / recording.dt}}
        for n, (p, end) in enumerate(last_frames.items())
    ]
    tracks = [
        {"track": {"f": frame, "p": p, "x": x, "y": y}}
        for frame, p, (x, y) in zip(frames, ids, recording.positions.tolist(), strict=True)
    ]
    return "".join(json.dumps(entry) + "\n" for entry in [*scenes, *tracks])


def _csv(recording: Recording) -> str:
    columns = [recording.frames, recording.times, recording.ids, *recording.positions.T]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["frame", "time", "id", "x", "y"])
    writer.writerows(zip(*(column.tolist() for column in columns), strict=True))
    return text.getvalue()


_WRITERS: dict[str, Callable[[Recording], str]] = {
    "eth": _eth,
    "obsmat": _obsmat,
    "trajnet": _trajnet,
    "csv": _csv,
}
