"""Recorded crowds: reading and writing ETH/UCY text, ETH obsmat, TrajNet++, PeTrack and CSV."""

from crowdmpc.envs.recordings.reading import read_recording
from crowdmpc.envs.recordings.recording import Recording, RecordingError, RecordingWarning
from crowdmpc.envs.recordings.writing import write_recording

__all__ = ["Recording", "RecordingError", "RecordingWarning", "read_recording", "write_recording"]
