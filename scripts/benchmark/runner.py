"""Running what a folder still lacks, and summing it up."""

import itertools
import json
import sys
import uuid
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from crowdmpc.agents.evaluation.comparison import compare
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.summary import summarize
from crowdmpc.agents.evaluation.workers import working
from crowdmpc.agents.factory import is_shielded
from crowdmpc.common.files import write_whole
from crowdmpc.common.progress import progress_bar
from crowdmpc.common.release import release
from crowdmpc.common.storage import stamp
from crowdmpc.envs.env import scenario_of
from crowdmpc.scripts.benchmark.batches import Batch, Cast, agent_for, run_batch
from crowdmpc.scripts.benchmark.curves import sweep_summary
from crowdmpc.scripts.benchmark.folder import PICTURE, REPORT, SUMMARY, TABLES, ResultFolder
from crowdmpc.scripts.benchmark.run import Run
from crowdmpc.scripts.report.charts import sweep_chart
from crowdmpc.scripts.report.page import report_page
from crowdmpc.scripts.report.tables import FORMATS

BATCH_SIZE = 5


def run_benchmark(
    run: Run, out: Path, workers: int = 1, scheduler: str | None = None
) -> tuple[dict[str, Any], list[Row]]:
    """Run the episodes that `out` still lacks, and write the summary, tables and report.

    Args:
        run: The agents and episodes.
        out: A new folder, or one that holds a part of the same run.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, to be used in their place.

    Returns:
        The content of summary.json, and all rows.

    Raises:
        ValueError: If an agent can't be made, or `out` holds another run or is in use.
        OSError: If a worker died or the scheduler was lost. Finished rows are kept.
    """
    folder, token = ResultFolder(out), uuid.uuid4().hex
    folder.check_free_for(run)
    # Made here first: a wrong name stops the run before it starts, and workers find the
    # calibrations in the cache.
    cast = {e.name: agent_for(Batch(run, e, [], token)) for e in run.entrants}
    with folder.claimed(run):
        rows = folder.rows(run)
        folder.rewrite(rows)
        # An error may have been mended since, so those episodes run again. Not for a certificate:
        # trying again until nothing goes wrong would void it.
        kept = [row for row in rows if run.claim or not row["error"]]
        done = {(row["agent"], row["seed"]) for row in kept}
        notes = _notes_on_releases(run, kept)
        if notes and run.claim:
            raise ValueError(
                f"{out} holds episodes of another release of crowdmpc, and a certificate is for "
                "one unchanged agent; choose another --out"
            )
        for note in notes:
            warnings.warn(f"{note} Choose another --out to run them anew.", stacklevel=2)
        if done:
            print(
                f"Keeping {len(done)} episodes from {out}; delete it to start anew", file=sys.stderr
            )
        batches = []
        for entrant in run.entrants:
            seeds = [seed for seed in run.seeds if (entrant.name, seed) not in done]
            firsts = range(0, len(seeds), BATCH_SIZE)
            batches += [Batch(run, entrant, seeds[i : i + BATCH_SIZE], token) for i in firsts]
        pool = working(min(workers, len(batches)), scheduler if batches else None)
        with progress_bar() as progress, pool as results_of:
            total = run.episodes * len(run.entrants)
            task = progress.add_task(f"Episodes of {run.env}", total=total, completed=len(done))
            for finished in results_of(run_batch, batches):
                folder.append(finished)
                progress.advance(task, len(finished))

        rows = folder.rows(run)
        folder.rewrite(rows)
        summary = _summary(run, rows, cast) | {"notes": notes}
        write_whole(out / SUMMARY, json.dumps(summary, indent=1))
        for kind, name in TABLES.items():
            write_whole(out / name, _utf8(FORMATS[kind](summary)))
        if run.curves:
            write_whole(out / PICTURE, _utf8(sweep_chart(summary)))
        write_whole(out / REPORT, _utf8(report_page(run, summary, rows, cast)))
    return summary, rows


def _notes_on_releases(run: Run, kept: list[Row]) -> list[str]:
    """A sentence for each agent of ours, or shield, with kept rows that another release made."""
    counts = Counter((row["agent"], row.get("release", "1.0")) for row in kept)
    ours = [e.name for e in run.entrants if run.claim or e.is_built_in or is_shielded(e.agent)]
    return [
        f"{count} of the {run.episodes} episodes of {name} were run by crowdmpc {made_by}. The "
        f"agent may have changed since: any others, and its promise, are those of {release()}."
        for (name, made_by), count in counts.items()
        if name in ours and made_by != release()
    ]


def _utf8(text: str) -> bytes:
    """A name that the locale couldn't decode holds raw bytes: read as UTF-8, or else escaped."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace").encode()


def _summary(run: Run, rows: list[Row], cast: Cast) -> dict[str, Any]:
    own = {name: [row for row in rows if row["agent"] == name] for name in cast}
    promises = {name: getattr(agent, "promise", None) for name, (_, agent) in cast.items()}
    time_limit = scenario_of(next(iter(cast.values()))[0]).time_limit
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
        **({"sweep": sweep_summary(run, own, time_limit)} if run.curves else {}),
    }
