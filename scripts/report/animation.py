"""Episodes side by side, drawn with Matplotlib."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from PIL import Image

from crowdmpc.common.files import write_whole
from crowdmpc.scripts.report.scenes import Scene, view_of

COLOURS = {
    "certified": "#2e7d32",
    "safe": "#1565c0",
    "uncertified": "#ef6c00",
    "infeasible": "#c62828",
    "success": "#2e7d32",
    "collision": "#c62828",
    "people": "#546e7a",
    "robot": "#1565c0",
}
LEGEND = (
    "Blue: robot. Grey: pedestrians. Star: goal. Dotted: plan.\n"
    "A coloured dot is one moment of the plan. It keeps out of the sets of its colour."
)


def draw_frame(axes: Axes, scene: Scene, time: int, view: list[float]) -> None:
    """Draw `scene` at step `time`, or at its end if that came sooner, in the square `view`."""
    frames = scene["frames"][: time + 1]
    frame, is_over = frames[-1], len(frames) == len(scene["frames"])
    axes.clear()
    for moment in frame["moments"]:
        tint = moment["colour"]
        style: dict[str, Any] = {"facecolor": (tint, 0.08), "edgecolor": (tint, 0.8)}
        for x, y, wide, high in moment["sets"]:
            box = Rectangle((x - wide, y - high), 2 * wide, 2 * high, **style)
            axes.add_patch(box if scene["boxes"] else Circle((x, y), wide, **style))
        axes.plot(*moment["robot"], "o", color=tint, markersize=7, zorder=5)
    for x, y, radius, is_seen in frame["people"]:
        axes.add_patch(
            Circle((x, y), radius, facecolor=(COLOURS["people"], 0.9 if is_seen else 0.25))
        )
    label = scene["outcome"] if is_over else frame["status"]
    colour = COLOURS.get(label, "black")
    if frame["plan"]:
        axes.plot(*zip(*frame["plan"], strict=True), ".:", color=colour, markersize=4)
    axes.plot(*zip(*(past["robot"] for past in frames), strict=True), color=COLOURS["robot"])
    axes.add_patch(Circle(frame["robot"], scene["robot_radius"], color=COLOURS["robot"], zorder=3))
    axes.plot(*scene["goal"], "*", color="#f9a825", markersize=16, zorder=4)
    x, y, half = view
    axes.set(
        xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal", xticks=[], yticks=[]
    )
    axes.set_title(scene["agent"], loc="left", parse_math=False)
    axes.set_title(f"{label}  {(len(frames) - 1) * scene['dt']:.2f} s", loc="right", color=colour)


def panels(figure: Figure, scenes: list[Scene]) -> Callable[[int], None]:
    """Lay the figure out, and return the function that draws it at a time."""
    figure.set_size_inches(max(4.4 * len(scenes), 6.0), 5.0)
    all_axes, view = figure.subplots(1, len(scenes), squeeze=False)[0], view_of(scenes)
    figure.subplots_adjust(0.01, 0.1, 0.99, 0.93, 0.04)
    has_plans = any(scene["frames"][0]["plan"] for scene in scenes)
    legend = LEGEND if has_plans else LEGEND.partition(" Dotted")[0]
    figure.text(0.5, 0.02, legend, ha="center", fontsize=9, color=COLOURS["people"])

    def draw(time: int) -> None:
        for axes, scene in zip(all_axes, scenes, strict=True):
            draw_frame(axes, scene, time, view)

    return draw


def save_animation(scenes: list[Scene], path: Path) -> None:
    """Write the scenes, side by side, as a GIF."""
    canvas = FigureCanvasAgg(Figure(dpi=90))
    draw, pictures = panels(canvas.figure, scenes), []
    for time in range(_length(scenes)):
        draw(time)
        pixels, size = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
        pictures.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
    durations = [250] * (len(pictures) - 1) + [1500]
    content = io.BytesIO()
    pictures[0].save(
        content, "GIF", save_all=True, append_images=pictures[1:], duration=durations, loop=0
    )
    write_whole(path, content.getvalue())


def show_animation(scenes: list[Scene]) -> None:
    """Play the scenes in a window. Raises ValueError if no window can be opened."""
    from matplotlib import pyplot
    from matplotlib.animation import FuncAnimation

    figure = pyplot.figure()
    if figure.canvas.required_interactive_framework is None:
        raise ValueError("there is no window to show the replay in: give --out FILE.gif")
    draw: Any = panels(figure, scenes)
    _kept_alive = FuncAnimation(figure, draw, _length(scenes), interval=250)
    pyplot.show()


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write `figure` as a PNG, whole or not at all."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=dpi)
    write_whole(path, content.getvalue())


def _length(scenes: list[Scene]) -> int:
    return max(len(scene["frames"]) for scene in scenes)
