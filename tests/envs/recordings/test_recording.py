"""The Recording class, the public recordings, and writing."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from crowdmpc.envs.recordings import Recording, RecordingError, read_recording, write_recording
from support import DATA, needs_data

# Made-up rows need not move as walkers do, nor fill a scene.
pytestmark = pytest.mark.filterwarnings("ignore::crowdmpc.envs.recordings.RecordingWarning")

FORMATS = ["eth", "obsmat", "trajnet", "csv"]


@needs_data
@pytest.mark.parametrize(
    ("name", "format", "rows", "pedestrians", "step", "most_at_once", "mean"),
    [
        ("biwi_eth.txt", "eth", 5492, 360, 10, 27, (5.264, 5.315)),
        ("biwi_hotel.txt", "eth", 6543, 389, 10, 18, (1.394, -2.979)),
        ("crowds_zara01.txt", "eth", 5153, 148, 10, 20, (7.090, 4.897)),
        ("crowds_zara02.txt", "eth", 9722, 204, 10, 20, (6.626, 5.961)),
        ("students003.txt", "eth", 17953, 434, 10, 52, (8.534, 7.624)),
        ("eth_obsmat.txt", "obsmat", 8908, 360, 6, 27, (5.218, 5.316)),
        ("biwi_hotel.ndjson", "trajnet", 4621, 263, 10, 18, (1.432, -3.093)),
    ],
)
def test_public_recordings(name, format, rows, pedestrians, step, most_at_once, mean):
    recording = read_recording(DATA / name)
    assert recording.source.format == format
    assert recording.positions.shape == (rows, 2)
    assert recording.frames.dtype == recording.ids.dtype == np.int64
    assert len(set(recording.ids)) == pedestrians
    assert (recording.frame_step, recording.dt) == (step, 0.4)
    assert np.unique(recording.frames, return_counts=True)[1].max() == most_at_once
    assert recording.positions.mean(axis=0) == pytest.approx(mean, abs=5e-4)


def test_rows_are_sorted_copies_that_cannot_be_changed():
    positions = np.array([[3.0, 3], [2, 2], [1, 1]])
    recording = Recording([10.0, 0.0, 0.0], ["2.0", "10", "2"], positions, dt=0.5)
    positions[:] = 0
    assert recording.frames.tolist() == [0, 0, 10]
    assert recording.ids.tolist() == [2, 10, 2]
    assert recording.positions[:, 0].tolist() == [1, 2, 3]
    assert recording.times.tolist() == [0, 0, 0.5]
    np.testing.assert_array_equal(recording.velocities(), [[4, 4], [np.nan] * 2, [np.nan] * 2])
    with pytest.raises(ValueError, match="read-only"):
        recording.positions[0] = 0


@pytest.mark.parametrize(
    ("frames", "ids", "step"),
    [
        ([0, 6, 12, 1, 7, 13], [1, 1, 1, 2, 2, 2], 6),  # tracks on different grids
        ([0, 10, 20, 50, 9000, 9010], [1, 1, 1, 1, 2, 2], 10),  # a hole, and an empty stretch
        ([0, 10, 20, 21], [1, 1, 1, 1], 10),  # one stray observation
        ([0, 10, 30], [1, 1, 1], 10),  # a tie
        ([0, 5], [1, 2], 5),  # nobody is seen twice
        ([7], [1], 1),
    ],
)
def test_the_step_comes_from_each_pedestrians_own_track(frames, ids, step):
    assert Recording(frames, ids, np.zeros((len(ids), 2))).frame_step == step


def test_long_ids_stay_apart():
    ids = [2**60, 2**60 + 1]
    assert Recording([0, 0], list(map(str, ids)), np.zeros((2, 2))).ids.tolist() == ids


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frames": [0, 0]}, "pedestrian 1 is in frame 0 twice"),
        ({"frames": [0]}, r"frames must have shape \(2,\)"),
        ({"frames": ["a", "b"]}, "frames must be an array of numbers"),
        ({"frames": [0, 1e-320]}, "apart"),
        ({"ids": []}, "a row or more"),
        ({"ids": [1, np.nan]}, "id is missing"),
        ({"positions": [[0, 0], [0, np.inf]]}, r"positions\[1\].*finite"),
        ({"dt": 0}, "a frame step must last"),
        ({"dt": np.nan}, "a frame step must last"),
    ],
)
def test_a_recording_checks_itself(change, message):
    with pytest.raises(RecordingError, match=message):
        Recording(**{"frames": [0, 1], "ids": [1, 1], "positions": [[0, 0], [1, 1]], **change})


@st.composite
def recordings(draw, names):
    ids = draw(st.sampled_from([st.integers(-(2**63) + 1, 2**63 - 1), st.integers(0, 3), names]))
    people = draw(st.lists(ids, min_size=1, max_size=4, unique=True))
    sightings = st.tuples(st.integers(0, 12), st.sampled_from(people))
    rows = draw(st.lists(sightings, min_size=2, max_size=25, unique=True))
    start = draw(st.integers(-1000, 10**6))
    step = draw(st.sampled_from([1, 6, 10, 0.5]))
    point = st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7))
    positions = draw(st.lists(point, min_size=len(rows), max_size=len(rows)))
    dt = draw(st.sampled_from([0.4, 0.125, 1 / 30]) | st.floats(0.001, 4))
    frames = [start + step * index for index, _ in rows]
    assume(len(set(frames)) > 1)  # one frame has no step to survive
    return Recording(frames, [person for _, person in rows], positions, dt)


@pytest.mark.parametrize("format", FORMATS)
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_a_recording_survives_writing_and_reading(tmp_path_factory, format, data):
    letters = "aé人1_-." + (" ,;|\"'#{\\" if format in ("csv", "trajnet") else "")
    names = st.text(letters, max_size=6).map(lambda text: f"{text}p".strip())
    written = data.draw(recordings(names.filter(lambda name: name != "p")))
    path = tmp_path_factory.getbasetemp() / f"survivor.{format}"
    write_recording(written, path, format)
    read = read_recording(path)
    assert read.source.format == format
    for name in ("frames", "ids", "positions"):
        assert getattr(read, name).tolist() == getattr(written, name).tolist()
    assert read.frame_step == written.frame_step
    assert read.dt == pytest.approx(written.dt, rel=1e-6)
    assert read.times == pytest.approx(written.times, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("a.txt", "eth"),
        ("eth_obsmat.txt", "obsmat"),
        ("a.obsmat", "obsmat"),
        ("a.ndjson", "trajnet"),
        ("A.CSV", "csv"),
    ],
)
def test_the_name_tells_the_format(tmp_path, name, format):
    write_recording(Recording([0], [1], [[2, 3]]), tmp_path / name)
    assert read_recording(tmp_path / name).source.format == format


def test_obsmat_has_y_in_the_fifth_column_and_true_velocities(tmp_path):
    write_recording(Recording([0, 6], [1, 1], [[0, 1], [1, 3]], dt=0.5), tmp_path / "a.obsmat")
    assert np.loadtxt(tmp_path / "a.obsmat")[0].tolist() == [0, 1, 0, 0, 1, 2, 0, 4]


@pytest.mark.parametrize(
    ("name", "format", "message"),
    [
        ("a.xlsx", None, "does not tell the format"),
        ("a.txt", "xml", "unknown format 'xml'"),
        ("a.txt", None, "the id 'red coat' would not be read back"),
    ],
)
def test_a_refused_write_keeps_the_old_file(tmp_path, name, format, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(RecordingError, match=message):
        write_recording(Recording([0], ["red coat"], [[2, 3]]), tmp_path / name, format)
    assert (tmp_path / name).read_text() == "old"
