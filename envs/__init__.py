"""Crowds, robots and scenarios. Importing this package registers the `CrowdMPC/…` ids."""

from crowdmpc.envs.env import CrowdEnv, record_crowd
from crowdmpc.envs.parallel import parallel_env
from crowdmpc.envs.recordings import Recording, RecordingError, read_recording, write_recording
from crowdmpc.envs.registry import make_scenario
from crowdmpc.envs.registry import register as _register
from crowdmpc.envs.scenario import Scenario

__all__ = [
    "CrowdEnv",
    "Recording",
    "RecordingError",
    "Scenario",
    "make_scenario",
    "parallel_env",
    "read_recording",
    "record_crowd",
    "write_recording",
]

_register()
