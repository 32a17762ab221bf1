"""The ndjson that we write, as TrajNet++'s own tools read it."""

import numpy as np
import pytest
from trajnetplusplustools import Reader, interactions

from crowdmpc.envs.recordings import Recording, RecordingWarning, read_recording, write_recording
from crowdmpc.envs.recordings.scenes import Category, categorise
from support import DATA, hallway, needs_data


def written(recording, tmp_path):
    path = tmp_path / "crowd.ndjson"
    write_recording(recording, path)
    back = read_recording(path)
    for name in ("frames", "ids", "positions"):
        assert getattr(back, name).tolist() == getattr(recording, name).tolist()
    assert back.dt == pytest.approx(recording.dt, rel=1e-12)
    return Reader(path, scene_type="paths")


HALL = hallway(12)
JITTER = np.random.default_rng(0).uniform(-0.1, 0.1, len(HALL.frames))
RECORDINGS = {
    "whole frames": HALL,
    "text ids": Recording(HALL.frames, [f"p{person}" for person in HALL.ids], HALL.positions),
    "seconds as frames": Recording(HALL.frames / 25, HALL.ids, HALL.positions),
    "measured times": Recording(HALL.frames / 10 + 0.5 + JITTER, HALL.ids, HALL.positions),
}


@pytest.mark.parametrize("kind", RECORDINGS)
def test_scenes_form_a_batch_as_in_the_trainer(tmp_path, kind):
    reader = written(RECORDINGS[kind], tmp_path)
    scenes = [Reader.paths_to_xy(paths) for _, paths in reader.scenes()]
    assert len(scenes) == sum((22 + person % 7 - 21) // 2 + 1 for person in range(12))
    assert np.concatenate(scenes, axis=1).shape[0] == 21
    for scene in scenes:
        assert np.abs(np.diff(scene[:, 0, 0])) == pytest.approx(0.45)
        assert scene.shape[1] > 1
    assert all(type(frame) is int for frame in reader.tracks_by_frame)
    for scene in reader.scenes_by_id.values():
        category, kinds = scene.tag
        assert category in (1, 2, 3, 4)
        assert bool(kinds) == (category == 3)


def test_no_scene_spans_a_missing_observation(tmp_path):
    frames = np.delete(np.arange(43), 21)
    reader = written(Recording(frames, 0 * frames, np.c_[frames / 2, 0 * frames]), tmp_path)
    assert [(s.start, s.end, s.tag) for s in reader.scenes_by_id.values()] == [
        (0, 20, [2, []]),
        (22, 42, [2, []]),
    ]


def test_two_observations_within_a_step_keep_frames_of_their_own(tmp_path):
    frames = np.r_[np.arange(30), 29.2]
    reader = written(Recording(frames, [1] * 31, np.zeros((31, 2))), tmp_path)
    assert sorted(reader.tracks_by_frame) == list(range(31))
    assert reader.scenes_by_id[0].tag == [1, []]


def test_short_tracks_give_no_scene_but_keep_their_step(tmp_path):
    with pytest.warns(RecordingWarning, match="no scene"):
        reader = written(Recording([0, 1], [1, 1], np.zeros((2, 2)), dt=0.1), tmp_path)
    assert not reader.scenes_by_id


def test_interactions_are_those_that_trajnet_finds(tmp_path):
    side_by_side = Recording(
        np.r_[HALL.frames, HALL.frames[HALL.ids < 4]],
        np.r_[HALL.ids, HALL.ids[HALL.ids < 4] + 100],
        np.r_[HALL.positions, HALL.positions[HALL.ids < 4] + (0, 0.6)],
    )
    reader, seen = written(side_by_side, tmp_path), set()
    for number, paths in reader.scenes():
        category, kinds = reader.scenes_by_id[number].tag
        scene = Reader.paths_to_xy(paths)
        if category > Category.LINEAR:
            interacts = (
                interactions.check_interaction(scene).any() or interactions.group(scene).any()
            )
            assert kinds == (interactions.get_interaction_type(scene) if interacts else [])
            seen.update(kinds)
    assert len(seen) >= 3


@needs_data
def test_tags_agree_with_the_published_ones():
    """But for the linear ones, which TrajNet++ finds with a randomised Kalman filter."""
    compared = 0
    for _, tag, scene in Reader(DATA / "biwi_hotel.ndjson", scene_type="tags").scenes():
        category, kinds = categorise(scene[:, 0], scene[:, 1:])
        if Category.LINEAR not in (category, tag[0]):
            assert [category, kinds] == tag
            compared += 1
    assert compared > 100
