"""MPC agents, the shield, baselines, and evaluating and certifying an agent.

`Controller`, `Problem` and their parts are in `crowdmpc.agents.mpc`, the shield in
`crowdmpc.agents.shield`, and the RL parts in `crowdmpc.agents.rl`: they load CasADi or torch.
"""

from crowdmpc.agents.adapters import WrappedPolicy
from crowdmpc.agents.assessment import certify, collect, evaluate
from crowdmpc.agents.calibration.fitting import calibrate, calibrate_on_tracks
from crowdmpc.agents.calibration.predictor_choice import load_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.evaluation.certificate import Certificate
from crowdmpc.agents.factory import make_agent, make_controller
from crowdmpc.agents.interface import Agent
from crowdmpc.agents.precompiling import precompile_when_needed

__all__ = [
    "Agent",
    "Calibration",
    "Certificate",
    "WrappedPolicy",
    "calibrate",
    "calibrate_on_tracks",
    "certify",
    "collect",
    "evaluate",
    "load_predictor",
    "make_agent",
    "make_controller",
]

precompile_when_needed()
