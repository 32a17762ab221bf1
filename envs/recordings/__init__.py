"""Recorded crowds: reading and writing ETH/UCY text, ETH obsmat, TrajNet++ and CSV."""

from crowdmpc.envs.recordings.reading import read_recording
from crowdmpc.envs.recordings.recording import Recording, RecordingError
from crowdmpc.envs.recordings.writing import write_recording

__all__ = ["Recording", "RecordingError", "read_recording", "write_recording"]
