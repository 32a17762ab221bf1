import math

import numpy as np
import pytest

from crowdmpc.agents import evaluate
from crowdmpc.agents.evaluation.summary import summarize
from crowdmpc.envs import Recording
from support import make

FRAMES = np.arange(400)


def scripted(*legs):
    """Each leg is a number of steps and an action. The last one goes on for ever."""
    actions = [action for steps, action in legs for _ in range(steps)]
    return lambda observation: actions[min(observation["step"][0], len(actions) - 1)]


def row_among(places, agent, **settings):
    """One person, at `places` from the episode's first step on. The trip is 8 m to the north."""
    person = Recording(FRAMES, 0 * FRAMES, np.broadcast_to(places, (400, 2)), dt=0.25)
    trip = {"start": (0, -4), "goal": (0, 4), "time_limit": 20, "stream": "training"}
    env = make("Replay-v0", recording=person, **trip | settings)
    env.unwrapped.simulator.crowd._first_steps = np.array([0])
    return evaluate(agent, env, 1).rows[0]


def test_a_pause_is_time_stalled_and_jerk():
    row = row_among((9, 9), scripted((4, [0, 1]), (6, [0, 0.04]), (1, [0, 1])))
    assert (row["time_stalled"], row["spl"]) == (1.5, pytest.approx(7.7 / 7.81, abs=1e-5))
    assert row["jerk"] == pytest.approx(4 * 0.96 / 0.25**2 / (row["steps"] - 2), abs=1e-4)


def test_waiting_at_a_missions_goal_is_not_stalling():
    row = row_among((9, 9), scripted((32, [0, 1]), (1, [0, 0])), mission=True)
    assert (row["outcome"], row["time_stalled"]) == ("success", 0)


def test_spl_measures_against_the_route_round_a_wall():
    wall, round_it = [[(-9, 0), (2, 0)]], scripted((12, [1, 0]), (32, [0, 1]), (1, [-1, 0]))
    row = row_among((9, 9), round_it, map=wall)
    # Two tangents to the circle round the wall's end, and the arc between them.
    turn = 2 * (math.atan2(2, 4) + math.asin(0.3 / math.sqrt(20)))
    shortest = 2 * math.sqrt(20 - 0.3**2) + 0.3 * turn - 0.3
    assert row["spl"] == pytest.approx(shortest / 13.75, rel=0.01)
    crash = row_among((9, 9), scripted((1, [0, 1])), map=wall)
    assert (crash["spl"], crash["collided_with"], crash["collided_in_motion"]) == (
        0,
        "obstacle",
        None,
    )
    summary = summarize([row, crash])
    assert (summary["spl"], summary["late_collisions"]) == (row["spl"] / 2, 0)
    assert [summary[f"{kind}_collision"]["count"] for kind in ("obstacle", "pedestrian")] == [1, 0]


@pytest.mark.parametrize(("speed", "in_motion"), [(0, False), (1e-4, True)])
def test_only_the_step_of_the_first_touch_decides_whether_the_robot_was_moving(speed, in_motion):
    oncoming = np.c_[0 * FRAMES, 0.25 * -FRAMES]  # It touches the robot in step 12.
    agent = scripted((2, [0, 1]), (10, [0, speed]), (1, [0, 1]))
    row = row_among(oncoming, agent, end_on_collision=False)
    assert (row["collided_with"], row["collided_in_motion"]) == ("pedestrian", in_motion)
    assert summarize([row])["collision_in_motion"]["count"] == in_motion


@pytest.mark.parametrize(
    ("arrives_at", "sensor_range", "steps"), [(15, 99, 1), (16, 99, 0), (13, 99, 3), (13, 2.5, 1)]
)
def test_path_intrusions_look_five_steps_ahead_even_past_the_end(arrives_at, sensor_range, steps):
    runner = np.c_[0.7 * (FRAMES - arrives_at), -4 + 0 * FRAMES]
    row = row_among(runner, scripted((1, [0, 0])), time_limit=2.5, sensor_range=sensor_range)
    assert (row["outcome"], row["path_intrusions"]) == ("timeout", steps / 10)
