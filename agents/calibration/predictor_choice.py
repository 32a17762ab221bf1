"""Which predictor a name, a file or nothing at all stands for in a scenario."""

from pathlib import Path

from crowdmpc.agents.shipped import shipped_file
from crowdmpc.envs.scenario import Scenario
from crowdmpc.predictors import ConstantVelocity, Predictor
from crowdmpc.predictors.interface import as_predictor, check_period
from crowdmpc.predictors.loading import load_predictor


def find_predictor(predictor: object, scenario: Scenario) -> Predictor:
    """None stands for the shipped social LSTM where there is one, else for constant velocity."""
    if isinstance(predictor, str | Path | None):
        found = _by_name(predictor, scenario)
    else:
        found = as_predictor(predictor)
    check_period(found, scenario.dt)
    return found


def _by_name(predictor: str | Path | None, scenario: Scenario) -> Predictor:
    shipped = shipped_file(scenario, "social-lstm")
    if predictor == "constant-velocity" or (predictor is None and shipped is None):
        return ConstantVelocity()
    from crowdmpc.predictors.social_lstm.kernel import CompiledLSTM  # loads torch

    if predictor is None or predictor == "social-lstm":
        if shipped is None:
            raise ValueError(
                "no social LSTM is shipped for this crowd: make one with `crowdmpc train`"
            )
        return CompiledLSTM(load_predictor(shipped))
    if not Path(predictor).suffix and not Path(predictor).exists():
        raise ValueError(
            f"unknown predictor {str(predictor)!r}; known: constant-velocity, social-lstm, "
            "or a file from `crowdmpc train`"
        )
    return CompiledLSTM(load_predictor(predictor))
