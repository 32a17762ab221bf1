"""Splits share people only where nothing would remain otherwise."""

import numpy as np
import pytest
from typer.testing import CliRunner

from crowdmpc.agents import calibrate
from crowdmpc.envs.recordings import Recording, RecordingWarning, read_recording, write_recording
from crowdmpc.envs.recordings.timeline import SPLITS, Timeline
from crowdmpc.envs.recordings.tracks import recorded_tracks
from crowdmpc.scripts.data import app
from support import DATA, hallway, make, needs_data

pytestmark = pytest.mark.filterwarnings("error::crowdmpc.envs.recordings.RecordingWarning")


def lab_study(minutes):
    """Six people who walk in circles throughout."""
    frames, ids = np.divmod(np.arange(6 * 150 * minutes), 6)
    angles = frames * (0.12 + 0.01 * ids) + ids
    return Recording(frames, ids, 3 * np.c_[np.cos(angles), np.sin(angles)])


def joined(recording, frames, ids, positions):
    columns = (recording.frames, frames), (recording.ids, ids), (recording.positions, positions)
    return Recording(*map(np.concatenate, columns))


def test_a_lab_study_calibrates_with_a_warning():
    env = make("Replay-v0", recording=lab_study(30))
    with pytest.warns(RecordingWarning, match="the splits share people"):
        calibration = calibrate("constant-velocity", env)
    assert calibration.episodes == (540 - 4) // 3  # seconds in the split, over those of a window


def test_a_short_visit_does_not_hide_the_people_who_stay():
    visit = np.arange(600, 620)
    timeline = Timeline.of(joined(lab_study(10), visit, 0 * visit + 9, np.zeros((20, 2))), 0.25)
    with pytest.warns(RecordingWarning, match="the splits share people"):
        tracks = recorded_tracks(timeline, "calibration", history=8, steps=4)
    assert len(tracks) == (180 - 4) // 3
    points = tracks.true[:, :, 1].reshape(-1, 2)
    assert len(np.unique(points, axis=0)) == len(points)  # they share people, but no moment


def test_many_who_stand_throughout_are_still_left_out():
    frames, ids = np.divmod(np.arange(40 * 770), 40)
    crowd = joined(hallway(), 10 * frames, 1000 + ids, np.c_[ids, 0 * ids + 9])
    tracks = recorded_tracks(Timeline.of(crowd, 0.25), "calibration", history=8, steps=4)
    assert len(tracks) > 20
    assert tracks.identities.max() < 150


@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("*.txt")), ids=lambda path: path.name)
def test_the_public_recordings_share_nobody(path):
    assert not any(map(Timeline.of(read_recording(path), 0.25).shares_people, SPLITS))


def test_inspect_notes_shared_people(tmp_path):
    for recording, shares in [(lab_study(2), True), (hallway(), False)]:
        write_recording(recording, tmp_path / "crowd.csv")
        result = CliRunner().invoke(app, ["inspect", str(tmp_path / "crowd.csv")])
        assert result.exit_code == 0
        assert ("the splits share people" in result.stdout) == shares
