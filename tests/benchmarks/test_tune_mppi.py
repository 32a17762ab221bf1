import json

from tune_mppi import tune

from crowdmpc.agents import make_agent
from support import make


def test_it_takes_the_best_finalist_on_tuning_seeds_and_resumes(tmp_path):
    def run():
        sizes = {"rounds": 1, "pairs": 1, "episodes": 1, "final_episodes": 1}
        tune("CircleCrossing-v0", ["num_pedestrians=2"], **sizes, out=tmp_path)
        paths = (tmp_path / name / "episodes.jsonl" for name in ("round-0", "final"))
        return [json.loads(line) for path in paths for line in path.read_text().splitlines()]

    rows = run()
    assert [row["seed"] for row in rows] == [100_000] * 2 + [100_001] * 3
    best = min(rows[2:], key=lambda row: (row["outcome"] != "success", row["time"]))
    finalists = json.loads((tmp_path / "final" / "run.json").read_text())["entrants"]
    options = {finalist["name"]: finalist["options"] for finalist in finalists}
    assert json.loads((tmp_path / "tuning.json").read_text()) == options[best["agent"]]
    make_agent("mppi", make("CircleCrossing-v0"), tuning=tmp_path / "tuning.json")
    assert run() == rows  # Their latencies would differ if they had run again.
