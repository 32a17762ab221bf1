"""Where pedestrians start and how they walk: simulated, or replayed from a recording."""
