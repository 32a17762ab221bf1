"""What the general predictor reads: a person's own track, and a summary of the people around.

Only differences of positions enter, each turned into the person's own heading, so neither the
place nor the direction of the axes matters. Points of the plane are complex numbers here.
"""

import math
from typing import NamedTuple

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import inlined, kernel, part_of_kernels
from crowdmpc.predictors.layers import Floats

STRIDES = 11  # between the last 12 positions; older ones are not read
PER_STRIDE, SUMMARY, CROWD = 5, 10, 22
INPUTS = PER_STRIDE * STRIDES + SUMMARY + CROWD

SMOOTHING = 0.6  # s over which the base velocity is averaged
CREEP = 0.05  # m/s; below this speed the heading fades, since one who stands has none
SMOOTH = 0.002  # m/s; a change of velocity in one step that counts as none


class Motion(NamedTuple):
    """One row for each of the P people who are in view now. Strides are newest first."""

    slots: IntArray  # (P,)
    position: ComplexArray  # (P,)
    velocities: ComplexArray  # (P, STRIDES); those before the track began equal `base`
    observed: BoolArray  # (P, STRIDES): whether the stride's older end was seen
    spans: IntArray  # (P,): the strides since the first observation
    base: ComplexArray  # (P,): the smoothed velocity
    heading: ComplexArray  # (P,): along `base`, of length one at a walk and zero at rest
    roughness: FloatArray  # (P,): the root mean square change of velocity in a step, m/s


@part_of_kernels
def motion_of(points: ComplexArray, visible: BoolArray, dt: float) -> Motion:
    """From one scene's points and visibility, both (history, N) and oldest first."""
    now = len(points) - 1
    count = 0
    for slot in range(points.shape[1]):
        count += visible[now, slot]
    motion = Motion(
        slots=np.empty(count, np.int64),
        position=np.empty(count, np.complex128),
        velocities=np.empty((count, STRIDES), np.complex128),
        observed=np.zeros((count, STRIDES), np.bool_),
        spans=np.empty(count, np.int64),
        base=np.empty(count, np.complex128),
        heading=np.empty(count, np.complex128),
        roughness=np.empty(count, np.float64),
    )
    row = 0
    for slot in range(points.shape[1]):
        if not visible[now, slot]:
            continue
        velocities, span = motion.velocities[row], 0
        for age in range(1, min(STRIDES, now) + 1):
            if visible[now - age, slot]:
                # A gap is crossed at a constant velocity.
                way = points[now - span, slot] - points[now - age, slot]
                velocities[span:age] = way * (1 / ((age - span) * dt))
                motion.observed[row, age - 1], span = True, age

        total, weights, squares = 0j, 1e-300, 0.0
        for stride in range(span):
            weight = max(1 - stride * dt / (2 * SMOOTHING), 0.0)
            total, weights = total + weight * velocities[stride], weights + weight
            if stride > 0:
                squares += _squared(velocities[stride - 1] - velocities[stride])
        base = total * (1 / weights)
        velocities[span:] = base

        motion.slots[row], motion.position[row], motion.spans[row] = slot, points[now, slot], span
        motion.base[row] = base
        motion.heading[row] = base * (1 / math.sqrt(_squared(base) + CREEP**2))
        motion.roughness[row] = math.sqrt(squares / max(span - 1, 1))
        row += 1
    return motion


@kernel
def inputs_of(motion: Motion, dt: float) -> Floats:
    """The network's inputs (P, INPUTS), each of about unit size."""
    inputs = np.zeros((len(motion.slots), INPUTS), np.float32)
    own = PER_STRIDE * STRIDES
    for row in range(len(inputs)):
        _describe_strides(motion, row, inputs[row, :own])
        _summarise_track(motion, row, dt, inputs[row, own : own + SUMMARY])
        _summarise_crowd(motion, row, inputs[row, own + SUMMARY :])
    return inputs


@inlined
def _describe_strides(motion: Motion, row: int, out: Floats) -> None:
    """Each stride's deviation from the base velocity, and its change from the stride before."""
    turn, velocities = motion.heading[row].conjugate(), motion.velocities[row]
    for stride in range(motion.spans[row]):
        at = _put(
            out, PER_STRIDE * stride, _limited(3 * (velocities[stride] - motion.base[row]) * turn)
        )
        if stride + 1 < motion.spans[row]:
            # The smallest swerves already tell of an encounter, so they are magnified.
            change = (velocities[stride] - velocities[stride + 1]) * turn
            _put(
                out,
                at,
                change * (2 / math.sqrt(_size(change) + 0.01)) * (1 / (1 + 0.2 * _size(change))),
            )
        out[at + 2] = motion.observed[row, stride]


@inlined
def _summarise_track(motion: Motion, row: int, dt: float, out: Floats) -> None:
    velocities, span = motion.velocities[row], motion.spans[row]
    # Noise makes each change of velocity undo the one before, and a real turn doesn't.
    agreement, recent = 0.0, 0.0
    for stride in range(span - 2):
        newer = velocities[stride] - velocities[stride + 1]
        older = velocities[stride + 1] - velocities[stride + 2]
        agreement += (newer * older.conjugate()).real / (span - 2)
    for stride in range(min(span - 1, 3)):
        recent = max(recent, _size(velocities[stride] - velocities[stride + 1]))
    speed, roughness = _size(motion.base[row]), motion.roughness[row]
    out[0] = 1.5 * math.log(dt / 0.25)
    out[1] = 2 * math.log1p(speed) - 1
    out[2] = _magnitude(speed)
    out[3] = _magnitude(roughness)
    out[4] = _magnitude(recent)
    out[5] = _magnitude(_size(velocities[0] - velocities[1]))
    out[6] = _magnitude(_size(velocities[0]))
    out[7] = 2 * agreement / (roughness**2 + SMOOTH**2)
    out[8] = math.log1p(3 * roughness)
    out[9] = 2 / (1 + span)


@inlined
def _summarise_crowd(motion: Motion, row: int, out: Floats) -> None:
    """Weighted sums over the others: who is near, who is on a collision course, who walks along,
    and what the tracks all around are like, which says what to expect of a short one."""
    near = nearest = threat = worst = company = around = tracked = roughness = speed = 0.0
    near_side = near_motion = threat_side = threat_motion = company_motion = company_turn = 0j
    blocked = 0.0
    for other in range(len(motion.slots)):
        if other == row:
            continue
        offset = motion.position[other] - motion.position[row]
        relative = motion.base[other] - motion.base[row]
        closeness = _bell(_squared(offset) / 1.5**2)
        near, nearest = near + closeness, max(nearest, closeness)
        near_side += closeness * offset
        near_motion += closeness * relative

        time = max(-(offset * relative.conjugate()).real, 0.0) / (_squared(relative) + 0.05)
        miss = offset + time * relative
        danger = _bell(_squared(miss) / 1.2**2) * _bell((time / 4) ** 2) * time / (time + 0.2)
        threat, worst = threat + danger, max(worst, danger)
        threat_side += danger * miss
        threat_motion += danger * relative
        blocked += _bell(_squared(offset - motion.base[row]))

        weight = _bell(_squared(offset) / 5**2)
        around += weight
        if motion.spans[other] > 1:
            tracked += weight
            roughness += weight * math.sqrt(motion.roughness[other])
            speed += weight * _size(motion.base[other])
            likeness = _bell(_squared(offset) / 2**2) * _bell(_squared(relative) / 0.7**2)
            company += likeness
            company_motion += likeness * relative
            company_turn += likeness * (motion.velocities[other, 0] - motion.base[other])

    turn = motion.heading[row].conjugate()
    at = _put(out, 0, _limited(4 * near_side * turn))
    at = _put(out, at, _limited(4 * near_motion * turn))
    at = _put(out, at, _limited(6 * threat_side * turn))
    at = _put(out, at, _limited(3 * threat_motion * turn))
    at = _put(out, at, _limited(10 * company_motion * turn * (1 / (company + 0.2))))
    at = _put(out, at, _limited(10 * company_turn * turn * (1 / (company + 0.2))))
    for summed in (near, threat, company, blocked):
        out[at] = math.log1p(4 * summed)
        at += 1
    out[at], out[at + 1], out[at + 2] = 3 * nearest, 3 * worst, math.log1p(around)
    out[at + 3] = tracked / (tracked + 0.05)
    out[at + 4] = _magnitude((roughness / (tracked + 0.01)) ** 2)
    out[at + 5] = math.log1p(2 * speed / (tracked + 0.01))


@inlined
def usual_spread(motion: Motion, row: int) -> float:
    """M/s. The network gives scales as multiples of this, so they grow where it has no data."""
    return 0.15 + 0.1 * _size(motion.base[row]) + 0.2 * float(motion.roughness[row])


@inlined
def _put(out: Floats, at: int, vector: complex) -> int:
    out[at], out[at + 1] = vector.real, vector.imag
    return at + 2


@inlined
def _squared(vector: complex) -> float:
    return vector.real * vector.real + vector.imag * vector.imag


@inlined
def _size(vector: complex) -> float:
    return math.sqrt(_squared(vector))


@inlined
def _limited(vector: complex) -> complex:
    """Short vectors as they are, and none longer than 3."""
    return vector * (1 / math.sqrt(1 + _squared(vector) / 9))


@inlined
def _bell(squared: float) -> float:
    """Falls from 1 to 0 much as exp(-2 × squared) does, and is cheaper."""
    root = 1 / (1 + 0.7 * squared)
    return root * root * root


@inlined
def _magnitude(speed: float) -> float:
    return 0.5 * math.log((speed + SMOOTH) / 0.1)
