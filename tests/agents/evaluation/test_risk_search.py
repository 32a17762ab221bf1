"""What a search for a risk keeps of its episodes, and for whom they count."""

import json

import pytest

from crowdmpc.agents.evaluation.certificate import Claim
from crowdmpc.agents.evaluation.risk_search import EVADING_FACTORS, FACTORS, SEEDS, RiskSearch
from crowdmpc.agents.evaluation.workers import Pool
from crowdmpc.envs import CrowdEnv


class Walker:
    """It walks to the goal, but into a wall at the seeds in `crashes`."""

    def __init__(self, crashes=(), raises=()):
        wall = [[(-9, -9), (-9, 9)], [(0.5, -1), (0.5, 1)]]
        trip = {"start": (0, 0), "goal": (0, 0.5), "time_limit": 0.25, "robot_radius": 0.3}
        self.env = CrowdEnv("Map-v0", map=wall, robot="holonomic", num_pedestrians=0, **trip)
        self.crashes, self.raises, self.driven = crashes, raises, []

    def reset(self):
        self.driven.append(self.env.np_random_seed)

    def act(self, observation):
        if self.driven[-1] in self.raises:
            raise RuntimeError("flat tyre")
        return [1, 0] if self.driven[-1] in self.crashes else [0, 1]

    def search(self, notes, in_motion=False, **options):
        claim, names = Claim(0.2, 0.9, in_motion), ("the walker", "a room")
        return RiskSearch(lambda factor: self, self.env, claim, names, Pool(), notes, **options)


@pytest.fixture
def notes(tmp_path):
    return tmp_path / "notes.json"


def test_an_agent_that_raises_stops_the_search_and_leaves_no_failure_behind(notes):
    with pytest.raises(ValueError, match=f"raised at seed {SEEDS + 3}: RuntimeError: flat tyre"):
        Walker(raises=[SEEDS + 3]).search(notes).run()
    factor, certificate = Walker().search(notes).run()
    assert (factor, certificate.collisions) == (FACTORS[0], 0)


def test_the_errors_that_release_1_2_noted_do_not_count(notes):
    row = {"outcome": "error", "time": 0, "cost": 0, "collided_with": None, "to_blame": False}
    blocks = {
        f"{block} at {factor:g}": [
            row | {"agent": f"factor {factor:g}", "seed": block * SEEDS + index}
            for index in range(60)
        ]
        for block in (1, 2, 4)
        for factor in FACTORS
    }
    notes.write_text(json.dumps(blocks))
    assert Walker().search(notes).run()[0] == FACTORS[0]


def test_a_certificate_for_users_code_rests_on_no_stored_episode(notes):
    assert Walker().search(notes).run()[1].seed == SEEDS
    late = SEEDS + 13  # This trip is no spot check, and is beyond those of the tuning.
    certificate = Walker(crashes=[late]).search(notes).run()[1]
    assert (certificate.seed, certificate.collisions) == (2 * SEEDS, 0)
    assert Walker(crashes=[late, 2 * SEEDS + 1]).search(notes).run()[1].collisions == 1


def test_the_least_factor_is_certified_without_tuning():
    walker = Walker()
    factor, certificate = walker.search(None).run()
    # 16 is the least n at which 0.8 ** n is under a third of 0.1.
    assert factor == FACTORS[0] and walker.driven == list(range(SEEDS, SEEDS + 16))
    assert certificate.bound == pytest.approx(1 - (0.1 / 3) ** (1 / 16))


@pytest.mark.parametrize(("in_motion", "expected"), [(True, 0.35), (False, 1.5)])
def test_the_last_attempt_takes_the_next_factor_that_changes_how_the_robot_drives(
    in_motion, expected
):
    walker = Walker(crashes=[SEEDS + 12, 2 * SEEDS, 2 * SEEDS + 1])
    factor, certificate = walker.search(None, in_motion).run()
    assert (factor, certificate.seed, certificate.collisions) == (expected, 5 * SEEDS, 0)


def test_a_tuned_factor_is_certified_on_seeds_that_had_no_part_in_choosing_it():
    careless, careful = Walker(crashes=[SEEDS + 3]), Walker()
    careful.env = careless.env
    search = careless.search(None)
    search.agent_at = lambda factor: careless if factor == FACTORS[0] else careful
    factor, certificate = search.run()
    assert (factor, certificate.seed, certificate.attempts) == (EVADING_FACTORS[1], 2 * SEEDS, 3)
    assert careful.driven[-certificate.episodes - 1] == SEEDS + 9


def test_the_failures_of_an_earlier_agent_do_not_steer_the_tuning(notes):
    Walker(crashes=[SEEDS + 3]).search(notes).run()
    assert Walker().search(notes).run()[0] == FACTORS[0]


def test_our_own_agent_resumes_after_a_few_checks(notes):
    first, again = Walker(), Walker()
    result = first.search(notes, has_users_code=False).run()
    assert again.search(notes, has_users_code=False).run() == result
    assert len(again.driven) == 5 < len(first.driven)


def test_a_cached_certificate_is_confirmed_for_its_agent_alone(notes):
    result = Walker().search(notes).run()
    assert Walker().search(notes).confirms(*result)
    assert not Walker(crashes=range(9 * SEEDS)).search(notes).confirms(*result)
    notes.unlink()
    assert not Walker().search(notes).confirms(*result)
