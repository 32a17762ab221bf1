"""Solvers of the smooth problem. Their answers are checked exactly, and never trusted."""
