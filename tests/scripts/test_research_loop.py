"""From a user's policy or predictor to replays of its failures, tables and plots."""

import json
import math
import shutil
from pathlib import Path

import av
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from crowdmpc.scripts.benchmark.folder import ResultFolder
from crowdmpc.scripts.benchmark.replays import Replayer
from crowdmpc.scripts.benchmark.runner import run_benchmark
from support import FIXTURES

MINE = """
import numpy as np
from crowdmpc.agents import WrappedPolicy
from crowdmpc.agents.rl import RobotCentred
from crowdmpc.agents.shield import Shield

def policy(view):
    assert view.shape == (106,)
    return [1.0, 0.0]

def make(env):
    return WrappedPolicy(policy, RobotCentred(env, people=8))

def guarded(env):
    return Shield(policy, RobotCentred(env, people=8))

def standing(positions, visible, steps):
    return np.repeat(positions[:, -1:], steps, axis=1)
"""
CIRCLE = "--env CircleCrossing-v0 --out out"


@pytest.fixture(autouse=True)
def mine(tmp_path):
    (tmp_path / "researchers.py").write_text(MINE)


def rows_in(folder="out"):
    return [json.loads(line) for line in Path(folder, "episodes.jsonl").read_text().splitlines()]


def tex_headings():
    lines = Path("out/table.tex").read_text().splitlines()
    return lines[lines.index(r"\toprule") + 1].removesuffix(r" \\").split(" & ")


def test_a_wrapped_policy_is_shielded_and_replayed_with_its_reasons(run):
    agents = "bare=researchers:make,a=shielded-researchers:make,b=researchers:guarded"
    run(f"benchmark {CIRCLE} --agents {agents} --episodes 1")
    bare, by_name, by_hand = rows_in()
    assert (bare["outcome"], bare["actions"][0]) == ("collision", [pytest.approx(0, abs=1e-6), 1])
    assert by_name["actions"] == by_hand["actions"]
    assert by_name["interventions"] == by_hand["interventions"] > 0

    # No code of the user's is loaded for a replay, so the reasons come from the row.
    (scene,) = Replayer(Path("out"), "a").scenes(0)
    for step, status, reason in by_name["status_changes"]:
        frame = scene["frames"][step]
        assert (frame["status"], frame["reason"]) == (status, reason or "")


def test_replay_records_every_failure_as_a_video(run):
    run(f"benchmark {CIRCLE} --agents orca,nominal-mpc[margin=1] --episodes 4 --seed 2")
    failed = [row for row in rows_in()[:4] if row["outcome"] != "success"]
    assert len(failed) >= 2
    printed = run("replay out --failures --out clips/orca.mp4").out
    assert {path.name for path in Path("clips").iterdir()} == {
        f"orca-{row['seed']}.mp4" for row in failed
    }
    for row in failed:
        assert f"Seed {row['seed']}: orca hit person {row['collided_id']}" in printed
    with av.open(f"clips/orca-{row['seed']}.mp4") as video:
        frames = [frame.to_ndarray(format="gray") for frame in video.decode(video=0)]
    assert len(frames) > row["steps"]
    assert abs(frames[0].astype(int) - frames[-1]).max() > 100
    assert "not both" in run("replay out --failures --seed 1", status=1).err
    assert ".gif or .mp4" in run("replay out --failures --out a.avi", status=1).err

    # A predicted path begins at its person.
    frame = Replayer(Path("out"), "nominal-mpc[margin=1]").scenes(2)[0]["frames"][6]
    for path, (x, y, *_) in zip(frame["predictions"], frame["people"], strict=True):
        assert math.dist(path[0], (x, y)) < 0.02 < math.dist(path[-1], (x, y))


def test_the_command_takes_a_predictor_of_the_users(run):
    line = f"benchmark {CIRCLE} --agents nominal-mpc --episodes 1 --set time_limit=5"
    run(f"{line} --predictor researchers:standing")
    (own,) = rows_in()
    shutil.rmtree("out")
    run(line)
    assert own["error"] is None
    assert own["actions"] != rows_in()[0]["actions"]
    calibrate = "calibrate --env CircleCrossing-v0 --episodes 30 --calibrator joint"
    assert "mean radius" in run(f"{calibrate} --predictor researchers:standing").out
    assert "can't load the predictor" in run(f"{line}0 --out b --predictor researchers:no", 1).err
    assert "refer to" in run("train attention-ppo --predictor researchers:standing", 1).err


def test_the_latex_table_has_a_papers_columns_or_the_chosen_ones(run):
    line = f"benchmark {CIRCLE} --agents orca --episodes 6 --set robot_visible=true"
    assert "least-ttc" in run(f"{line} --columns speed", status=1).err
    assert not Path("out").exists()
    run(line)
    assert tex_headings() == ["agent", "success", "collision", "time (s)", "path (m)", "intrusions"]
    run(f"{line} --columns SPL,least-ttc,delay-caused")
    assert tex_headings() == ["agent", "SPL", "least TTC (s)", "delay caused (s)"]


def test_charts_come_as_pdf_and_replace_no_file_of_the_users(run):
    line = f"benchmark {CIRCLE} --agents orca --episodes 1"
    run(line)
    chart = Path("out/success.pdf").read_bytes()
    assert chart.startswith(b"%PDF") and b"/Type3" not in chart
    Path("out/success.pdf").write_text("mine")
    run(line)
    assert Path("out/success.pdf").read_text() == "mine"
    assert {path.name for path in Path("out").glob("*.pdf")} == {
        *("success.pdf", "success-2.pdf", "collision.pdf")
    }


@pytest.mark.filterwarnings("ignore:.*were run by crowdmpc")
def test_a_sweep_of_release_1_2_reports_without_the_new_columns(tmp_path):
    stored = shutil.copytree(FIXTURES / "release-1.2" / "sweep", tmp_path / "stored")
    before = rows_in(stored)
    summary, _ = run_benchmark(ResultFolder(stored).run(), stored)
    assert rows_in(stored) == before
    assert {agent["least_time_to_collision"] for agent in summary["agents"].values()} == {None}
    assert "TTC" not in (stored / "table.md").read_text()
    assert (stored / "sweep.pdf").read_bytes().startswith(b"%PDF")
    assert Replayer(stored, None).scenes(None)[0]["ending"]


@pytest.mark.parametrize(
    ("model", "tag"),
    [("ppo --steps 1", "train/value_loss"), ("social-lstm --steps 3", "train/loss")],
)
def test_training_logs_to_tensorboard_on_request(model, tag, run):
    run(f"train {model} --env CircleCrossing-v0 --out a.safetensors --tensorboard logs")
    events = EventAccumulator("logs").Reload().Scalars(tag)
    assert events and all(event.step > 0 and math.isfinite(event.value) for event in events)
