"""TrajNet++ ndjson: a `track` line for each observation, and `scene` lines that group them."""

import json
import re
from typing import Any

from crowdmpc.envs.recordings.cells import Cells, Rate, as_number, note_skipped, quoted
from crowdmpc.envs.recordings.decoding import Line
from crowdmpc.envs.recordings.layout import COMMENT, MAX_PREAMBLE
from crowdmpc.envs.recordings.recording import RecordingError

# TrajNet++ needs a whole "f". Where a frame is not whole, a track keeps it under this key.
EXACT_FRAME = "exact_f"
_KEYS = {"frame": "f", "id": "p", "x": "x", "y": "y"}
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*("|$)')


def is_trajnet(lines: list[Line]) -> bool:
    """Whether one of the file's first lines begins a JSON object."""
    return any(_JSON_START.match(line.text) for line in lines[:MAX_PREAMBLE])


def parse_trajnet(lines: list[Line], notes: list[str]) -> Cells:
    """Collect the cells of the `track` lines, and the `fps` that any line gives.

    Args:
        lines: the decoded file.
        notes: gains a note for the lines that are skipped and the keys that are ignored.

    Raises:
        RecordingError: a line is no track or scene, a value is missing, or two `fps` differ.
    """
    text: dict[str, list[str]] = {role: [] for role in _KEYS}
    tracks: list[int] = []
    scenes: list[int] = []
    remarks: list[int] = []
    ignored_keys: set[str] = set()
    fps, fps_line = None, 0
    for line in lines:
        is_title = not (tracks or scenes or "{" in line.text or "}" in line.text)
        if is_title or COMMENT.match(line.text):
            remarks.append(line.number)
            continue
        try:
            kind, fields, other_keys = _entry(line.text)
            if fields.get("fps") is not None:
                fps, fps_line = _checked_fps(fields["fps"], fps), line.number
            if kind == "scene":
                scenes.append(line.number)
            else:
                tracks.append(line.number)
                for role, cell in _track_cells(fields).items():
                    text[role].append(cell)
                other_keys |= fields.keys() - {*_KEYS.values(), EXACT_FRAME, "fps"}
        except RecordingError as error:
            raise RecordingError(f"line {line.number}: {error}") from None
        ignored_keys |= other_keys
    if not tracks:
        raise RecordingError('the file has no "track" lines')

    note_skipped(notes, "title or comment line", remarks)
    note_skipped(notes, "scene line", scenes)
    if ignored_keys:
        notes.append(f"ignored the keys {quoted(', '.join(sorted(ignored_keys)))}")
    # In TrajNet++, "fps" counts a pedestrian's observations, however far apart their frames are.
    rates = [] if fps is None else [Rate(float(f"{1 / fps:.15g}"), "steps", fps_line)]
    return Cells("trajnet", None, tuple(_KEYS), tracks, text, rates=rates)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {key.strip().lower(): value for key, value in pairs}
    if len(fields) < len(pairs):
        raise RecordingError("a key is given twice")
    return fields


# Numbers stay text, to go through the same checks as the cells of a table.
_DECODER = json.JSONDecoder(
    parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_without_repeats
)


def _entry(text: str) -> tuple[str, dict[str, Any], set[str]]:
    """The line's kind, its fields, and any keys beside them."""
    try:
        entry = _DECODER.decode(text.strip())
    except json.JSONDecodeError as error:
        raise RecordingError(
            f"the line is cut off or is not one JSON object ({error.msg}: column {error.colno})"
        ) from None
    except RecursionError:
        raise RecordingError("the JSON is nested too deeply") from None
    kinds = entry.keys() & {"track", "scene"} if isinstance(entry, dict) else set()
    if len(kinds) != 1 or not isinstance(fields := entry[kind := min(kinds)], dict):
        raise RecordingError(
            f'expected {{"track": {{...}}}} or {{"scene": {{...}}}}, but found {quoted(text)}'
        )
    return kind, fields, entry.keys() - kinds


def _track_cells(track: dict[str, Any]) -> dict[str, str]:
    if track.get("prediction_number") is not None:
        raise RecordingError('a track with a "prediction_number" is a forecast, not an observation')
    keys = {**_KEYS, "frame": EXACT_FRAME} if EXACT_FRAME in track else _KEYS
    for role, key in keys.items():
        if track.get(key) is None:
            raise RecordingError(f'{role} is missing (the track has no value for "{key}")')
        if not isinstance(track[key], str):
            raise RecordingError(f'{role} ("{key}") is neither a number nor text')
    return {role: track[key].strip() for role, key in keys.items()}


def _checked_fps(value: object, earlier: float | None) -> float:
    """Frame steps a second, on which all lines that state it must agree."""
    fps = as_number(value) if isinstance(value, str) else 0
    if not fps > 0:
        raise RecordingError('"fps" must be a positive number')
    if earlier not in (None, fps):
        raise RecordingError(f'"fps" is {fps:g} here but {earlier:g} in an earlier line')
    return fps
