"""MPC agents, the shield, baselines, and evaluating and certifying an agent.

`Controller`, `Problem` and their parts are in `crowdmpc.agents.mpc`, the shield in
`crowdmpc.agents.shield`, and the RL parts in `crowdmpc.agents.rl`: they load CasADi or torch.
"""

import sys

from crowdmpc.agents.calibration.fitting import calibrate, calibrate_on_tracks
from crowdmpc.agents.calibration.predictor_choice import load_predictor
from crowdmpc.agents.calibration.record import Calibration
from crowdmpc.agents.evaluation.certificate import Certificate
from crowdmpc.agents.evaluation.certification import certify
from crowdmpc.agents.evaluation.evaluate import evaluate
from crowdmpc.agents.factory import make_agent, make_controller
from crowdmpc.agents.interface import Agent
from crowdmpc.agents.mpc_agent import options as mpc_options

__all__ = [
    "Agent",
    "Calibration",
    "Certificate",
    "calibrate",
    "calibrate_on_tracks",
    "certify",
    "evaluate",
    "load_predictor",
    "make_agent",
    "make_controller",
]

sys.modules[f"{__name__}.mpc_options"] = mpc_options  # the path under which it was released
