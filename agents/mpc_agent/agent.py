"""The controller as an agent in an env."""

import dataclasses
import math
from typing import Any

from crowdmpc.agents.interface import checked
from crowdmpc.agents.mpc.controller import Controller
from crowdmpc.agents.mpc.decision import Decision, Reason
from crowdmpc.agents.mpc.settings import TRACKING_ERROR
from crowdmpc.agents.mpc_agent.options import MpcOptions
from crowdmpc.agents.mpc_agent.risk import set_up_for_risk
from crowdmpc.agents.mpc_agent.setup import MpcSetup, robots_task, set_up
from crowdmpc.agents.navigation.scan import observed_scans
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.envs import CrowdEnv, Scenario
from crowdmpc.envs.simulation.simulator import Simulator


class MpcAgent:
    """What `make_agent` gives for `conformal-mpc` and the other MPC agents.

    Attributes:
        decision: after `act`, the status, the plan and the keep-out sets.
        promise (str): what this agent's regions promise in this env, in a sentence.
        predictor (Predictor): the predictor in use.
        regions (Regions | None): the conformal regions in use, if there are any.
        certificate (Certificate | None): with `risk=`, the proof of its `promise`.
        calibration (Calibration | None): the record of those regions, unless they were given bare.
        controller (Controller): the `Controller` inside.
        options (MpcOptions): those that it was made with.
    """

    def __init__(self, setup: MpcSetup) -> None:
        self.scenario, self.controller = setup.scenario, setup.controller
        self.calibration, self.regions = setup.calibration, setup.regions
        self.predictor, self.promise = setup.controller.forecaster.predictor, setup.promise
        self.options, self.certificate = setup.options, setup.controller.certificate
        self.decision: Decision | None = None
        people = len(Simulator(self.scenario).observation()["radii"])
        self.controller.warm_up(people, scans=self.scenario.scan_rays > 0)

    def reset(self) -> None:
        """Forget the last episode."""
        self.controller.reset(self.options.keep_levels, at_rest=True)
        self.decision = None

    def act(self, observation: Observation) -> Action:
        """The action (2,) for an observation of the env. One of step 0 begins a new episode.

        Raises:
            ValueError: the observation is malformed, or lies past a mission's end.
        """
        self.decision = self._decide(observation)
        return self.scenario.dynamics.action(self.decision.input)

    def _decide(
        self, observation: Observation, nominal_input: FloatArray | None = None
    ) -> Decision:
        seen = checked(observation, self.scenario)
        step = int(seen["step"][0])
        if step < 0:
            raise ValueError(f"observation['step'] must not be negative, not {step}")
        if step == 0:
            self.controller.reset(self.options.keep_levels, at_rest=True)
        decision = self.controller.decide(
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
        if self.options.has_uncalibrated_sets and decision.status in ("certified", "safe"):
            # The controller takes any sets on trust.
            return dataclasses.replace(decision, status="uncertified", reason=Reason.NO_REGIONS)
        return decision


def mpc_agent(name: str, env: Any, options: MpcOptions) -> MpcAgent:
    """The MPC agent of this name."""
    setup = set_up_for_risk(
        lambda each: set_up(name, env, each),
        lambda each: mpc_agent(name, env, each),
        options,
        env,
        name,
    )
    return MpcAgent(setup)


def robots_controller(scenario: Scenario, options: MpcOptions) -> Controller:
    """The controller of `conformal-mpc`, for a real robot."""
    if scenario.recording is not None:
        scenario = CrowdEnv(scenario).scenario  # That reads the recording.
    if options.tracking_error is None:
        options = dataclasses.replace(options, tracking_error=TRACKING_ERROR)
    if options.max_pedestrian_speed is None and options.delta != 0 and options.risk is None:
        # The simulated people's top speed says nothing of real ones.
        options = dataclasses.replace(options, max_pedestrian_speed=math.inf)
    name = "conformal-mpc"
    setup = set_up_for_risk(
        lambda each: set_up(name, scenario, each, robots_task),
        lambda each: mpc_agent(name, scenario, each),
        options,
        scenario,
        name,
    )
    setup.controller.warm_up()
    return setup.controller
