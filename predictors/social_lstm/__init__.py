"""The social LSTM. Asking for `SocialLSTM` loads torch, which the control loop does without."""

from typing import TYPE_CHECKING, Any

from crowdmpc.predictors.social_lstm.settings import LSTMSettings

if TYPE_CHECKING:
    from crowdmpc.predictors.social_lstm.network import SocialLSTM

__all__ = ["LSTMSettings", "SocialLSTM"]


def __getattr__(name: str) -> Any:
    if name != "SocialLSTM":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from crowdmpc.predictors.social_lstm.network import SocialLSTM

    return SocialLSTM
