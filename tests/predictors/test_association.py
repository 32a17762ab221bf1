import numpy as np
import pytest

from crowdmpc.predictors import ConstantVelocity
from crowdmpc.predictors.association import AssociatingPredictor, Associator
from support import SIMULATED, make

STARTS, STRIDES = np.array([[0, 0], [3, 0.7], [1, -4]]), np.array([[0.3, 0], [-0.3, 0], [0, 0.2]])
WALKS = STARTS + np.arange(8)[:, None, None] * STRIDES
SEEN = np.ones((8, 3), bool)


def strides_of(positions, visible=SEEN):
    predictor = AssociatingPredictor(ConstantVelocity(), 0.25)
    ahead = predictor.predict(positions[None], visible[None], 2, np.zeros(1, int)).positions[0]
    return ahead[1] - ahead[0]


@pytest.mark.parametrize("row", range(1, 8))
def test_a_swap_is_undone_wherever_it_lies(row):
    swapped = WALKS.copy()
    swapped[row:] = WALKS[row:, [1, 0, 2]]
    associator = Associator(0.25)
    for count in range(8):
        for _ in range(2):  # Asking again changes nothing.
            mended = associator.update(count, swapped[: count + 1], SEEN[: count + 1])
    np.testing.assert_array_equal(mended.positions, WALKS)
    assert (mended.slots.tolist(), mended.starts.any()) == ([1, 0, 2], False)
    np.testing.assert_allclose(strides_of(swapped), STRIDES[[1, 0, 2]], atol=1e-12)


def test_a_swap_is_undone_though_one_of_the_two_is_missed():
    swapped, visible = WALKS.copy(), SEEN.copy()
    swapped[-1, 0], visible[-1, 1] = WALKS[-1, 1], False
    np.testing.assert_allclose(strides_of(swapped, visible)[0], STRIDES[1], atol=1e-12)


@pytest.mark.parametrize(("row", "stride"), [(7, 0.0), (6, 0.2)])
def test_a_lone_jump_is_no_sprint(row, stride):
    jumped = WALKS.copy()
    jumped[row:, 2, 0] += 1.0
    np.testing.assert_allclose(strides_of(jumped)[2], [0, stride], atol=1e-12)


def test_a_cyclist_keeps_its_speed():
    cyclist = WALKS.copy()
    cyclist[:, 2, 1] = -4 - 2.0 * np.arange(8)
    np.testing.assert_allclose(strides_of(cyclist)[2], [0, -2])


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("name", [*SIMULATED, "Replay-v0"])
def test_sound_tracks_are_left_alone(name, noise):
    env = make(name, sensor_noise=noise, end_on_collision=False)
    for seed in range(5):
        seen, associator = env.reset(seed=seed)[0], Associator(env.unwrapped.scenario.dt)
        for step in range(19):
            mended = associator.update(step, seen["pedestrians"], seen["visible"] > 0)
            np.testing.assert_array_equal(mended.positions, seen["pedestrians"])
            assert not mended.starts.any()
            seen = env.step(np.zeros(2))[0]
