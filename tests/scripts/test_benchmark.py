import contextlib
import json
import shutil
import signal
import subprocess
import sys
import time

import distributed
import psutil
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from crowdmpc.common.release import release
from crowdmpc.scripts.benchmark.commands import replay
from crowdmpc.scripts.benchmark.folder import ResultFolder
from crowdmpc.scripts.benchmark.runner import run_benchmark
from crowdmpc.scripts.run import Run, parse_agents
from support import COMMAND, FIXTURES, crowdmpc

CIRCLE = "CrowdMPC/CircleCrossing-v0"
ARGUMENTS = [
    "benchmark",
    "--env",
    CIRCLE,
    "--agents",
    "orca,mine:Jittery",
    "--episodes",
    "20",
    "--seed",
    "3",
]
OWN_AGENT = """
import pathlib, time
import numpy as np

class Jittery:
    def __init__(self, env):
        self.env = env.unwrapped

    def act(self, observation):
        while self.env.np_random_seed > 15 and pathlib.Path("hold").exists():
            pathlib.Path("holding").touch()
            time.sleep(0.02)
        if self.env.np_random_seed == 7 and observation["step"] == 2:
            raise RuntimeError("flat tyre")
        return np.random.uniform(0, 1, 2)
"""
CLUSTER = """
import distributed, sys
cluster = distributed.LocalCluster(
    n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", host="127.0.0.1",
    dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0", local_directory=".",
)
print(cluster.scheduler_address, flush=True)
sys.stdin.readline()
cluster.sync(cluster.scheduler.close)
"""


def rows_in(folder):
    rows = map(json.loads, (folder / "episodes.jsonl").read_text().splitlines())
    return [{key: value for key, value in row.items() if key != "latency_ms"} for row in rows]


def wait_until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.05)
    raise TimeoutError


@pytest.fixture
def home(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_AGENT)
    return tmp_path


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "mine.py").write_text(OWN_AGENT)
    result = crowdmpc(*ARGUMENTS, "--out", "out", cwd=folder)
    assert result.returncode == 0, result.stderr
    assert (
        "mine:Jittery raised in 1 episode(s), first at seed 7: RuntimeError: flat tyre"
        in result.stdout
    )
    return rows_in(folder / "out")


def test_every_agent_meets_every_seed_and_the_same_crowds(unbroken):
    assert [(row["agent"], row["seed"]) for row in unbroken] == [
        (a, s) for a in ("orca", "mine:Jittery") for s in range(3, 23)
    ]
    assert [row["crowd"] for row in unbroken[:20]] == [row["crowd"] for row in unbroken[20:]]
    assert [row["seed"] for row in unbroken if row["outcome"] == "error"] == [7]


@pytest.mark.parametrize("blow", ["ctrl-c", "kill", "dead worker"])
def test_a_broken_run_resumes_to_the_same_rows(blow, home, unbroken):
    (home / "hold").touch()
    command = [*COMMAND, *ARGUMENTS, "--out", "out", "--workers", "2"]
    # A shell's background jobs inherit a deaf ear for Ctrl-C.
    process = subprocess.Popen(
        command,
        cwd=home,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_until(
            lambda: (home / "holding").exists() and (home / "out" / "episodes.jsonl").stat().st_size
        )
        wait_until(lambda: (home / "out" / "episodes.jsonl").read_text().count("\n") == 33)
        workers = [
            child
            for child in psutil.Process(process.pid).children()
            if "popen_loky" in str(child.cmdline())
        ]
        if blow == "dead worker":
            workers[0].kill()
        else:
            process.send_signal(signal.SIGINT if blow == "ctrl-c" else signal.SIGKILL)
        complaint = process.communicate(timeout=120)[1]  # It ends only when the workers have too.
    finally:
        process.kill()
    assert process.returncode != 0
    assert "Traceback" not in complaint
    assert ("a worker died" in complaint) == (blow == "dead worker")
    assert ("Stopped while running: mine:Jittery at seed 16" in complaint) == (blow == "ctrl-c")
    assert 0 < len(rows_in(home / "out")) < 40

    with (home / "out" / "episodes.jsonl").open("a") as file:
        file.write('{"agent": "orca", "se')
    (home / "hold").unlink()
    assert crowdmpc(*ARGUMENTS, "--out", "out", cwd=home).returncode == 0
    assert rows_in(home / "out") == unbroken


def test_episodes_that_raised_run_again_once_the_agent_is_mended(home):
    assert "raised in 1" in crowdmpc(*ARGUMENTS, "--out", "out", cwd=home).stdout
    (home / "mine.py").write_text(OWN_AGENT.replace("== 7", "== -7"))
    again = crowdmpc(*ARGUMENTS, "--out", "out", cwd=home)
    assert "Keeping 39 episodes" in again.stderr
    assert [row["error"] for row in rows_in(home / "out")] == [None] * 40


def test_mpc_rows_are_the_same_on_a_dask_cluster(tmp_path):
    run = Run("CrowdMPC/Mission-v0", parse_agents("adaptive-mpc,orca", {}), 12)
    run_benchmark(run, tmp_path / "here")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster:
        run_benchmark(run, tmp_path / "there", scheduler=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 24
    assert rows_in(tmp_path / "there") == rows_in(tmp_path / "here")


@pytest.mark.parametrize("blow", ["kill", "shutdown"])
def test_a_lost_scheduler_is_one_line_and_keeps_the_rows(blow, home, unbroken):
    (home / "hold").touch()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as started:
        cluster = subprocess.Popen([sys.executable, "-c", CLUSTER], cwd=home, **pipes)
        started.enter_context(cluster)
        started.callback(cluster.kill)
        address = cluster.stdout.readline().strip()
        command = [*COMMAND, *ARGUMENTS, "--out", "out", "--scheduler", address]
        process = subprocess.Popen(command, cwd=home, stderr=subprocess.PIPE, text=True)
        started.callback(process.kill)
        wait_until(
            lambda: (home / "holding").exists() and (home / "out" / "episodes.jsonl").stat().st_size
        )
        cluster.kill() if blow == "kill" else cluster.stdin.close()
        complaint = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "Traceback" not in complaint, complaint
    assert f"error: the Dask scheduler at {address} was lost" in complaint
    kept = rows_in(home / "out")
    assert kept
    assert all(row in unbroken for row in kept)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_folder_with_a_different_run_is_refused_and_left_whole(tmp_path):
    run = Run(CIRCLE, parse_agents("orca", {}), 2)
    run_benchmark(run, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"different run \(other seed\)"):
        run_benchmark(Run(CIRCLE, run.agents, 2, seed=1), tmp_path)
    with (
        ResultFolder(tmp_path).claimed(run),
        pytest.raises(ValueError, match="another benchmark is writing"),
    ):
        run_benchmark(run, tmp_path)
    assert contents(tmp_path) == before
    (tmp_path / "run.json").unlink()
    with pytest.raises(ValueError, match="from something else"):
        run_benchmark(run, tmp_path)


def test_a_changed_policy_file_makes_a_different_run(tmp_path):
    policy = shutil.copy(FIXTURES / "version-1" / "policy.safetensors", tmp_path)
    run = Run("CrowdMPC/Mission-v0", parse_agents(f"mine={policy}", {}), 1)
    run_benchmark(run, tmp_path / "out")
    shutil.copy(FIXTURES / "version-1" / "predictor.safetensors", policy)
    with pytest.raises(ValueError, match=r"different run \(other files\)"):
        run_benchmark(run, tmp_path / "out")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURES / "version-1" / "benchmark", tmp_path / "stored")


def test_a_result_of_release_one_opens_and_replays(stored):
    before, written = rows_in(stored), json.loads((stored / "summary.json").read_text())
    with pytest.warns(UserWarning, match="2 of the 2 episodes of .* were run by crowdmpc 1.0"):
        summary, _ = run_benchmark(ResultFolder(stored).run(), stored)
    assert rows_in(stored) == before
    for name, figures in written["agents"].items():
        assert {key: summary["agents"][name][key] for key in figures} == figures
        assert summary["agents"][name]["spl"] is None
    (pair,) = json.loads((stored / "summary.json").read_text())["comparisons"]
    assert {"difference", "low", "high", "p_value"} <= pair["cost"].keys()
    replay(stored, "orca", 1, stored / "one.gif")
    assert (stored / "one.gif").read_bytes().startswith(b"GIF")


def test_no_agents_figures_mix_the_episodes_of_two_releases(stored):
    *finished, begun, _ = rows_in(stored)
    kept = "".join((stored / "episodes.jsonl").read_text().splitlines(keepends=True)[:3])
    (stored / "episodes.jsonl").write_text(kept)
    with pytest.warns(UserWarning, match="another release of crowdmpc began|were run by"):
        summary, rows = run_benchmark(ResultFolder(stored).run(), stored)
    assert rows_in(stored)[:2] == finished
    assert [row["release"] for row in rows[2:]] == [release()] * 2
    assert json.loads((stored / "replaced-episodes-1.jsonl").read_text()).items() >= begun.items()
    (note,) = summary["notes"]
    assert note.startswith("2 of the 2 episodes of orca were run by crowdmpc 1.0")
    assert note in (stored / "report.html").read_text()
    assert [agent["jerk"] is None for agent in summary["agents"].values()] == [True, False]


def test_a_result_of_a_newer_release_is_refused_by_name(stored):
    (stored / "run.json").write_text(
        (stored / "run.json").read_text().replace('"version": 1', '"version": 2')
    )
    with pytest.raises(ValueError, match="crowdmpc-benchmark format version 2"):
        replay(stored)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(name=st.sampled_from(["run.json", "episodes.jsonl"]), data=st.data())
def test_a_result_with_a_senseless_field_is_refused_by_name(name, data, stored):
    original = (FIXTURES / "version-1" / "benchmark" / name).read_text()
    record = json.loads(original if name == "run.json" else original.splitlines()[0])
    key = data.draw(st.sampled_from(sorted(set(record) - {"files"})))
    record[key] = data.draw(st.sampled_from([[[{}]], {"?": []}]))
    (stored / name).write_text(json.dumps(record) + "\n")
    try:
        with pytest.raises(ValueError, match=name):
            replay(stored)
    finally:
        (stored / name).write_text(original)


def test_a_run_takes_the_keywords_of_the_env_as_well_as_the_scenarios(tmp_path):
    def crowd(name, **keywords):
        run = Run(CIRCLE, parse_agents("orca", {}), 1, settings=keywords)
        [row] = run_benchmark(run, tmp_path / name)[1]
        assert Run.from_record(json.loads((tmp_path / name / "run.json").read_text())) == run
        return row["crowd"]

    assert crowd("training", stream="training") != crowd("test")
