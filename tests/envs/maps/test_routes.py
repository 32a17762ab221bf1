import numpy as np
import pytest
import shapely
from scipy.sparse.csgraph import dijkstra

from crowdmpc.envs import FloorMap
from crowdmpc.envs.maps.areas import main_area
from crowdmpc.envs.maps.plans import office, rectangle
from crowdmpc.envs.maps.routes import points_along, route_length, shortest_route


def test_routes_touch_nothing_and_are_as_short_as_a_visibility_graphs():
    floor, radius = office(), 0.25
    outline = shapely.multilinestrings(floor.segments.reshape(-1, 2, 2))
    grown = outline.buffer(radius, quad_segs=2)
    ends = np.random.default_rng(0).uniform((0, 0), (30, 18), (30, 2))
    ends = ends[floor.clearance(ends) >= radius][:16]
    corners = np.unique(shapely.get_coordinates(grown), axis=0)
    points = np.vstack([ends, corners[floor.clearance(corners) > 0]])
    first, second = np.triu_indices(len(points), 1)
    lines = shapely.linestrings(np.stack([points[first], points[second]], axis=1))
    shapely.prepare(solid := grown.buffer(-1e-6))
    graph = np.zeros((len(points), len(points)))
    graph[first, second] = shapely.length(lines) * ~shapely.intersects(solid, lines)
    shortest = dijkstra(graph, directed=False, indices=range(len(ends)))

    ratios = []
    for start, goal in [(i, (i + 1) % len(ends)) for i in range(len(ends))]:
        route = shortest_route(floor, ends[start], ends[goal], radius)
        np.testing.assert_array_equal(route[[0, -1]], ends[[start, goal]])
        assert shapely.LineString(route).distance(outline) >= radius - 1e-9
        ratios.append(route_length(route) / shortest[start, goal])
    assert 1 - 1e-9 <= min(ratios) <= max(ratios) < 1.015
    assert np.mean(ratios) < 1.005


@pytest.mark.parametrize(("door", "fits"), [(0.49, False), (0.62, True)])
def test_a_door_must_be_wider_than_the_disc(door, fits):
    walls = [[(3, 0), (3, 2)], [(3, 2 + door), (3, 4)]]
    floor = FloorMap.from_polygons(walls, room=rectangle(0, 0, 6, 4))
    assert (shortest_route(floor, (1, 1), (5, 1), 0.25) is not None) == fits


def test_ends_that_are_blocked_tight_or_far_outside_an_open_map():
    box = FloorMap.from_polygons([rectangle(-1, -1, 1, 1)])
    assert shortest_route(box, (0, 0), (5, 0), 0.25) is None
    assert shortest_route(box, (5, 0), (1.2, 0), 0.25) is None
    assert route_length(shortest_route(box, (-1.25, 0), (1.25, 0), 0.25)) == pytest.approx(
        4 + np.pi / 4, rel=0.03
    )
    assert route_length(shortest_route(box, (-20, 0), (20, 0), 0.25)) == pytest.approx(40.08, 1e-3)
    assert shortest_route(None, (0, 0), (3, 4), 0.25).tolist() == [[0, 0], [3, 4]]


def test_points_along_a_route_stop_at_its_end():
    route = np.array([(0.0, 0.0), (2, 0), (2, 1)])
    assert points_along(route, np.array([1, 2.5, 9])).tolist() == [[1, 0], [2, 0.5], [2, 1]]


@pytest.mark.parametrize("limit", [12.0, np.inf])
def test_sweeping_rows_gives_the_costs_of_dijkstras_algorithm(limit):
    random = np.random.default_rng(0)
    specks = FloorMap.from_occupancy(random.random((90, 130)) < 0.01, 0.1)
    for area in (main_area(office(), 0.33), main_area(specks, 0.15)):
        grid, beyond = area.grid, area.grid.cost_of(limit) + 1
        for source in random.choice(area.cells, 10):
            expected = np.minimum(grid.flood(area.mask, source)[0], beyond)
            np.testing.assert_array_equal(grid.lengths(area.mask, source, limit), expected)
