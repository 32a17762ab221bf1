"""A wrong step or unit is warned of; people who stand or queue are not."""

import numpy as np
import pytest

from crowdmpc.envs.recordings import Recording, RecordingWarning, read_recording
from support import DATA, crowdmpc, make, needs_data

pytestmark = pytest.mark.filterwarnings("error::crowdmpc.envs.recordings.RecordingWarning")


def crowd(fps, walkers=4, standers=0, per_metre=1, distance=lambda seconds: 1.3 * seconds):
    """Twenty seconds of people who walk along x or stand, seen with 1 cm of noise."""
    random, seconds = np.random.default_rng(0), np.arange(20 * fps) / fps
    text = "frame,id,x,y\n"
    for person in range(walkers + standers):
        track = np.c_[distance(seconds) * (person < walkers), 0 * seconds + person]
        track = per_metre * (track + random.normal(0, 0.01, track.shape))
        text += "".join(f"{frame},{person},{x:.4f},{y:.4f}\n" for frame, (x, y) in enumerate(track))
    return text


def test_an_assumed_step_is_noted(read):
    source = read(crowd(2.5)).source
    assert source.notes == (
        "the file states no frame rate, so a step is assumed to last dt = 0.4 s",
    )
    assert not source.dt_stated


@pytest.mark.parametrize("standers", [0, 20])
@pytest.mark.parametrize(
    ("top", "settings", "message"),
    [
        ("", {"fps": 30}, "0.11 m/s, too slow"),
        ("", {"fps": 10}, "too slow"),
        ("# framerate: 2.5\n", {"fps": 30}, "too slow.*the file's frame rate"),
        ("", {"fps": 0.5}, "too fast"),
        ("", {"fps": 2.5, "per_metre": 100}, "too fast"),
    ],
)
def test_implausible_speeds_are_warned_of(read, top, settings, standers, message):
    with pytest.warns(RecordingWarning, match=f"crowd: .*{message}"):
        recording = read(top + crowd(standers=standers, **settings))
    assert "for walkers" in recording.source.notes[-1]


@pytest.mark.parametrize(
    "settings",
    [
        {"walkers": 1, "standers": 20},
        {"walkers": 0, "standers": 5},
        {"distance": lambda seconds: 0.7 * (seconds // 5 + np.minimum(seconds % 5, 1))},
    ],
    ids=["most stand", "all stand", "queue"],
)
@pytest.mark.parametrize("fps", [2.5, 100])
def test_people_who_stand_or_queue_raise_no_alarm(read, settings, fps):
    assert len(read(crowd(fps, **settings), dt=1 / fps).source.notes) == 1


@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("*.txt")), ids=lambda path: path.name)
def test_the_public_recordings_raise_no_alarm(path):
    assert not any("for walkers" in note for note in read_recording(path).source.notes)


def test_a_replay_warns_of_a_file_and_of_arrays(tmp_path):
    (path := tmp_path / "video.csv").write_text(crowd(30))
    with pytest.warns(RecordingWarning, match="video.csv: .*too slow"):
        make("Replay-v0", recording=path)
    right = make("Replay-v0", recording=path, recording_dt=1 / 30).unwrapped.scenario.recording
    with pytest.warns(RecordingWarning, match="the recording: .*too slow"):
        make("Replay-v0", recording=Recording(right.frames, right.ids, right.positions))


def test_a_command_warns(tmp_path):
    (tmp_path / "video.csv").write_text(crowd(30))
    arguments = "benchmark --recording video.csv --agents orca --episodes 1 --workers 1 --out out"
    result = crowdmpc(*arguments.split(), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "video.csv: people move at 0.11 m/s, too slow" in result.stderr
