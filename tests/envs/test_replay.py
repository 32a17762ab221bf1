import itertools

import gymnasium as gym
import numpy as np
import pytest

from crowdmpc.envs import Recording, read_recording, record_crowd, write_recording
from crowdmpc.envs.recordings.timeline import SPLITS, Timeline
from crowdmpc.envs.recordings.tracks import recorded_tracks
from support import DATA, hallway, make, needs_data

FAR_AWAY = {"start": (50, 50), "goal": (90, 50)}


def assert_nobody_is_in_two_splits(recording):
    timeline = Timeline.of(recording, 0.25)
    people = [set(timeline.identities_in(split).flat) - {-1} for split in SPLITS]
    assert all(people)
    assert not any(first & second for first, second in itertools.combinations(people, 2))
    for earlier, later in itertools.pairwise(map(timeline.span, SPLITS)):
        assert later.start - earlier.stop == 16


def test_nobody_is_in_two_splits_even_one_who_never_leaves():
    walkers, stay = hallway(), np.arange(0, 7700, 10)
    columns = (
        (walkers.frames, stay),
        (walkers.ids, 0 * stay + 999),
        (walkers.positions, np.zeros((len(stay), 2))),
    )
    assert_nobody_is_in_two_splits(Recording(*map(np.concatenate, columns)))


@needs_data
@pytest.mark.parametrize(
    "name", ["crowds_zara02.txt", "students003.txt", "eth_obsmat.txt", "biwi_hotel.ndjson"]
)
def test_real_recordings_split_and_replay(name):
    recording = read_recording(DATA / name)
    assert_nobody_is_in_two_splits(recording)
    env = make("Replay-v0", recording=recording)
    assert all(env.reset(seed=seed)[1]["clearance"] >= 1 for seed in range(20))


def test_calibration_windows_do_not_overlap():
    tracks = recorded_tracks(Timeline.of(hallway(), 0.25), "calibration", history=8, steps=4)
    points = tracks.true[tracks.identities >= 0]
    assert len(tracks) > 20
    assert len(np.unique(points, axis=0)) == len(points)


def test_people_enter_leave_and_are_resampled():
    recording = Recording(
        [0, 10, 20, 30, 40], list("aaabb"), [(0, 0), (1, 0), (3, 0), (7, 7), (7, 9)]
    )
    env = make("Replay-v0", recording=recording, dt=0.2)
    observations = [env.reset(seed=0, options={"frame": 0, **FAR_AWAY})[0]]
    observations += [env.step([0, 0])[0] for _ in range(9)]
    places = [
        seen["pedestrians"][-1, 0].round(9).tolist() if seen["visible"][-1, 0] else None
        for seen in observations
    ]
    assert places == [[0, 0], [0.5, 0], [1, 0], [2, 0], [3, 0], None, [7, 7], [7, 8], [7, 9], None]
    assert observations[6]["visible"].sum() == 1


def test_seventy_five_people_at_once():
    frames, ids = np.divmod(np.arange(75 * 40), 75)
    env = make(
        "Replay-v0", recording=Recording(frames, ids, np.c_[ids % 9 + 0.1 * frames, ids // 9])
    )
    observation, info = env.reset(seed=0)
    assert observation["visible"][-1].sum() == 75
    assert info["clearance"] >= 1


def test_an_exported_crowd_replays_as_it_was_simulated(tmp_path):
    simulated = make("CircleCrossing-v0")
    simulated.reset(seed=2)
    write_recording(record_crowd(simulated), tmp_path / "crowd.csv")
    replayed = make("Replay-v0", recording=tmp_path / "crowd.csv")
    replayed.reset(seed=0, options={"frame": 0})
    np.testing.assert_allclose(
        replayed.unwrapped.future(96)[0], simulated.unwrapped.future(96)[0], atol=1e-9
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="needs a recording"):
        gym.make("CrowdMPC/Replay-v0")
    with pytest.raises(ValueError, match="frame must lie between 0 and"):
        make("Replay-v0").reset(options={"frame": -10})
    with pytest.raises(ValueError, match="unknown option 'frames'"):
        make("Replay-v0").reset(options={"frames": 10})
    with pytest.raises(ValueError, match="over the limit"):
        make("Replay-v0", recording=Recording([0, 1, 2, 1e12], [1, 1, 1, 2], np.zeros((4, 2))))
