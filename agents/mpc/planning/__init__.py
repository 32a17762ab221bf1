"""Posing a step's problem, and solving it: initial guesses, half-spaces, ranking and backups."""
