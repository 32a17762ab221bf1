"""The controller as an agent in an env."""

from crowdmpc.agents.interface import checked
from crowdmpc.agents.mpc.decision import Decision
from crowdmpc.agents.mpc_agent.setup import MpcSetup
from crowdmpc.agents.navigation.scan import observed_scans
from crowdmpc.common.arrays import Action, FloatArray, Observation
from crowdmpc.envs.simulation.simulator import Simulator


class MpcAgent:
    """What `make_agent` gives for `conformal-mpc` and the other MPC agents.

    Attributes:
        decision: after `act`, the status, the plan and the keep-out sets.
        promise (str): what this agent's regions promise in this env, in a sentence.
        predictor (Predictor): the predictor in use.
        regions (Regions | None): the conformal regions in use, if there are any.
        calibration (Calibration | None): the record of those regions, unless they were given bare.
        controller (Controller): the `Controller` inside.
        options (MpcOptions): those that it was made with.
    """

    def __init__(self, setup: MpcSetup) -> None:
        self.scenario, self.controller = setup.scenario, setup.controller
        self.calibration, self.regions = setup.calibration, setup.regions
        self.predictor, self.promise = setup.controller.forecaster.predictor, setup.promise
        self.options = setup.options
        self.decision: Decision | None = None
        self.controller.warm_up(people=len(Simulator(self.scenario).observation()["radii"]))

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
        return self.controller.decide(
            state=seen["robot"],
            goal=seen["goal"],
            positions=seen["pedestrians"],
            visible=seen["visible"] > 0,
            radii=seen["radii"],
            wish=nominal_input,
            time=step,
            scan=observed_scans(seen, self.scenario),
        )
