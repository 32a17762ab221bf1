"""TrajNet++ ndjson: a `track` line for each observation, and `scene` lines that group them."""

import json
import re
from typing import Any

from crowdmpc.envs.recordings.cells import Cells, as_number, note_skipped, quoted
from crowdmpc.envs.recordings.decoding import Line
from crowdmpc.envs.recordings.layout import COMMENT, MAX_PREAMBLE
from crowdmpc.envs.recordings.recording import RecordingError

_KEYS = {"frame": "f", "id": "p", "x": "x", "y": "y"}
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*("|$)')


def is_trajnet(lines: list[Line]) -> bool:
    return any(_JSON_START.match(line.text) for line in lines[:MAX_PREAMBLE])


def parse_trajnet(lines: list[Line], notes: list[str]) -> Cells:
    text: dict[str, list[str]] = {role: [] for role in _KEYS}
    tracks: list[int] = []
    scenes: list[int] = []
    remarks: list[int] = []
    ignored_keys: set[str] = set()
    fps = None
    for line in lines:
        is_title = not (tracks or scenes or "{" in line.text or "}" in line.text)
        if is_title or COMMENT.match(line.text):
            remarks.append(line.number)
            continue
        try:
            kind, fields, other_keys = _entry(line.text)
            if kind == "scene":
                scenes.append(line.number)
                fps = _scene_rate(fields, fps)
            else:
                tracks.append(line.number)
                for role, cell in _track_cells(fields).items():
                    text[role].append(cell)
                other_keys |= fields.keys() - _KEYS.values()
        except RecordingError as error:
            raise RecordingError(f"line {line.number}: {error}") from None
        ignored_keys |= other_keys
    if not tracks:
        raise RecordingError('the file has no "track" lines')

    note_skipped(notes, "title or comment line", remarks)
    note_skipped(notes, "scene line", scenes)
    if ignored_keys:
        notes.append(f"ignored the keys {quoted(', '.join(sorted(ignored_keys)))}")
    dt = None if fps is None else float(f"{1 / fps:.15g}")
    return Cells("trajnet", None, tuple(_KEYS), tracks, text, dt=dt)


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
    for role, key in _KEYS.items():
        if track.get(key) is None:
            raise RecordingError(f'{role} is missing (the track has no value for "{key}")')
        if not isinstance(track[key], str):
            raise RecordingError(f'{role} ("{key}") is neither a number nor text')
    return {role: track[key].strip() for role, key in _KEYS.items()}


def _scene_rate(scene: dict[str, Any], earlier: float | None) -> float | None:
    """Frame steps a second, on which all scenes that state it must agree."""
    if scene.get("fps") is None:
        return earlier
    fps = as_number(scene["fps"]) if isinstance(scene["fps"], str) else 0
    if not fps > 0:
        raise RecordingError('"fps" must be a positive number')
    if earlier not in (None, fps):
        raise RecordingError(f'"fps" is {fps:g} here but {earlier:g} in an earlier scene')
    return fps
