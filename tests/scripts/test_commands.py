import json
import re
from pathlib import Path

import pytest
import typer
from PIL import Image

from crowdmpc.agents import Certificate, certify
from crowdmpc.envs import write_recording
from crowdmpc.scripts.main import app
from crowdmpc.scripts.options import chosen_env
from support import DATA, hallway, needs_data


def test_every_command_and_option_has_help():
    commands = [typer.main.get_command(app)]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        assert command.help
        assert all(parameter.help for parameter in command.params), command.name


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (
            "benchmark --env Mars-v0",
            "unknown environment 'CrowdMPC/Mars-v0'; known: CrowdMPC/Mission-v0",
        ),
        ("benchmark --agents orca,ocra", "unknown agent 'ocra'"),
        ("benchmark --agents orca,orca", "listed twice"),
        ("benchmark --agents math:sqrt", "must take the env and return an agent"),
        ("benchmark --agents orca@0.2", "takes no delta"),
        ("benchmark --agents missing.zip", "there is no file missing.zip"),
        ("benchmark --delta 1.5", "delta must lie"),
        ("benchmark --episodes 0", "episodes must be at least 1"),
        ("benchmark --agents orca --sweep 0.2", "needs an agent with regions"),
        ("benchmark --set num_pedestrians", "KEY=VALUE"),
        ("benchmark --set num_pedestrians=many", "whole number"),
        ("benchmark --recording missing.txt", "missing.txt"),
        ("benchmark --map missing.yaml", "missing.yaml"),
        ("benchmark --agents conformal-mpc[comfrot=2]", "unknown option 'comfrot'"),
        ("certify --risk 2", "risk must lie"),
        ("certify --agents orca,ppo --episodes 299", "at least 368 episodes"),
        ("certify --agents adaptive-mpc[keep_levels=true]", "not independent"),
        ("train dqn", "known: social-lstm, ppo, sac"),
        ("train --out weights.pt", "must end in .safetensors"),
        (
            "calibrate --episodes 5 --predictor constant-velocity --env CircleCrossing-v0",
            "at least 9",
        ),
        ("replay nowhere", "not a benchmark's folder"),
        ("reproduce recordings", "needs --data"),
        ("benchmark --set dt=0.1 --set dt=0.2", "--set gives dt twice"),
        ("benchmark --map a.yaml --set map=b.yaml", "not both"),
        ("data export --set scenario=CrowdMPC/Map-v0 --out a.csv", "use --env"),
        ("data inspect a.yaml --dt 0.4", "--dt is for a recording"),
        ("calibrate --trip", "not for a mission"),
        ("calibrate --window 1", "not for a mission"),
        ("reproduce ecp-mpc --seed 0", "--seed is for the studies"),
        ("reproduce predictor --episodes 5", "--episodes is for the studies"),
        ("reproduce shift --data here", "--data is for the studies"),
        ("train social-lstm --steps 1000000000", "at most 10,000,000 for"),
        ("calibrate --episodes 1000000000", "at most"),
        ("demo --episodes 1000000000", "at most"),
        ("data export --set time_limit=1e9 --out a.csv", "time_limit"),
        ("train general --steps 1000000000", "at most 10,000,000 for"),
        ("train ppo --steps 1000000000000", "at most 10,000,000,000 for"),
    ],
)
def test_a_mistake_is_one_line(line, cause, run, tmp_path):
    complaint = [
        text for text in run(line, status=1).err.splitlines() if not text.startswith("Calibrating")
    ]
    assert len(complaint) == 1
    assert complaint[0].startswith("error: ")
    assert cause in complaint[0]
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "line",
    [
        "benchmark --episodes many",
        "benchmark --wrokers 2",
        "bench",
        "replay",
        "benchmark --agents orca --agents ppo",
        "calibrate --recording a.csv --recording b.csv",
        "demo --workers 100000",
        "reproduce --episodes 1000000000",
    ],
)
def test_a_mistyped_command_is_one_line_too(line, run):
    (complaint,) = run(line, status=2).err.splitlines()
    assert complaint.startswith("error: ")


def test_the_help_is_whole_and_a_flag_shows_no_value(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    commands = run("", status=2).out
    assert re.search(r"^  demo +Run a short", commands, re.M) and "crosses a building." in commands
    assert "pedestrian_model=module:name" in run("train --help").out
    assert re.search(r"--trip +Outside", run("calibrate --help").out)


@pytest.mark.parametrize("env", ["Mission-v0", "CrowdMPC/Mission-v0"])
@pytest.mark.parametrize("files", [(Path("hall.csv"), None), (None, Path("hall.yaml"))])
def test_a_file_does_not_replace_the_env_that_was_named(env, files):
    assert chosen_env(env, None, *files)[0] == "CrowdMPC/Mission-v0"
    assert chosen_env(None, None, *files)[0] == f"CrowdMPC/{'Replay' if files[0] else 'Map'}-v0"


def test_the_version_is_printed(run):
    assert run("--version").out.startswith("crowdmpc 1.")


def test_from_a_recording_to_a_replay(run, tmp_path):
    write_recording(hallway(), "hall.csv")
    run("train social-lstm --recording hall.csv --steps 20 --out net.safetensors")
    assert "exists already" in run("train --recording hall.csv --out net.safetensors", status=1).err
    run(
        "calibrate --recording hall.csv --predictor net.safetensors --delta 0.2 "
        "--out regions.safetensors"
    )
    output = run(
        "benchmark --recording hall.csv --agents ours=conformal-mpc,orca --episodes 2 --out out "
        "--predictor net.safetensors --calibration regions.safetensors"
    )
    assert "Calibrating" not in output.err
    assert (
        json.loads((tmp_path / "out" / "summary.json").read_text())["agents"]["ours"]["delta"]
        == 0.2
    )
    assert "no episode 9" in run("replay out --seed 9", status=1).err
    assert "give --out" in run("replay out --agents orca", status=1).err


def test_a_changed_map_or_image_makes_a_different_run(run, tmp_path):
    hall = Image.new("L", (120, 40), 254)
    hall.save("hall.png")
    keys = "resolution: 0.1\norigin: [0, 0, 0]\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.2"
    (tmp_path / "hall.yaml").write_text(f"image: hall.png\n{keys}")
    line = "benchmark --map hall.yaml --set num_pedestrians=2 --agents orca --episodes 1 --out out"
    assert "CrowdMPC/Map-v0" in run(line).out
    files = json.loads((tmp_path / "out" / "run.json").read_text())["files"]
    assert files.keys() == {str(tmp_path / name) for name in ("hall.yaml", "hall.png")}
    hall.putpixel((0, 0), 0)
    hall.save("hall.png")
    assert "different run (other files)" in run(line, status=1).err


def test_the_certify_command_agrees_with_the_function_and_fixes_its_claim(run, tmp_path):
    line = "certify --env CircleCrossing-v0 --agents orca,ppo --risk 0.2 --out out"
    assert "Certified at a risk of 0.2: ppo (quickest certified of 2)" in run(line).out
    expected = certify(["orca", "ppo"], "CircleCrossing-v0", risk=0.2)
    assert Certificate.load("out/certificate.json") == expected
    assert "other risk or confidence" in run(f"{line} --episodes 17 --risk 0.3", status=1).err
    rows = tmp_path / "out" / "episodes.jsonl"
    rows.write_text(rows.read_text().replace('"release": "', '"release": "0.', 1))
    assert "another release" in run(line, status=1).err
    write_recording(hallway(), "hall.csv")
    assert "a recording earns no certificate" in run("certify --recording hall.csv", status=1).err


def test_a_certificate_names_the_agent_and_the_env_with_their_options(run, tmp_path):
    (tmp_path / "failing.py").write_text("def make(env, gain):\n    return lambda _: gain / 0\n")
    line = "certify --agents a=failing:make[gain=2] --set num_pedestrians=0 --risk 0.5 --out out"
    printed = run(line, status=3).out
    assert "collided in 0 and raised in 5 of 5" in printed
    assert "Valid for failing:make[gain=2], unchanged" in printed
    assert "CrowdMPC/Mission-v0 with num_pedestrians=0" in printed


def test_the_demo_ends_with_its_report(run, tmp_path):
    output = run("demo --episodes 2 --workers 1").out
    assert "shielded-ppo" in output
    assert (tmp_path / output.splitlines()[-1].removeprefix("Report: ")).is_file()
    with Image.open(tmp_path / "results" / "demo" / "episode.gif") as animation:
        assert animation.n_frames == 21
    with Image.open(tmp_path / "results" / "demo" / "building.gif") as animation:
        assert animation.n_frames > 1

    folder = tmp_path / "results" / "demo"
    (folder / "episode.gif").write_text("mine")
    assert "episode-2.gif" in run("demo --episodes 2 --workers 1").out
    assert (folder / "episode.gif").read_text() == "mine"
    assert len(list(folder.glob("building*.gif"))) == 1


def test_the_papers_study_gives_its_tables_and_figures(run, tmp_path):
    output = run("reproduce --episodes 3 --seed 386 --workers 1 --out out")
    assert "Searching for a lost plan" in output.err
    assert "of 210 |" in (tmp_path / "out" / "study.md").read_text()
    assert (tmp_path / "out" / "unsafe-areas.pdf").exists()
    assert "| social-lstm | union |" in (tmp_path / "out" / "study.md").read_text()
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {
        "unsafe-areas.png",
        "feasibility.png",
    }


def test_the_shift_study_has_a_row_for_each_case_and_keeps_an_earlier_result(run, tmp_path):
    (tmp_path / "study.md").write_text("earlier")
    output = run("reproduce shift --episodes 1 --workers 1 --out .").out
    assert (tmp_path / "study.md").read_text() == "earlier"
    assert "Tables: study-2.md" in output
    assert (output.count("fixed"), output.count("adaptive")) == (4, 4)
    rates_of_four_lookaheads = re.findall(r"(?:\d\.\d{3}, ){3}\d\.\d{3}", output)
    assert len(rates_of_four_lookaheads) == 8


@needs_data
@pytest.mark.parametrize(
    ("study", "last_row"),
    [("ecp-mpc", "total steps"), ("recordings --episodes 1 --workers 1", "students003")],
)
def test_the_studies_on_real_people_run(study, last_row, run):
    assert last_row in run(f"reproduce {study} --data {DATA}").out
