"""The offline half of Algorithm 1: from a crowd and a predictor to conformal regions."""
