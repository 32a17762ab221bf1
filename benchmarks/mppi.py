"""The MPPI baseline, under the name that the benchmarks use from the repository's root:

crowdmpc benchmark --env Clutter-v0 --agents mppi=benchmarks.mppi:make,conformal-mpc
"""

from crowdmpc.agents.baselines.mppi import MppiAgent, Tuning, make

__all__ = ["MppiAgent", "Tuning", "make"]
