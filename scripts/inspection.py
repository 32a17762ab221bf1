"""What `crowdmpc data inspect` prints for a recording or a ROS map."""

import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from crowdmpc.envs import FloorMap, MapError, Recording, make_scenario, read_map, read_recording
from crowdmpc.envs.maps.areas import main_area, usable_area
from crowdmpc.envs.maps.ros import IMAGE_SUFFIXES, MAP_SUFFIXES
from crowdmpc.envs.recordings.reading import notes_on
from crowdmpc.envs.recordings.timeline import LEAST_OWN_TIME, SHARED_PEOPLE, SPLITS, Timeline

Facts = list[tuple[str, str]]  # A label and a text for each printed line.

_BRISK_WALK = 2.0  # In m/s. A faster median is worth a note, even where the reader doesn't warn.
_REPLAY_DT = 0.25  # The control period of Replay-v0, in seconds.


def inspection_of(file: Path, dt: float | None, as_json: bool, plot: Path | None) -> str:
    """Read a recording or a map, and return the text that says how it was understood.

    Args:
        file: A recording, or a ROS map's YAML file.
        dt: The seconds of a recording's frame step, if the user stated them.
        as_json: Return JSON in place of aligned lines.
        plot: If given, the tracks or the map are drawn into this file, as a PNG.
    """
    is_map = file.suffix.lower() in (*MAP_SUFFIXES, *IMAGE_SUFFIXES)
    if is_map and dt is not None:
        raise ValueError("--dt is for a recording, not for a map")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are printed as notes.
        content = read_map(file) if is_map else read_recording(file, dt)

    if isinstance(content, FloorMap):
        summary = _map_summary(content)
        facts = _map_facts(summary)
    else:
        summary = _recording_summary(content)
        facts = _recording_facts(summary)
    if plot is not None:
        from crowdmpc.scripts.inspection_plots import save_plot  # Matplotlib is slow to load.

        save_plot(content, file.name, _robot_clearance(), plot)
    if as_json:
        return json.dumps(summary, indent=2)
    facts += [("note", note) for note in summary["notes"]]
    return "\n".join(f"{label:<14}{text}" for label, text in facts)


# Recordings


def _recording_summary(recording: Recording) -> dict[str, Any]:
    """Return the facts of a recording that was read from a file, in metres and seconds."""
    source = recording.source
    positions = recording.positions
    assert source is not None
    speeds = np.linalg.norm(recording.velocities(), axis=1)
    speed = None if np.isnan(speeds).all() else float(np.nanmedian(speeds))
    notes = notes_on(recording)
    if speed and speed > _BRISK_WALK and not any("too fast for walkers" in note for note in notes):
        notes.append("these people are too fast for walkers; check --dt, and that x, y are metres")
    notes += _notes_on_splits(recording)
    return {
        "file": source.path,
        "format": source.format,
        "encoding": source.encoding,
        "delimiter": source.delimiter,
        "columns": source.columns,
        "rows": len(positions),
        "pedestrians": len(np.unique(recording.ids)),
        "most_at_once": int(np.unique(recording.frames, return_counts=True)[1].max()),
        "frame_range": recording.frames[[0, -1]].tolist(),
        "frame_step": recording.frame_step,
        "dt": recording.dt,
        "duration": float(np.ptp(recording.times)),
        "mean_position": positions.mean(axis=0).tolist(),
        "x_range": [positions[:, 0].min(), positions[:, 0].max()],
        "y_range": [positions[:, 1].min(), positions[:, 1].max()],
        "median_speed": speed,
        "assumptions": list(recording.assumptions),
        "notes": notes,
    }


def _notes_on_splits(recording: Recording) -> list[str]:
    """Return a note if a replay would refuse the recording, or its splits would share people."""
    if np.ptp(recording.times) < LEAST_OWN_TIME:
        return []  # It is too short to calibrate on in any case.
    try:
        timeline = Timeline.of(recording, _REPLAY_DT)
    except ValueError as too_large:
        return [f"a replay would be refused: {too_large}"]
    return [SHARED_PEOPLE] if any(map(timeline.shares_people, SPLITS)) else []


def _recording_facts(summary: dict[str, Any]) -> Facts:
    speed = summary["median_speed"]
    form = filter(None, (summary[key] for key in ("format", "encoding", "delimiter")))
    return [
        ("file", summary["file"]),
        ("format", ", ".join(form)),
        ("columns", ", ".join(summary["columns"])),
        ("rows", f"{summary['rows']:,}"),
        ("pedestrians", "{pedestrians:,}, at most {most_at_once:,} at once".format(**summary)),
        ("frames", "{:.15g} to {:.15g}".format(*summary["frame_range"])),
        ("frame step", "{frame_step:g} ({dt:g} s)".format(**summary)),
        ("duration", f"{summary['duration']:,.1f} s"),
        ("x", "{:.2f} to {:.2f} m".format(*summary["x_range"])),
        ("y", "{:.2f} to {:.2f} m".format(*summary["y_range"])),
        ("mean x, y", "{:.3f}, {:.3f} m".format(*summary["mean_position"])),
        ("median speed", "unknown" if speed is None else f"{speed:.2f} m/s"),
        *(("assumed", sentence) for sentence in summary["assumptions"]),
    ]


# Maps


def _map_summary(floor: FloorMap) -> dict[str, Any]:
    """Return the facts of a map from `read_map`, in metres, and what `Map-v0` would make of it."""
    assert floor.source is not None
    source = asdict(floor.source)
    area = main_area(floor, _robot_clearance())
    notes = list(floor.notes)
    try:
        usable_area(floor, _robot_clearance(), "robot")
    except MapError as refusal:
        notes.append(f"Map-v0 would refuse it: {refusal}")
    left, bottom, right, top = floor.bounds
    return {
        "file": source.pop("path"),
        "format": "ROS map",
        **source,
        "free_area": floor.source.free * floor.source.resolution**2,
        "x_range": [left, right],
        "y_range": [bottom, top],
        "segments": len(floor.segments),
        "trip_area": len(area.cells) * area.grid.cell**2,
        "longest_route": area.longest_route,
        "digest": floor.digest(),
        "notes": notes,
    }


def _map_facts(summary: dict[str, Any]) -> Facts:
    width, height = summary["pixels"]
    return [
        ("file", summary["file"]),
        ("format", "{format}, {mode}".format(**summary)),
        ("image", f"{summary['image']}, {width:,} x {height:,} pixels"),
        ("resolution", f"{summary['resolution']:g} m a pixel"),
        ("origin", "{:.15g}, {:.15g} m, yaw {:g} rad".format(*summary["origin"])),
        ("pixels", "{free:,} free, {occupied:,} occupied, {unknown:,} unknown".format(**summary)),
        ("free space", "{free_area:,.1f} m2, bounded by {segments:,} segments".format(**summary)),
        ("x", "{:.2f} to {:.2f} m".format(*summary["x_range"])),
        ("y", "{:.2f} to {:.2f} m".format(*summary["y_range"])),
        ("trips", "in {trip_area:,.1f} m2, up to {longest_route:,.1f} m long".format(**summary)),
    ]


def _robot_clearance() -> float:
    """Return the radius of the disc for which `Map-v0`'s trips must exist."""
    scenario = make_scenario("Map-v0")
    return scenario.robot_radius + scenario.obstacle_margin
