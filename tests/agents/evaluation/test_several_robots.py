import pytest

from crowdmpc.agents import evaluate, make_agent
from crowdmpc.envs import parallel_env
from support import make


def straight(observation):
    return observation["goal"] - observation["robot"]


def stay(observation):
    return [0, 0]


def without(rows, *keys):
    return [{key: row[key] for key in row if key not in (*keys, "latency_ms")} for row in rows]


def test_one_robot_has_the_single_envs_rows():
    alone = evaluate("orca", parallel_env("DenseCrowd-v0", num_robots=1), 3)
    single = evaluate("orca", make("DenseCrowd-v0"), 3)
    assert without(alone.rows, "robot") == without(single.rows)
    assert alone.summary["success"] == single.summary["success"]


def test_robots_that_meet_both_collide_with_someone_they_saw():
    summary, rows = evaluate(straight, parallel_env(num_pedestrians=0), 2)
    assert (summary["episodes"], summary["collision"]["count"], len(rows)) == (2, 2, 4)
    assert {(row["collided_with"], row["seen_for"] == row["time"]) for row in rows} == {
        ("pedestrian", True)
    }


def test_an_episode_succeeds_only_if_all_arrive():
    env = parallel_env(num_pedestrians=0, start=(-1, -4), goal=(-1, 4))
    summary = evaluate({"robot_0": straight, "robot_1": stay}, env, 2).summary
    assert (summary["timeout"]["count"], summary["time"]) == (2, None)
    assert [each["success"]["rate"] for each in summary["robots"].values()] == [1, 0]

    team = {"robot_0": straight, "robot_1": lambda seen: 0.5 * straight(seen).clip(-1, 1)}
    summary = evaluate(team, env, 1).summary
    assert summary["time"] == summary["robots"]["robot_1"]["time"] > 15


def test_each_robot_gets_its_own_copy_of_an_agent():
    env = parallel_env(num_robots=2)
    by_name, given = (
        evaluate(each, env, 1) for each in ("adaptive-mpc", make_agent("adaptive-mpc", env))
    )
    assert without(given.rows, "agent") == without(by_name.rows, "agent")
    assert given.summary["robots"]["robot_1"]["coverage"] > 0.5


def test_errors_and_missing_agents():
    env = parallel_env(num_robots=2, controlled_pedestrians=1)
    with pytest.raises(ValueError, match="controlled pedestrians need agents"):
        evaluate("orca", env, 1)
    with pytest.raises(ValueError, match="an agent for each of"):
        evaluate({"robot_0": "orca"}, env, 1)
    team = {"robot_0": "orca", "robot_1": "orca", "pedestrian_0": lambda seen: 1 / 0}
    with pytest.warns(UserWarning, match=r"raised in 2 episode.*ZeroDivisionError"):
        assert evaluate(team, env, 2).summary["error"]["count"] == 2
