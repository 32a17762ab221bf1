"""The MPPI baseline under its released name, `benchmarks.mppi:make`. It is the agent `mppi`."""

from crowdmpc.agents.baselines.mppi import MppiAgent, make
from crowdmpc.agents.baselines.mppi_tuning import Tuning

__all__ = ["MppiAgent", "Tuning", "make"]
