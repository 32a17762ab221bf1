"""What `crowdmpc data inspect` prints and draws for a ROS map."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from crowdmpc.envs import FloorMap, MapError, make_scenario
from crowdmpc.envs.maps.areas import main_area, usable_area


def summarise(floor: FloorMap) -> dict[str, Any]:
    """The facts of a map from `read_map`, in metres, and what `Map-v0` would make of it."""
    assert floor.source is not None
    source, area, notes = asdict(floor.source), main_area(floor, _robots_room()), list(floor.notes)
    try:
        usable_area(floor, _robots_room(), "robot")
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


def facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """A label and a text for each line of the printout."""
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
        *(("note", note) for note in summary["notes"]),
    ]


def plot(floor: FloorMap, title: str, path: Path) -> None:
    """Draw what is blocked, what is free, and where `Map-v0` draws the robot's trips."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    from crowdmpc.scripts.report.animation import save_figure

    colours = {"blocked": "#bcaaa4", "free": "#ffffff", "where Map-v0 draws trips": "#c8e6c9"}
    blocked, free, trips = colours.values()
    left, bottom, right, top = floor.bounds
    margin = 0.03 * max(right - left, top - bottom)
    left, bottom, right, top = left - margin, bottom - margin, right + margin, top + margin

    height = 1.3 + float(np.clip(8 * (top - bottom) / (right - left), 2, 8))
    figure = Figure(figsize=(9, height), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.subplots()
    picture = floor.picture(1000, (left, bottom, right, top))
    ground = ListedColormap([free, blocked])
    axes.imshow(picture, ground, vmin=0, vmax=1, extent=(left, right, bottom, top))
    area = main_area(floor, _robots_room())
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
    save_figure(figure, path, dpi=120)


def _robots_room() -> float:
    """The radius of the disc for which `Map-v0`'s trips must exist."""
    scenario = make_scenario("Map-v0")
    return scenario.robot_radius + scenario.obstacle_margin
