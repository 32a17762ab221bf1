"""The controller as an agent in an env: its options, its set-up and its promise."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crowdmpc.agents.mpc_agent.agent import MpcAgent as MpcAgent


def __getattr__(name: str) -> Any:
    # The agent loads CasADi, which those who only read the options needn't wait for.
    if name == "MpcAgent":
        return importlib.import_module(f"{__name__}.agent").MpcAgent
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
