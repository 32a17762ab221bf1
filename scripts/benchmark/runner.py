"""Running what a folder still lacks, and summing it up."""

import itertools
import json
import sys
import uuid
from pathlib import Path
from typing import Any

from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.summary import compare, summarize
from crowdmpc.common.files import write_whole
from crowdmpc.common.storage import stamp
from crowdmpc.scripts.benchmark.folder import REPORT, SUMMARY, TABLES, ResultFolder
from crowdmpc.scripts.benchmark.run import Run
from crowdmpc.scripts.benchmark.workers import Batch, Cast, agent_for, results_of
from crowdmpc.scripts.options import progress_bar
from crowdmpc.scripts.report.page import report_page
from crowdmpc.scripts.report.tables import FORMATS

BATCH_SIZE = 5


def run_benchmark(
    run: Run, out: Path, workers: int = 1, scheduler: str | None = None
) -> tuple[dict[str, Any], list[Row]]:
    """Fill `out`, going on from what it holds. Returns the summary and the rows."""
    folder, token = ResultFolder(out), uuid.uuid4().hex
    folder.check_free_for(run)
    # Made here first: a wrong name stops the run before it starts, and workers find the
    # calibrations in the cache.
    cast = {e.name: agent_for(Batch(run, e, [], token)) for e in run.entrants}
    with folder.claimed(run):
        rows = folder.rows(run)
        folder.rewrite(rows)
        # An error may have been mended since, so those episodes run again.
        done = {(row["agent"], row["seed"]) for row in rows if not row["error"]}
        if done:
            print(
                f"Keeping {len(done)} episodes from {out}; delete it to start anew", file=sys.stderr
            )
        batches = []
        for entrant in run.entrants:
            seeds = [seed for seed in run.seeds if (entrant.name, seed) not in done]
            firsts = range(0, len(seeds), BATCH_SIZE)
            batches += [Batch(run, entrant, seeds[i : i + BATCH_SIZE], token) for i in firsts]
        with progress_bar() as progress:
            total = run.episodes * len(run.entrants)
            task = progress.add_task(f"Episodes of {run.env}", total=total, completed=len(done))
            for finished in results_of(batches, workers, scheduler) if batches else ():
                folder.append(finished)
                progress.advance(task, len(finished))

        rows = folder.rows(run)
        folder.rewrite(rows)
        summary = _summary(run, rows, cast)
        write_whole(out / SUMMARY, json.dumps(summary, indent=1))
        for kind, name in TABLES.items():
            write_whole(out / name, FORMATS[kind](summary))
        write_whole(out / REPORT, report_page(run, summary, rows, cast))
    return summary, rows


def _summary(run: Run, rows: list[Row], cast: Cast) -> dict[str, Any]:
    own = {name: [row for row in rows if row["agent"] == name] for name in cast}
    promises = {name: getattr(agent, "promise", None) for name, (_, agent) in cast.items()}
    return {
        **stamp("benchmark"),
        "env": run.env,
        "settings": run.settings,
        "seed": run.seed,
        "episodes": run.episodes,
        "agents": {
            name: summarize(own[name]) | {"promise": promises[name] and str(promises[name])}
            for name in cast
        },
        "comparisons": [
            {"first": first, "second": second, **compare(own[first], own[second])}
            for first, second in itertools.combinations(cast, 2)
        ],
    }
