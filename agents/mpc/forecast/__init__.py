"""From the people's histories to their predictions, conformal regions and keep-out sets."""
