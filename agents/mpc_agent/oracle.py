"""A predictor that reads the true future from the env, for the best that any could do."""

import numpy as np

from crowdmpc.common.arrays import BoolArray, FloatArray, IntArray
from crowdmpc.envs import CrowdEnv
from crowdmpc.predictors import Prediction

FAR_AWAY = 1e12  # m


class Oracle:
    """The one part of any agent that sees more than observations."""

    def __init__(self, env: object) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, CrowdEnv):
            raise ValueError("oracle-mpc reads the future from a single env, made with gym.make")
        # Outside a mission, a reacting crowd's walk with no robot about is still a good guess.
        if inner.scenario.crowd_reacts and inner.scenario.mission:
            raise ValueError("in a mission, oracle-mpc needs a crowd that ignores the robot")
        self._env = inner

    def predict(
        self, positions: FloatArray, visible: BoolArray, steps: int, times: IntArray
    ) -> Prediction:
        """The true positions of whoever holds each slot. An empty slot is put `FAR_AWAY`."""
        places = self._env.future(steps)[0]
        return Prediction(np.nan_to_num(places[None, 1:], nan=FAR_AWAY))
