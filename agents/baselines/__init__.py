"""Agents to compare with: ORCA and MPPI. They find their way with the same `Navigator`."""
