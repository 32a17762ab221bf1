"""Telling one predictor from another."""

import hashlib
from typing import NamedTuple

import numpy as np

from crowdmpc.predictors import Prediction, Predictor
from crowdmpc.predictors.interface import checked_prediction


def own_fingerprint(predictor: Predictor) -> str | None:
    """Its `fingerprint`, unless that is inherited: a subclass may predict differently."""
    is_own = "fingerprint" in vars(type(predictor)) | getattr(predictor, "__dict__", {})
    return str(predictor.fingerprint) if is_own else None  # type: ignore[attr-defined]


class Probe(NamedTuple):
    """Fixed scenes, of the sizes that a predictor will meet."""

    history: int
    pedestrians: int
    steps: int

    def gives_scales(self, predictor: Predictor) -> bool:
        return self._answers(predictor).scales is not None

    def fingerprint(self, predictor: Predictor) -> str:
        """The predictor's own or, if it has none, a digest of its answers."""
        if own := own_fingerprint(predictor):
            return own
        answers = [part.tobytes() for part in self._answers(predictor) if part is not None]
        return f"answers-{hashlib.sha256(b''.join(answers)).hexdigest()[:16]}"

    def _answers(self, predictor: Predictor) -> Prediction:
        shape = (16, self.history, max(self.pedestrians, 1))
        strides = np.random.default_rng(0).normal(0.05, 0.1, (*shape, 2))
        walks = strides.cumsum(axis=1) + 20 * strides[:, :1]
        return checked_prediction(
            predictor, walks, np.ones(shape, bool), self.steps, np.zeros(16, int)
        )
