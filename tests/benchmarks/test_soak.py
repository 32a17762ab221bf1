import numpy as np
import pytest

import soak


@pytest.mark.parametrize("site", range(6))
def test_a_share_of_the_soak_test(site):
    assert not {outcome for outcome, _ in soak.outcomes_on(site, 5)} & set(soak.FAILURES)


def test_a_robot_that_ignores_its_laser_fails_it(monkeypatch):
    monkeypatch.setattr(soak, "lasers_of", lambda random, dt: [])
    outcomes = [outcome for site in range(4) for outcome, _ in soak.outcomes_on(site, 5)]
    assert np.isin(soak.FAILURES[0], outcomes)
