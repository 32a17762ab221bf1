"""What `crowdmpc data inspect --plot` draws for a recording or a ROS map."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from crowdmpc.envs import FloorMap, Recording
from crowdmpc.envs.maps.areas import main_area

_TRACK_COLOURS = 10  # Matplotlib's cycle has so many.
_DPI = 120


def save_plot(content: FloorMap | Recording, title: str, clearance: float, path: Path) -> None:
    """Draw a map or a recording into a PNG file. A trip on the map needs that `clearance`."""
    figure = (
        _map_plot(content, clearance) if isinstance(content, FloorMap) else _recording_plot(content)
    )
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, format="png", dpi=_DPI)


def _recording_plot(recording: Recording) -> Figure:
    """Draw the tracks from above, and how many people are present over time."""
    figure = Figure(figsize=(8, 8), layout="constrained")
    ground, timeline = figure.subplots(2, 1, height_ratios=[4, 1])

    _, walker = np.unique(recording.ids, return_inverse=True)
    # One line for each colour, broken between the tracks, draws any number of them quickly.
    for colour in range(_TRACK_COLOURS):
        rows = np.flatnonzero(walker % _TRACK_COLOURS == colour)
        rows = rows[np.argsort(walker[rows], kind="stable")]
        breaks = np.flatnonzero(np.diff(walker[rows])) + 1
        tracks = np.insert(recording.positions[rows], breaks, np.nan, axis=0)
        ground.plot(*tracks.T, ".-", linewidth=0.6, markersize=1, alpha=0.7)
    ground.set(xlabel="x (m)", ylabel="y (m)")
    ground.set_aspect("equal", adjustable="datalim")

    times, present = np.unique(recording.times, return_counts=True)
    timeline.plot(times, present, ".", markersize=2)
    timeline.set(xlabel="time (s)", ylabel="people", ylim=(0, present.max() + 1))
    return figure


def _map_plot(floor: FloorMap, clearance: float) -> Figure:
    """Draw what is blocked, what is free, and where `Map-v0` draws the robot's trips."""
    colours = {"blocked": "#bcaaa4", "free": "#ffffff", "where Map-v0 draws trips": "#c8e6c9"}
    blocked, free, trips = colours.values()
    left, bottom, right, top = floor.bounds
    margin = 0.03 * max(right - left, top - bottom)
    left, bottom, right, top = left - margin, bottom - margin, right + margin, top + margin

    height = 1.3 + float(np.clip(8 * (top - bottom) / (right - left), 2, 8))
    figure = Figure(figsize=(9, height), layout="constrained")
    axes = figure.subplots()
    picture = floor.picture(1000, (left, bottom, right, top))
    ground = ListedColormap([free, blocked])
    axes.imshow(picture, ground, vmin=0, vmax=1, extent=(left, right, bottom, top))
    area = main_area(floor, clearance)
    half_cell = area.grid.cell * (0.5 + 0.5j)
    low, high = area.grid.first - half_cell, area.grid.centres(area.mask.size - 1) + half_cell
    axes.imshow(
        np.where(area.mask, 1.0, np.nan),
        ListedColormap([trips]),
        origin="lower",
        extent=(low.real, high.real, low.imag, high.imag),
    )
    walls = list(floor.segments.reshape(-1, 2, 2))
    axes.add_collection(LineCollection(walls, colors="#4e342e", linewidths=0.5))
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(left, right), ylim=(bottom, top))
    keys = [Patch(facecolor=fill, edgecolor="grey", label=name) for name, fill in colours.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure
