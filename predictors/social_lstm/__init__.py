"""The social LSTM. Importing this package loads torch."""

from crowdmpc.predictors.social_lstm.network import LSTMSettings, SocialLSTM

__all__ = ["LSTMSettings", "SocialLSTM"]
