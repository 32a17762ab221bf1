"""Geometry of points and segments, for kernels. A point or a vector is a complex number x + iy."""

import math

from crowdmpc.common.jit import also_in_kernels


@also_in_kernels
def dot(first: complex, second: complex) -> float:
    """The inner product."""
    return first.real * second.real + first.imag * second.imag


@also_in_kernels
def cross(first: complex, second: complex) -> float:
    """The cross product: positive if `second` points to the left of `first`."""
    return first.real * second.imag - first.imag * second.real


@also_in_kernels
def squared(vector: complex) -> float:
    """The squared length."""
    return vector.real * vector.real + vector.imag * vector.imag


@also_in_kernels
def scaled(vector: complex, factor: float) -> complex:
    """`vector` times a real number, at half the cost of a complex product."""
    return complex(vector.real * factor, vector.imag * factor)


@also_in_kernels
def unit(vector: complex) -> complex:
    """The direction of `vector`, with length 1. That of the zero vector is along x."""
    length = math.sqrt(squared(vector))
    return scaled(vector, 1.0 / length) if length > 0.0 else 1.0 + 0.0j


@also_in_kernels
def squared_to_segment(point: complex, start: complex, end: complex) -> float:
    """The squared distance from `point` to the segment from `start` to `end`."""
    along, offset = end - start, point - start
    progress = dot(offset, along)
    if progress <= 0.0:
        return squared(offset)
    if progress >= squared(along):
        return squared(point - end)
    return cross(along, offset) ** 2 / squared(along)


@also_in_kernels
def segments_cross(start: complex, end: complex, other_start: complex, other_end: complex) -> bool:
    """Whether two segments that aren't parallel share a point."""
    along, other = end - start, other_end - other_start
    return (
        cross(along, other_start - start) * cross(along, other_end - start) <= 0.0
        and cross(other, start - other_start) * cross(other, end - other_start) <= 0.0
        and cross(along, other) != 0.0
    )
