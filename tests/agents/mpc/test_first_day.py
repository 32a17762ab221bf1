"""What a robot meets on its first day: real trackers, real lasers, and real motors."""

import dataclasses
import functools
import math

import numpy as np
import pytest

from crowdmpc.agents.mpc import Constraint, Controller, Problem, Reason, Way, task_of
from crowdmpc.conformal import Regions
from crowdmpc.envs import make_scenario
from crowdmpc.predictors import ConstantVelocity
from driving import box, floor_of
from rig import Base, Laser, PeopleTracker, drive

HALL = floor_of(room=box(-3, -5, 12, 5))
CORRIDOR = floor_of(room=box(-3, -0.9, 12, 0.9))
START, AT_REST = (0, 0, 0), np.zeros(5)


@functools.cache
def controller_on(floor=HALL, delay=0, **robot):
    scenario = make_scenario("Map-v0", map=floor, action_delay=delay, **robot)
    task = task_of(scenario, round(2.5 / scenario.dt))
    return Controller(task, ConstantVelocity(), None, max_pedestrian_speed=2.0, delay=delay)


def fresh(floor=HALL, **robot):
    """A controller that no laser has been given to, and that may be given one."""
    return controller_on.__wrapped__(floor, **robot)


def standing(*places):
    return lambda now: np.array(places, float)


def trip_to(goal, floor=HALL, robot=None, seconds=40, **world):
    return drive(controller_on(floor, **robot or {}), floor, START, goal, seconds=seconds, **world)


def discs_after(reports, floor=HALL, **stamps):
    """The last decision of a robot that stands at its goal, and the speed bound's next discs."""
    controller = controller_on(floor)
    controller.reset(at_rest=True)
    for step, report in enumerate(reports):
        times = {name: step / 4 - late for name, late in stamps.items()}
        decision = controller.step(AT_REST, report, (0, 0), **times)
    centres, radii = decision.keep_out.centres[0, 0], decision.keep_out.radii[0, 0]
    return decision, centres[np.isfinite(radii)], radii[np.isfinite(radii)]


# It touches nothing.


@pytest.mark.parametrize(
    ("dt", "speed", "acceleration", "delay", "gain"),
    [(0.1, 1.2, 1.0, 0, 1), (0.25, 1.0, 1.5, 0, 1), (0.2, 1.5, 2.5, 1, 1), (0.1, 0.8, 2.0, 0, 1.1)],
)
def test_a_base_that_ramps_stops_short_of_a_wall(dt, speed, acceleration, delay, gain):
    floor = floor_of(room=box(-1, -2, 2.9, 2))
    robot = {"dt": dt, "max_speed": speed, "max_acceleration": acceleration, "delay": delay}
    base = Base(gain=gain, delay=delay, ramp=(acceleration, 3.0))
    trip = trip_to((), floor, robot, seconds=5.5, base=base, nominal=(speed, 0))
    assert 0.01 < min(trip.gaps) < 0.08
    assert trip.decisions[-1].reason is Reason.OBSTACLE_IN_THE_WAY


@pytest.mark.parametrize("sets_off_at", [1.75, 2.0, 2.25, 2.5, 2.75])
def test_a_base_that_ramps_is_at_rest_before_someone_who_sets_off_can_reach_it(sets_off_at):
    def crowd(now):
        return np.array([(3.2 - 1.98 * max(now - sets_off_at, 0), 0)])

    base = Base(ramp=(1.5, 3.0))
    trip = trip_to((), CORRIDOR, seconds=5, base=base, crowd=crowd, nominal=(1, 0))
    assert trip.states[-1][0] > 0.5 and min(trip.people_gaps) > 0


@pytest.mark.parametrize(
    ("base", "periods"), [(Base(), 1), (Base(ramp=(1.5, 3.0)), 2), (Base(ramp=(6.0, 3.0)), 2)]
)
def test_people_have_a_head_start_until_the_base_is_seen_to_jump_to_its_speeds(base, periods):
    trip = trip_to((), crowd=standing((0, 4.5)), base=base, nominal=(1, 0), seconds=2)
    radii = [each.keep_out.radii[0, 0, 0] for each in trip.decisions]
    assert radii == pytest.approx([1.6] + [0.5 * periods] * 7, abs=1e-3)


@pytest.mark.parametrize("distance", [1.6, 2.0, 2.4, 2.8, 3.2, 3.6, 4.0])
def test_a_base_that_lags_has_settled_before_a_walker_can_reach_it(distance):
    def crowd(now):
        return np.array([(distance - 1.98 * now, 0)])

    trip = trip_to((), CORRIDOR, {"dt": 0.1}, 2.5, base=Base(lag=0.2), crowd=crowd, nominal=(1, 0))
    for gap, start, end in zip(trip.people_gaps, trip.states, trip.states[1:], strict=False):
        assert gap > 0 or math.dist(start[:2], end[:2]) < 0.03 * trip.dt
    assert max(abs(state[3]) for state in trip.states) > 0.1 or distance < 2.5


def test_a_correction_of_the_pose_does_not_trap_the_robot_beside_someone():
    """The base seems exact while it drives up to the person, and is then seen to miss."""
    trip = trip_to(
        (),
        CORRIDOR,
        seconds=12,
        crowd=standing((3, 0)),
        pose_error=lambda now: np.array([-0.01 * (now > 5), 0, 0]),
        driver=lambda now, state: (0.8 if now < 7 else -0.4, 0),
    )
    assert min(trip.people_gaps) < 0.8
    assert trip.states[-1][0] < max(state[0] for state in trip.states) - 0.7


def test_someone_who_was_glimpsed_once_is_still_avoided():
    _, centres, radii = discs_after([{"glimpsed": (3, 1)}, {}, {}], now=0)
    assert centres.tolist() == [[3, 1]] and radii[0] > 2 * 0.75


@pytest.mark.parametrize(
    "habits",
    [
        {"range_min": 0.2, "too_near": math.inf},
        {"range_min": 0.35, "too_near": math.inf, "noise": 0.01, "every": 2},
        {"range_min": 0.25, "too_near": 0.0, "no_return": 0.0},
        {"range_min": 0.2, "every": 2},
    ],
    ids=["infinity", "noisy", "zero", "minus infinity"],
)
def test_what_is_too_near_to_measure_is_neither_cleared_nor_left_to_fade(habits):
    world = floor_of(box(0.9, -0.1, 1.1, 0.15), room=box(-3, -5, 12, 5))
    laser = Laser(math.radians(270), mount=(0.18, 0, 0), **habits)
    trip = drive(fresh(), world, START, (), lasers=[laser], nominal=(0.3, 0), seconds=20)
    assert 0 < min(trip.gaps) < 0.25 and trip.decisions[-1].reason is Reason.OBSTACLE_IN_THE_WAY


def test_a_tracking_error_tightens_a_constraint_of_your_own():
    def farthest(error):
        problem = Problem(
            state_size=2,
            dynamics=lambda x, u: x + u,
            input_bounds=([-1, -1], [1, 1]),
            steps=4,
            stage_cost=lambda x, u, t, goal: -x[0] + 0.01 * u[1] ** 2,
            constraint=Constraint(lambda x, y: 2 * (y[0] - x[0]), lipschitz=2),
        )
        regions = Regions(np.full((4, 4), 0.1), 0.1)
        controller = Controller(problem, ConstantVelocity(), regions, tracking_error=error)
        return controller.step([0, 0], [(1.5, 0)]).states[:, 0].max()

    assert (farthest(0), farthest(0.3)) == pytest.approx((1.4, 1.1), abs=0.01)


def test_a_laser_is_refused_if_the_problem_does_not_say_how_to_stop():
    task = dataclasses.replace(fresh().problem, floor=None, brake=None, stopping_steps=None)
    controller = Controller(task, ConstantVelocity(), None)
    scan = Laser().scan(HALL, START, np.random.default_rng(0))
    with pytest.raises(ValueError, match="needs a problem with a `brake`"):
        controller.step(AT_REST, {}, (3, 0), scan=scan)


# It takes ids as hints.


@pytest.mark.parametrize(
    "habits",
    [{"id_lifetime": 3}, {"id_lifetime": 1}, {"id_lifetime": 1, "reuses_ids": True}],
    ids=["new ids", "a new id in every frame", "no ids"],
)
def test_ids_make_no_difference_to_the_drive(habits):
    def crowd(now):
        return np.array([(3.5, 1.7), (9 - 1.3 * now, -2.2), (6, -3 + 0.9 * now), (6.8, 4)])

    plain, hinted = (
        trip_to((8, 0), crowd=crowd, tracker=PeopleTracker(latency=0.1, **each))
        for each in ({}, habits)
    )
    assert plain.seconds < 20
    np.testing.assert_allclose(hinted.states, plain.states, atol=1e-6)


@pytest.mark.parametrize("stamps", [{}, {"now": 0, "measured_at": 0.2}], ids=["plain", "stamped"])
@pytest.mark.parametrize("jump", [1.4, 9.0])
def test_a_reused_id_is_two_people_and_no_speed(jump, stamps):
    decision, centres, _ = discs_after([{7: (3, 3)}] * 4 + [{7: (3 + jump, 3)}], **stamps)
    assert decision.reason is None and centres.tolist() == [[3, 3], [3 + jump, 3]]


def test_a_cyclist_is_still_seen_to_be_too_fast():
    decision, centres, radii = discs_after([{7: (2.0 * step - 2, 4)} for step in range(5)])
    assert decision.reason is Reason.TOO_FAST and radii[centres[:, 0].argmax()] > 2


def test_a_stranger_does_not_end_the_track_of_someone_who_is_missed():
    _, centres, _ = discs_after([{"a": (3, 3)}] * 4 + [{"b": (3.8, 3)}] * 2)
    assert centres.tolist() == [[3, 3], [3.8, 3]]


def test_a_measurement_that_lasts_beside_its_new_id_is_one_person():
    controller = controller_on()
    controller.reset(at_rest=True)
    for step in range(6):
        ids = [step - 1, step] if step else [0]
        people, stamps = {k: (3 + 0.2 * k, 3) for k in ids}, {k: k / 4 for k in ids}
        decision = controller.step(AT_REST, people, (0, 0), now=step / 4, measured_at=stamps)
    assert decision.keep_out.centres[0, 0].tolist() == [[4.0, 3.0]]


@pytest.mark.parametrize("late", [0.0, 0.15])
def test_every_measurement_has_its_disc_whatever_the_ids_say(late):
    """The promise of the speed bound rests on this alone."""
    controller, random = controller_on(), np.random.default_rng(0)
    controller.reset(at_rest=True)
    for step in range(40):
        places = random.uniform(2, 3.5, (random.integers(6), 2))
        people = dict(zip(random.permutation(7).tolist(), places, strict=False))
        now = step / 4
        sets = controller.step(AT_REST, people, (0, 0), now=now, measured_at=now - late).keep_out
        for place in places:
            column = np.flatnonzero((sets.centres[0, 0] == place).all(axis=1))
            assert sets.radii[0, 0, column].item() >= 2.0 * (late + 0.25)


@pytest.mark.parametrize(
    ("depth", "is_real"), [(-0.1, True), (0.12, True), (0.19, True), (0.35, False), (3.0, False)]
)
def test_a_track_is_a_ghost_only_if_it_is_deep_in_a_wall(depth, is_real):
    _, centres, _ = discs_after([{1: (1, 0.9 + depth)}] * 3, CORRIDOR)
    assert len(centres) == is_real
    assert "nobody comes through a mapped wall" in controller_on(CORRIDOR).promise


@pytest.mark.parametrize(("end", "is_slowed"), [(11, False), (4.3, True)])
def test_someone_behind_a_wall_counts_only_if_they_can_get_round_it(end, is_slowed):
    floor = floor_of([(-3, 0.5), (end, 0.5)], room=box(-3, -0.5, 12, 4))
    trip = trip_to((), floor, crowd=standing((4, 0.9)), nominal=(1, 0), seconds=7)
    assert (min(state[3] for state in trip.states[4:]) < 0.99) == is_slowed


def test_late_stamps_widen_calibrated_regions_and_qualify_the_promise():
    task = task_of(make_scenario("CircleCrossing-v0"), 12)

    def radius_and_promise(late):
        controller = Controller(task, ConstantVelocity(), Regions([[0.1, 0.2]], 0.1))
        for now in (0, 0.25, 0.5):
            decision = controller.step([0, 0], [(3, 3)], (0, 0), now=now, measured_at=now - late)
        return decision.keep_out.radii[-1, 0, 0], "Late" in controller.promise

    assert radius_and_promise(0) == (pytest.approx(0.1), False)
    assert radius_and_promise(0.375) == (pytest.approx(0.25), True)


# It arrives.


@pytest.mark.parametrize(
    ("place", "late", "robot"),
    [
        ((3, 0.0), 0.3, {}),
        ((2.6, -0.4), 0.2, {"dt": 0.1, "max_speed": 0.7}),
        ((3.2, 0.2), 0.05, {"dt": 0.2, "max_acceleration": 0.8}),
    ],
)
def test_it_gets_past_someone_who_stands(place, late, robot):
    trip = trip_to((6, 0), robot=robot, crowd=standing(place), tracker=PeopleTracker(latency=late))
    assert trip.seconds < 2.5 * trip_to((6, 0), robot=robot).seconds


@pytest.mark.parametrize("robot", ["holonomic", "unicycle", "bicycle"])
@pytest.mark.parametrize(("goal", "people"), [((6, 0), [(3, 0.1)]), ((4, 4.95), [])])
def test_other_robots_get_past_someone_and_to_a_wall_too(robot, goal, people):
    controller = controller_on(robot=robot)
    controller.reset(at_rest=True)
    state = np.zeros(controller.problem.state_size)
    for now in np.arange(0, 30, 0.25):
        decision = controller.step(state, people, goal, now=now, measured_at=now - 0.2)
        state = decision.states[1]
        if decision.arrived:
            break
    assert decision.arrived


def test_it_takes_a_long_detour_round_someone_who_does_not_make_way():
    walls = [(2, -1), (2, -0.5)], [(2, 0.5), (2, 10)]
    floor = floor_of(*walls, room=box(-3, -1, 7, 11.5))
    trip = trip_to((4, 0), floor, crowd=standing((2, 0)), seconds=60)
    assert Way.BLOCKED in [each.way for each in trip.decisions] and trip.seconds < 50


@pytest.mark.parametrize(("dt", "late"), [(0.25, 0.3), (0.1, 0.1)])
def test_it_keeps_the_distance_of_the_manual_and_can_back_away(dt, late):
    trip = trip_to(
        (),
        CORRIDOR,
        {"dt": dt},
        seconds=13,
        base=Base(lag=0.1, gain=1.05, ramp=(1.5, 3.0)),
        crowd=standing((2.8, 0)),
        tracker=PeopleTracker(latency=late),
        driver=lambda now, state: (0.8 if now < 7 else -0.4, 0),
    )
    assert -0.01 < min(trip.people_gaps) - (2 * (late + 2 * dt) + 2 * 0.04) < 0.15
    assert trip.states[-1][0] < max(state[0] for state in trip.states) - 0.7


@pytest.mark.parametrize(
    ("goal", "robot"),
    [
        ((3, 0.88), {}),
        ((2.5, -0.8), {"dt": 0.1, "goal_tolerance": 0.25}),
        ((3, 0.55), {"goal_tolerance": 0.05}),
    ],
)
def test_it_reaches_a_goal_beside_a_wall(goal, robot):
    trip = trip_to(goal, CORRIDOR, robot)
    assert trip.seconds < 12 and min(trip.gaps) > 0.03


@pytest.mark.parametrize(
    ("deadband", "robot"),
    [
        ((0.35, 0.2), {"dt": 0.1}),
        ((0.2, 0.5), {"dt": 0.2, "max_acceleration": 0.6}),
        ((0.13, 0.15), {"dt": 0.2, "max_speed": 0.3, "max_acceleration": 0.4, "delay": 1}),
    ],
)
def test_it_gets_over_a_deadband_and_turns_to_its_heading(deadband, robot):
    plain, sticky = (
        trip_to(
            (2, 1), robot=robot, goal_heading=-1, base=Base(delay=robot.get("delay", 0), **each)
        )
        for each in ({}, {"deadband": deadband})
    )
    assert sticky.seconds < 1.5 * plain.seconds
    assert abs(math.remainder(sticky.states[-1][2] + 1, math.tau)) < 0.1


@pytest.mark.parametrize(("asked", "moves"), [(0.2, False), (0.4, True)])
def test_a_filter_gets_over_a_deadband_only_as_far_as_it_is_asked_to(asked, moves):
    base = Base(deadband=(0.3, 0.3))
    trip = trip_to((), robot={"dt": 0.1}, base=base, nominal=(asked, 0), seconds=2)
    assert max(each.command[0] for each in trip.decisions) <= asked + 1e-6
    assert (trip.states[-1][0] > 0.5) == moves
    assert trip.decisions[-1].reason is (None if moves else Reason.BASE_STANDS)


@pytest.mark.parametrize("bias", [0.02, -0.011])
def test_it_arrives_with_a_biased_gyro(bias):
    robot = {"max_speed": 0.3, "max_turn_rate": 0.6}
    assert trip_to((1, 0), robot=robot, base=Base(gyro_bias=bias)).seconds < 7


# It never stands without saying why.


@pytest.mark.parametrize("task", [{"goal": (8, 0)}, {"goal": (), "nominal": (0.5, 0)}])
@pytest.mark.parametrize(
    ("place", "reason"), [((2.5, 0), Reason.PERSON_IN_THE_WAY), ((0.1, 0), Reason.TRACK_ON_ROBOT)]
)
def test_it_names_the_person_or_the_track_that_holds_it_up(place, reason, task):
    trip = trip_to(floor=CORRIDOR, crowd=standing(place), seconds=14, **task)
    assert {each.reason for each in trip.decisions[-12:]} == {reason}


@pytest.mark.parametrize("task", [{"goal": (8, 0)}, {"goal": (), "nominal": (0.5, 0)}])
def test_it_names_the_space_from_which_its_laser_has_no_measurement(task):
    """The hall is wider than the laser's range, but for one wall."""
    floor = floor_of(room=box(-3, -9, 12, 9))
    lasers = [Laser(range_max=3.5, no_return=math.nan)]
    trip = drive(fresh(floor), floor, START, lasers=lasers, seconds=12, **task)
    assert trip.decisions[-1].reason is Reason.UNSEEN_SPACE


@pytest.mark.parametrize(
    "task", [{"goal": (3, 0)}, {"goal": (-2, 0)}, {"goal": (), "nominal": (0.0, 0.5)}]
)
def test_it_names_a_base_whose_motors_are_off(task):
    """The robot is a TurtleBot 4, which must turn on the spot for a goal behind it."""
    robot = {"dt": 0.1, "max_speed": 0.306, "max_acceleration": 0.9, "max_reverse_speed": 0.0}
    trip = trip_to(floor=CORRIDOR, robot=robot, base=Base(gain=0), seconds=4, **task)
    assert {each.reason for each in trip.decisions[-20:]} == {Reason.BASE_STANDS}


def test_it_names_a_goal_outside_the_map():
    trip = trip_to((20, 0), seconds=1)
    assert {(each.status, each.reason) for each in trip.decisions} == {
        ("safe", Reason.GOAL_OFF_MAP)
    }


@pytest.mark.parametrize(
    "base", [Base(lag=0.2), Base(gain=1.1), Base(gain=0.9, lag=0.1, ramp=(1.5, 3.0))]
)
@pytest.mark.parametrize("dt", [0.1, 0.25])
def test_an_ordinary_base_and_ordinary_corrections_leave_most_steps_safe(base, dt):
    errors = np.random.default_rng(0).normal(0, 0.01, (40, 3)) * (1, 1, 0)
    trip = trip_to((7, 2), robot={"dt": dt}, base=base, pose_error=lambda now: errors[int(now)])
    assert np.mean([each.status == "safe" for each in trip.decisions]) > 0.85
