import numpy as np
import pytest

import soak


@pytest.mark.parametrize("site", range(4))
def test_a_share_of_the_soak_test(site):
    assert not {each.outcome for each in soak.results_on(site, 4)} & set(soak.FAILURES)


def test_a_robot_that_wavers_between_looking_and_reversing_is_led_to_its_goal():
    site = soak.site_of(np.random.default_rng(4024))
    trip, outcome = soak.trip_on(site, False, np.random.default_rng([4024, 5]))
    assert outcome == "arrived" and trip.seconds < 30


def test_the_route_and_the_check_agree_on_someone_who_stands_round_a_corner():
    site = soak.site_of(np.random.default_rng(4072))
    trip, outcome = soak.trip_on(site, False, np.random.default_rng([4072, 15]))
    assert outcome == "arrived" and trip.seconds < 60


def test_a_robot_that_ignores_its_laser_fails_it(monkeypatch):
    monkeypatch.setattr(soak, "lasers_of", lambda random, dt: [])
    outcomes = (each.outcome for site in range(4) for each in soak.results_on(site, 4))
    assert "touched an obstacle" in outcomes
