"""Drawing a scene from above, into an array or a live window."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crowdmpc.common.names import check_name
from crowdmpc.envs.bodies import places_of
from crowdmpc.envs.simulation.simulator import Simulator

RENDER_MODES = ["human", "rgb_array"]
SIZE = 600  # pixels
_GROUND, _GRID, _SEEN, _UNSEEN = "#ffffff", "#eceff1", "#546e7a", "#cfd8dc"
_ROBOT, _CRASHED, _GOAL = "#1565c0", "#c62828", "#2e7d32"


class Renderer:
    """Loads pygame at the first picture, so that an env without one doesn't pay for it."""

    def __init__(self, mode: str | None) -> None:
        check_name("render_mode", mode, [None, *RENDER_MODES])
        self._mode = mode
        self._window: Any = None
        self._clock: Any = None
        self._views: dict[int, tuple[Any, float]] = {}

    def render(self, simulator: Simulator, scene: int = 0) -> NDArray[np.uint8] | None:
        if self._mode is None:
            return None
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        import pygame

        canvas = pygame.Surface((SIZE, SIZE))
        self._draw(canvas, simulator, scene)
        if self._mode == "rgb_array":
            return np.ascontiguousarray(pygame.surfarray.array3d(canvas).swapaxes(0, 1))
        if self._window is None:
            pygame.display.init()
            pygame.display.set_caption("crowdmpc")
            self._window, self._clock = pygame.display.set_mode((SIZE, SIZE)), pygame.time.Clock()
        self._window.blit(canvas, (0, 0))
        pygame.event.pump()
        self._clock.tick(1 / simulator.scenario.dt)
        pygame.display.flip()
        return None

    def close(self) -> None:
        if self._window is not None:
            import pygame

            pygame.display.quit()
            self._window = self._clock = None

    def __getstate__(self) -> dict[str, Any]:
        # A window can't be copied; the copy opens its own.
        return {**vars(self), "_window": None, "_clock": None}

    def _draw(self, canvas: Any, simulator: Simulator, scene: int) -> None:
        from pygame import draw

        scenario, places = simulator.scenario, places_of(simulator.bodies[scene])
        if simulator.clocks["step"][scene] == 0 or scene not in self._views:
            points = np.concatenate([places, simulator.goals[scene]])
            low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
            self._views[scene] = (low + high) / 2, SIZE / (float(np.max(high - low)) + 4.0)
        centre, scale = self._views[scene]

        def pixel(point: Any) -> tuple[float, float]:
            x, y = (point - centre) * scale
            return SIZE / 2 + x, SIZE / 2 - y

        canvas.fill(_GROUND)
        metres = math.ceil(SIZE / 2 / scale) + 1
        for metre in range(-metres, metres, max(metres // 20, 1)):
            x, y = pixel(np.round(centre) + metre)
            draw.line(canvas, _GRID, (x, 0), (x, SIZE))
            draw.line(canvas, _GRID, (0, y), (SIZE, y))
        for goal in simulator.goals[scene]:
            draw.circle(canvas, _GOAL, pixel(goal), max(scenario.goal_tolerance * scale, 6), 2)
        visible = simulator.visible[scene, 0].astype(bool)
        for point in simulator.positions[scene, 0][visible]:
            draw.circle(canvas, _UNSEEN, pixel(point), 2)
        for index, body in enumerate(simulator.bodies[scene]):
            robot = index - scenario.num_pedestrians
            if np.isnan(places[index, 0]):
                continue
            if robot < 0:
                colour = _SEEN if visible[-1, index] else _UNSEEN
            else:
                colour = _CRASHED if simulator.verdicts["clearance"][scene, robot] < 0 else _ROBOT
            draw.circle(canvas, colour, pixel(places[index]), max(body["radius"] * scale, 2))
            if robot >= 0 and scenario.dynamics.has_heading:
                heading = simulator.states[scene, robot, 2]
                nose = places[index] + body["radius"] * np.array([np.cos(heading), np.sin(heading)])
                draw.line(canvas, _GROUND, pixel(places[index]), pixel(nose), 3)
