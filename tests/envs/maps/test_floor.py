import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
import shapely

from crowdmpc.envs import FloorMap, MapError
from crowdmpc.envs.maps.outlines import pixel_outlines
from crowdmpc.envs.maps.plans import office, rectangle
from crowdmpc.envs.maps.walls import is_obstructed, signed_distances


def stars(seed, count=12):
    """Polygons with sharp corners, many of which overlap."""
    random = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 7, endpoint=False)
    rays = random.uniform(0.2, 2, (count, 7, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    return list(rays + random.uniform(-5, 5, (count, 1, 2)))


@pytest.mark.parametrize("scale", [0.02, 1, 300])
def test_the_shortlists_give_the_bits_of_a_search_of_all_walls(scale):
    random = np.random.default_rng(0)
    ragged = FloorMap.from_occupancy(random.random((60, 90)) < 0.03, 0.1, (-4, -3, 0))
    for floor in (ragged, FloorMap.from_polygons([scale * star for star in stars(0)])):
        corners = floor.segments[:, :2]
        around = random.uniform(2 * corners.min(), 2 * corners.max(), (20_000, 2))
        # On a lattice, many points are equally near to several walls.
        points = np.vstack([around, np.round(around * 20) / 20, corners])
        expected = signed_distances(floor.walls, points).tobytes()
        assert floor.clearance(points).tobytes() == expected  # This makes the lists,
        assert floor.clearance(points).tobytes() == expected  # and this uses them.


@pytest.mark.parametrize("room", [None, rectangle(-5, -4, 5, 6)])
def test_clearance_is_shapelys_distance_with_a_sign(room):
    blocked = shapely.union_all([shapely.Polygon(star) for star in stars(0)])
    if room:
        blocked = blocked.union(shapely.box(-99, -99, 99, 99).difference(shapely.Polygon(room)))
    floor = FloorMap.from_polygons(stars(0), room)
    points = np.random.default_rng(1).uniform(-8, 8, (3000, 2))
    sign = np.where(shapely.contains_xy(blocked, points), -1, 1)
    expected = sign * shapely.distance(blocked.boundary, shapely.points(points))
    np.testing.assert_allclose(floor.clearance(points), expected, atol=1e-12)
    assert floor.is_enclosed == (room is not None)


def test_a_blocked_pixel_is_a_whole_square_even_where_two_meet_at_a_corner():
    random = np.random.default_rng(0)
    is_blocked = random.random((20, 30)) < 0.3
    floor = FloorMap(pixel_outlines(is_blocked), is_enclosed=True)
    rows, columns = np.nonzero(np.pad(is_blocked, 1, constant_values=True))
    squares = shapely.union_all(shapely.box(columns - 1, rows - 1, columns, rows))
    # Points in line with the pixels' edges make the most ties between segments.
    points = np.r_[random.uniform(0, 20, (2000, 2)), random.integers(0, 80, (2000, 2)) / 4]
    expected = shapely.distance(squares, shapely.points(points))
    np.testing.assert_allclose(floor.clearance(points).clip(0), expected, atol=1e-12)
    assert (floor.clearance([(-3, 5), (40, 40)]) < 0).all()


def test_straight_runs_are_one_segment_with_the_blocked_side_on_its_left():
    joined = FloorMap.from_polygons([rectangle(0, 0, 1, 1), rectangle(1, 0, 3, 1)[::-1]])
    assert joined == FloorMap.from_polygons([shapely.box(0, 0, 3, 1)])
    assert joined.bounds == (0, 0, 3, 1)
    assert len(joined.segments) == len(pixel_outlines(np.zeros((5, 9), bool))) == 4
    starts, ends = office().segments[:, :2], office().segments[:, 2:]
    to_the_left = (ends - starts) @ [[0, 1e-4], [-1e-4, 0]]
    assert (office().clearance((starts + ends) / 2 + to_the_left) < 0).all()
    assert (office().clearance((starts + ends) / 2 - to_the_left) > 0).all()


@pytest.mark.parametrize("reach", [0.0, 0.7, 3.0, math.inf])
def test_segments_near_are_exactly_those_within_reach(reach):
    floor = FloorMap.from_polygons(stars(2, count=1) + [star / 4 + 9 for star in stars(3, 20)])
    floor = FloorMap(np.vstack([floor.segments + 20 * i for i in range(4)]), is_enclosed=False)
    lines = shapely.linestrings(floor.segments.reshape(-1, 2, 2))
    assert len(lines) > 256
    for point in np.random.default_rng(0).uniform(6, 12, (10, 2)):
        expected = floor.segments[shapely.distance(lines, shapely.Point(point)) <= reach]
        assert sorted(floor.segments_near(point, reach).tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("radius", [0.0, 0.3])
def test_a_swept_disc_is_obstructed_when_shapely_says_so(radius):
    floor = FloorMap.from_polygons(stars(4))
    paths = np.random.default_rng(0).normal(0, [[4], [1.5]], (1000, 2, 2)).cumsum(axis=1)
    outline = shapely.multilinestrings(floor.segments.reshape(-1, 2, 2))
    expected = shapely.distance(outline, shapely.linestrings(paths)) <= radius
    found = [is_obstructed(floor.walls, complex(*a), complex(*b), radius) for a, b in paths]
    assert found == expected.tolist()
    assert 200 < sum(found) < 800


def test_two_corners_make_a_thin_wall_even_in_utm_coordinates():
    x, y = 465_000.0, 5_247_000.0
    floor = FloorMap.from_polygons([[(x, y), (x, y + 4)]])
    clearance = floor.clearance([(x - 1, y + 2), (x + 1, y + 2), (x, y + 2), (x, y + 7)])
    assert clearance == pytest.approx([0.999, 0.999, -0.001, 3])


def test_a_map_is_immutable_and_survives_copying():
    floor = office()
    for twin in (pickle.loads(pickle.dumps(floor)), copy.deepcopy(floor)):
        assert (twin, hash(twin), twin.is_enclosed) == (floor, hash(floor), True)
        with pytest.raises(ValueError, match="read-only"):
            twin.segments[0] = 0
        with pytest.raises(dataclasses.FrozenInstanceError):
            twin.notes = ()
    assert floor.digest() != FloorMap(floor.segments + 1e-6, True).digest()


def test_a_picture_has_its_top_row_first():
    floor = FloorMap.from_polygons([rectangle(0, 1, 1, 2)], room=rectangle(0, 0, 4, 2))
    assert floor.picture(4).tolist() == [[True, False, False, False], [False] * 4]


@pytest.mark.parametrize(
    ("polygons", "cause"),
    [
        ([], "at least one polygon"),
        (7, "list of polygons"),
        ([(0, 0), (1, 0), (1, 1)], "polygon 0 must be a list of two or more"),
        ([rectangle(0, 0, 1, 1), [(0, 0), (1,)]], "polygon 1 must be a list"),
        ([[(0, 0), (1, math.nan), (1, 1)]], "finite"),
        ([[(0, 0), (1, 1), (2, 2)]], "no area"),
        ([[(1, 1), (1, 1)]], "no area"),
        ([[(0, 0), (1, 1), (1, 0), (0, 1)]], "Self-intersection"),
    ],
)
def test_bad_polygons_name_the_cause(polygons, cause):
    with pytest.raises(MapError, match=cause):
        FloorMap.from_polygons(polygons)


@pytest.mark.parametrize(("points", "cause"), [([[0, 0, 0]], "shape"), ([[0, np.nan]], "finite")])
def test_bad_points_are_refused(points, cause):
    with pytest.raises(ValueError, match=cause):
        office().clearance(points)
