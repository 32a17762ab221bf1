"""The controller as an agent in an env, and the same controller for a real robot."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from crowdmpc.agents.calibration.cache import certified_calibration
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.evaluation.certificate import Certificate, check_options_independent
from crowdmpc.agents.interface import Agent, checked
from crowdmpc.agents.mpc.config import TRACKING_ERROR
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.decision import Decision
from crowdmpc.agents.mpc_agent.options import MpcOptions
from crowdmpc.agents.mpc_agent.setup import OWN_POLICY, Role, robots_task, set_up
from crowdmpc.agents.mpc_agent.validity import EnvSnapshot, OwnEnv, check_same_robot
from crowdmpc.agents.navigation import observed_scans
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.common.interrupts import interruptible
from crowdmpc.envs import CrowdEnv, Scenario
from crowdmpc.envs.env import scenario_of
from crowdmpc.envs.simulation.simulator import Simulator
from crowdmpc.predictors.interface import own_fingerprint

BRISK_WALK = 2.0  # m/s, the default bound on the speed of real people
UNNAMED = "unnamed"  # how the description of a policy without a fingerprint begins


class MpcAgent:
    """What `make_agent` gives for `conformal-mpc` and the other MPC agents.

    Attributes:
        decision: After `act`, the status, the plan and the keep-out sets.
        predictor (Predictor): The predictor in use.
        regions (Regions | None): The conformal regions in use, if the promise rests on any.
        calibration (Calibration | None): The record of the regions, unless they were given bare.
        controller (Controller): The `Controller` inside.
        options (MpcOptions): Those that the agent was made with.
    """

    def __init__(self, controller: Controller, env: object, options: MpcOptions) -> None:
        self.controller = controller
        self.scenario = scenario_of(env)
        self.options = options
        self.predictor = controller.predictor
        self.calibration = controller.calibration
        has_factor = self.calibration is not None and self.calibration.factor is not None
        self.regions = None if has_factor else controller.regions
        self.decision: Decision | None = None
        self._env = OwnEnv(env)
        people = len(Simulator(self.scenario).observation()["radii"])
        controller.warm_up(people, scans=self.scenario.scan_rays > 0)

    @property
    def promise(self) -> str:
        """What the agent promises in the env that it was made with, in a sentence.

        The sentence begins with "None" once that env has been configured otherwise or the
        predictor has changed, and inside a wrapper that may change observations or actions.
        """
        return self._promise_in(self._env.now())

    @property
    def certificate(self) -> Certificate | None:
        """With `risk=`, the proof of the `promise`, for as long as that holds."""
        return None if self._why_no_promise(self._env.now()) else self.controller.certificate

    def promise_in(self, env: object) -> str:
        """Return what the agent promises in another env. Among another crowd, that is nothing.

        Raises:
            ValueError: The env's robot or clock is not the one that the agent was made for.
        """
        snapshot = EnvSnapshot(env)
        check_same_robot(self.scenario, snapshot.scenario)
        return self._promise_in(snapshot)

    def _promise_in(self, env: EnvSnapshot) -> str:
        cause = self._why_no_promise(env)
        return f"None: {cause}." if cause else self.controller.promise

    def _why_no_promise(self, env: EnvSnapshot) -> str | None:
        return env.why_no_promise(self._env.at_first)

    def reset(self) -> None:
        """Forget the last episode."""
        self.controller.reset(self.options.keep_levels, at_rest=True)
        self.decision = None

    @interruptible
    def act(self, observation: Observation) -> Action:
        """Return the action (2,) for an observation of the env.

        An observation whose `step` is 0 begins a new episode.

        Raises:
            ValueError: The observation is malformed, or lies past a mission's end; or the env has
                been configured to have another robot.
        """
        self.decision = self._decide(checked(observation, self.scenario))
        return self.scenario.dynamics.action(self.decision.input)

    def _decide(self, seen: Observation, nominal_input: FloatArray | None = None) -> Decision:
        step = int(seen["step"][0])
        if step < 0:
            raise ValueError(f"observation['step'] must not be negative, not {step}")
        if step == 0:
            check_same_robot(self.scenario, self._env.now().scenario)
            self.controller.reset(self.options.keep_levels, at_rest=True)
        return self.controller.decide(
            state=seen["robot"],
            goal=seen["goal"],
            positions=seen["pedestrians"],
            visible=seen["visible"] > 0,
            radii=seen["radii"],
            wish=nominal_input,
            time=step,
            scan=observed_scans(seen, self.scenario),
            has_set_points=self.scenario.base_is_imperfect,
        )


def mpc_agent(name: str, env: Any, options: MpcOptions) -> MpcAgent:
    """Return the MPC agent of this name."""
    controller = controller_for(name, env, options, Role(), lambda each: mpc_agent(name, env, each))
    return MpcAgent(controller, env, options)


def robots_controller(scenario: Scenario, given: dict[str, Any]) -> Controller:
    """Return the controller of `conformal-mpc` for a real robot, from a user's keywords."""
    if scenario.recording is not None:
        scenario = CrowdEnv(scenario).scenario  # This reads the recording.
    # Real people may be faster than the simulated ones, whose top speed is therefore no bound.
    speed = math.inf
    if given.get("delta") == 0:
        speed = max(BRISK_WALK, scenario.max_pedestrian_speed or 0.0)
    defaults = {"tracking_error": TRACKING_ERROR, "max_pedestrian_speed": speed}
    options = MpcOptions.of(given, **defaults)
    if options.tracking_error == 0 and given.get("tracking_error") is None:
        # The calibration was certified for an env's exact robot, whose settings are unsafe here.
        assert isinstance(options.calibration, Calibration)
        plain = options.calibration.without_a_stale_certificate(defaults)
        options = MpcOptions.of(given | {"calibration": plain}, **defaults)
    name = "conformal-mpc"
    controller = controller_for(
        name,
        scenario,
        options,
        Role(robots_task, is_on_a_robot=True),
        lambda each: mpc_agent(name, CrowdEnv(scenario), each),
    )
    controller.warm_up()
    return controller


def controller_for(
    name: str,
    env: Any,
    options: MpcOptions,
    role: Role,
    agent_with: Callable[[MpcOptions], Agent],
) -> Controller:
    """Return an agent's controller. If the options ask for a `risk`, its regions are certified.

    Args:
        name: The name of the MPC agent.
        env: An env, or its scenario.
        options: As the user gave them.
        role: What the controller is used for.
        agent_with: Makes the agent that drives the certificate's episodes, with other options.
    """
    controller, subject = set_up(name, env, options, role)
    if options.risk is None:
        return controller

    def with_calibration(calibration: Calibration) -> MpcOptions:
        no_search: dict[str, Any] = dict.fromkeys(("risk", "confidence", "workers", "scheduler"))
        return dataclasses.replace(options, calibration=calibration, **no_search)

    title = role.title or name
    check_options_independent(title, options)
    assert controller.calibration is not None
    has_our_solver = isinstance(options.solver, str | None)
    has_our_predictor = isinstance(options.predictor, str | Path | None)
    # A user's code can change without our seeing it, so only what names itself is cached.
    is_named = own_fingerprint(controller.predictor) and not role.policy.startswith(UNNAMED)
    certified = certified_calibration(
        controller.calibration,
        subject,
        options.claim(),
        lambda each: agent_with(with_calibration(each)),
        env,
        title,
        is_cacheable=bool(is_named) and has_our_solver,
        has_users_code=not (has_our_solver and has_our_predictor and role.policy == OWN_POLICY),
        workers=options.workers,
        scheduler=options.scheduler,
    )
    return set_up(name, env, with_calibration(certified), role)[0]
