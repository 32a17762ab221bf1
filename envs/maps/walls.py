"""Wall segments in a bounding-box tree, and exact distances and collisions with them.

A tree is one array of `WALL` nodes in depth-first order. A search needs no stack: it goes on to the
next node to enter a box, and jumps `size` nodes to skip it. Trees laid end to end are searched as
one. Every segment has the blocked side on its left.
"""

import math

import numpy as np

from crowdmpc.common.arrays import FloatArray
from crowdmpc.common.geometry import (
    as_complex,
    cross,
    segments_cross,
    squared,
    squared_to_segment,
    unit,
)
from crowdmpc.common.jit import also_in_kernels, kernel
from crowdmpc.envs.bodies import Record, Records

WALL = np.dtype(
    [
        ("low", np.complex128),  # the lower left corner of the box round the node's segments
        ("high", np.complex128),  # its upper right corner
        ("size", np.int64),  # nodes in this subtree; 1 for a leaf, which alone has the fields below
        ("start", np.complex128),
        ("end", np.complex128),
        ("before", np.complex128),  # the direction of the segment that leads to `start`
        ("after", np.complex128),  # the direction of the segment that leaves `end`
    ],
    align=True,
)
NODES_OF_A_RECTANGLE = 5  # its box and its four sides

_TIE = 1e-9  # Squared distances that differ by less than this share count as equal.
_ABOVE_ZERO = 1e-300  # It lets a search enter a box when the nearest distance is exactly 0.
_CENTRE_WEIGHT = 1e-6  # of the distance to a box's centre, which only breaks ties between boxes
_PATH_SLACK = 1e-9  # m; rounding must not make a path of no width miss a box that it touches


def wall_tree(segments: FloatArray) -> Records:
    """Build the tree of `segments` (S, 4). Each level halves them along their longer extent."""
    tree = np.zeros(max(2 * len(segments) - 1, 0), WALL)
    if not len(segments):
        return tree
    leaves = _leaves(segments)
    lows = np.minimum(segments[:, :2], segments[:, 2:])
    highs = np.maximum(segments[:, :2], segments[:, 2:])
    centres = (lows + highs) / 2

    # Each turn of the loop builds a whole level of the tree.
    nodes = np.array([0])  # the level's places in the tree
    counts = np.array([len(segments)])  # how many segments each of those nodes has
    members = np.arange(len(segments))  # those segments, node after node
    while len(nodes):
        firsts = counts.cumsum() - counts
        is_leaf = counts == 1
        tree[nodes[is_leaf]] = leaves[members[firsts[is_leaf]]]
        tree["low"][nodes] = as_complex(np.minimum.reduceat(lows[members], firsts))
        tree["high"][nodes] = as_complex(np.maximum.reduceat(highs[members], firsts))
        tree["size"][nodes] = 2 * counts - 1

        # Sort each node's segments along its longer extent, and give each child one half.
        points = centres[members]
        owners = np.repeat(np.arange(len(nodes)), counts)
        extents = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
        order = np.lexsort((centres[members, extents.argmax(axis=1)[owners]], owners))
        members = members[order][~is_leaf[owners]]
        nodes, counts = nodes[~is_leaf], counts[~is_leaf]
        halves = counts // 2
        nodes = np.column_stack([nodes + 1, nodes + 2 * halves]).ravel()
        counts = np.column_stack([halves, counts - halves]).ravel()
    return tree


def _leaves(segments: FloatArray) -> Records:
    """Return each segment with its neighbours' directions. At a loose end the wall turns back."""
    leaves = np.zeros(len(segments), WALL)
    starts, ends = as_complex(segments[:, :2]), as_complex(segments[:, 2:])
    directions = (ends - starts) / np.abs(ends - starts)
    leaves["start"], leaves["end"] = starts, ends
    for field, own, theirs in (("before", starts, ends), ("after", ends, starts)):
        order = np.argsort(theirs, kind="stable")
        found = order[np.searchsorted(theirs[order], own).clip(max=len(order) - 1)]
        leaves[field] = np.where(theirs[found] == own, directions[found], -directions)
    return leaves


@also_in_kernels
def write_rectangle(nodes: Records, low: complex, high: complex) -> None:
    """Make the first five `nodes` the tree of a blocked rectangle with these corners."""
    nodes[0].low, nodes[0].high = low, high
    nodes[0].size = NODES_OF_A_RECTANGLE
    corners = (low, complex(high.real, low.imag), high, complex(low.real, high.imag))
    for side in range(4):
        leaf = nodes[1 + side]
        start, end = corners[side], corners[(side + 1) % 4]
        leaf.low, leaf.high = (start, end) if side < 2 else (end, start)
        leaf.start, leaf.end = start, end
        leaf.size = 1
        leaf.before = unit(end - start) * -1j  # a quarter turn clockwise
        leaf.after = unit(end - start) * 1j


@also_in_kernels
def write_nothing(nodes: Records) -> None:
    """Make every search skip all of `nodes`."""
    if len(nodes):
        nodes[0].low, nodes[0].high = complex(math.inf, math.inf), complex(-math.inf, -math.inf)
        nodes[0].size = len(nodes)


@also_in_kernels
def squared_to_box(node: Record, point: complex) -> float:
    """Return the squared distance from `point` to a node's box, which is 0 inside the box."""
    dx = max(max(node.low.real - point.real, point.real - node.high.real), 0.0)
    dy = max(max(node.low.imag - point.imag, point.imag - node.high.imag), 0.0)
    return float(dx * dx + dy * dy)


@kernel
def signed_distance(walls: Records, point: complex) -> float:
    """Return the metres from `point` to the nearest segment, negated if the point is blocked."""
    nearest = _squared_to_some_near_wall(walls, point)
    side = 0.0
    index = 0
    while index < len(walls):
        node = walls[index]
        if not squared_to_box(node, point) < nearest * (1.0 + _TIE) + _ABOVE_ZERO:
            index += node.size
            continue
        index += 1
        if node.size == 1:
            nearest, side = nearest_with(node, point, nearest, side)
    return signed_root(nearest, side)


@also_in_kernels
def nearest_with(leaf: Record, point: complex, nearest: float, side: float) -> tuple[float, float]:
    """Take one more segment into a search for the nearest, and return the new `nearest` and `side`.

    Args:
        leaf: The segment.
        point: The place that is measured.
        nearest: The least squared distance so far.
        side: How far the point lies to the left of that segment's line.
    """
    distance = squared_to_segment(point, leaf.start, leaf.end)
    if distance <= nearest * (1.0 + _TIE):
        # Segments that meet in the nearest corner tie. Of those, the one that faces the point most
        # squarely tells which side it is on.
        offset = cross(unit(leaf.end - leaf.start), point - leaf.start)
        if distance < nearest * (1.0 - _TIE) or abs(offset) > abs(side):
            side = offset
        nearest = min(nearest, distance)
    return nearest, side


@also_in_kernels
def signed_root(nearest: float, side: float) -> float:
    """Return the signed distance that a finished search of `nearest_with` has found."""
    return -math.sqrt(nearest) if side > 0.0 else math.sqrt(nearest)


@also_in_kernels
def _squared_to_some_near_wall(walls: Records, point: complex) -> float:
    """Descend into the nearest box at each level. The result lets a full search skip most boxes."""
    index, end = 0, len(walls)
    while True:
        chosen = -1
        least = math.inf
        while index < end:
            node = walls[index]
            # Between boxes that both hold the point, the one with the nearer centre wins.
            distance = squared_to_box(node, point)
            distance += _CENTRE_WEIGHT * squared(node.low + node.high - point - point)
            if distance < least:
                chosen = index
                least = distance
            index += node.size
        if chosen < 0:
            return math.inf
        if walls[chosen].size == 1:
            return squared_to_segment(point, walls[chosen].start, walls[chosen].end)
        index, end = chosen + 1, chosen + walls[chosen].size


@kernel
def is_obstructed(walls: Records, start: complex, end: complex, radius: float) -> bool:
    """Return whether a disc that moves straight from `start` to `end` meets a segment.

    With a `radius` of 0, this is whether a wall blocks the line of sight.
    """
    along = end - start
    left, right = min(start.real, end.real) - radius, max(start.real, end.real) + radius
    bottom, top = min(start.imag, end.imag) - radius, max(start.imag, end.imag) + radius
    width = (2.0 * radius + _PATH_SLACK) * math.sqrt(squared(along))
    index = 0
    while index < len(walls):
        node = walls[index]
        low, high = node.low, node.high
        if low.real > right or high.real < left or low.imag > top or high.imag < bottom:
            index += node.size
            continue
        # A long, slanted path also misses the boxes that lie wholly to one side of it.
        spread = abs(along.real) * (high - low).imag + abs(along.imag) * (high - low).real
        if abs(cross(along, (low - start) + (high - start))) > spread + width:
            index += node.size
            continue
        index += 1
        if node.size == 1:
            gap = min(
                squared_to_segment(start, node.start, node.end),
                squared_to_segment(end, node.start, node.end),
                squared_to_segment(node.start, start, end),
                squared_to_segment(node.end, start, end),
            )
            if gap < radius * radius or segments_cross(start, end, node.start, node.end):
                return True
    return False


@kernel
def signed_distances(walls: Records, points: FloatArray) -> FloatArray:
    """Return the `signed_distance` of each of `points` (n, 2)."""
    distances = np.empty(len(points))
    for index in range(len(points)):
        distances[index] = signed_distance(walls, complex(points[index, 0], points[index, 1]))
    return distances


@kernel
def segments_within(walls: Records, point: complex, reach: float) -> FloatArray:
    """Return the segments (s, 4) that come within `reach` of `point`."""
    found: list[float] = []
    index = 0
    while index < len(walls):
        node = walls[index]
        if squared_to_box(node, point) > reach * reach:
            index += node.size
            continue
        index += 1
        if node.size == 1 and squared_to_segment(point, node.start, node.end) <= reach * reach:
            found.extend((node.start.real, node.start.imag, node.end.real, node.end.imag))
    return np.array(found).reshape(-1, 4)
