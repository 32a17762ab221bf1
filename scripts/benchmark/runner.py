"""Running a benchmark: checking a folder's episodes, driving the missing ones, and reporting."""

import functools
import itertools
import json
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.runner import (
    EpisodeJob,
    Participant,
    behaviour_of,
    drive,
    driving,
    promise_of,
    reporting_delays,
    spot_checks,
)
from crowdmpc.agents.evaluation.summary import compare, summarize
from crowdmpc.agents.evaluation.workers import Pool, working
from crowdmpc.agents.factory import is_shielded
from crowdmpc.common.files import check_writable
from crowdmpc.common.progress import progress_bar
from crowdmpc.common.release import release
from crowdmpc.common.storage import stamp
from crowdmpc.envs import Recording
from crowdmpc.envs.env import scenario_of
from crowdmpc.scripts.benchmark.fingerprints import FileStates, Fingerprints, files_read
from crowdmpc.scripts.benchmark.folder import (
    CSV,
    FINGERPRINTS,
    LATEX,
    MARKDOWN,
    PICTURE,
    REPORT,
    RUN,
    SUMMARY,
    ResultFolder,
)
from crowdmpc.scripts.benchmark.sweeps import sweep_summary
from crowdmpc.scripts.report.charts import add_legend, charts_of, families_of, pdf_of, svg_of
from crowdmpc.scripts.report.page import report_page
from crowdmpc.scripts.report.tables import latex, markdown, paper_table, spreadsheet, whole_table
from crowdmpc.scripts.run import AgentSpec, Run


def run_benchmark(
    run: Run,
    out: Path,
    workers: int = 1,
    scheduler: str | None = None,
    columns: list[str] | None = None,
) -> tuple[dict[str, Any], list[Row]]:
    """Run the episodes that `out` still lacks, and write the summary, tables and report.

    Args:
        run: The agents and episodes.
        out: A new folder, or one that holds a part of the same run.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, to be used in their place.
        columns: The headings of table.tex; by default those that a paper prints.

    Returns:
        The content of summary.json, and all rows.

    Raises:
        ValueError: If an agent can't be made, or `out` holds another run or is in use, or a
            certificate's episodes of an agent that has changed.
        OSError: If a worker died or the scheduler was lost. Finished rows are kept.
    """
    if workers > 1 and scheduler is not None:
        raise ValueError("a Dask cluster has its own workers: give --workers or --scheduler")
    folder = ResultFolder(out)
    folder.check_free_for(run)
    # `out` itself is made only once the agents are, so that a mistake leaves nothing behind.
    check_writable(next(path for path in (out, *out.parents) if path.exists()) / RUN)
    filler = _FolderFiller(run, folder)
    with folder.claimed(run):
        notes = filler.fill(workers, scheduler)
        rows = folder.tidied_rows(run)  # They were appended in the order in which they finished.
        summary = _summary(run, rows, filler.participants) | {"notes": notes}
        is_mission = scenario_of(filler.participants[run.agents[0].name].env_and_agent[0]).mission
        folder.write(SUMMARY, json.dumps(summary, indent=1))
        folder.write(CSV, spreadsheet(summary))
        folder.write(MARKDOWN, markdown(whole_table(summary)))
        folder.write(LATEX, latex(paper_table(summary, columns, is_mission)))
        pictures = _write_charts(folder, run, summary, is_mission)
        folder.write(REPORT, report_page(run, summary, rows, filler.participants, pictures))
    return summary, rows


def _write_charts(
    folder: ResultFolder, run: Run, summary: dict[str, Any], is_mission: bool
) -> dict[str, str]:
    """Write each chart as PDF, and return them as SVG by their names."""
    pictures = {}
    for name, figure in charts_of(run, summary, is_mission).items():
        pictures[name] = svg_of(figure)
        if run.curves:
            folder.write(PICTURE, pictures[name])
        else:  # The report has one legend for all of its charts, but a PDF stands alone.
            add_legend(figure, dict.fromkeys(families_of(run, summary), ""))
        folder.write_chart(name, pdf_of(figure))
    return pictures


class _FolderFiller:
    """Brings a folder to hold every episode of a run, each driven by today's agent.

    The agents are made at once, so that a wrong name stops the run before anything is written,
    and so that the workers find the calibrations in the cache.
    """

    def __init__(self, run: Run, folder: ResultFolder) -> None:
        self._run, self._folder = run, folder
        self.participants: dict[str, Participant] = {}
        self._fingerprints = Fingerprints(folder.path / FINGERPRINTS)
        for spec in run.agents:
            self._make(spec)

    def _make(self, spec: AgentSpec) -> None:
        make = functools.partial(self._run.make_env_and_agent, spec)
        participant = self.participants[spec.name] = Participant(spec.name, make)
        # Our own agents say for themselves why they take long to make.
        in_progress = [f"the making of {spec.name}"] if spec.has_users_code else []
        with reporting_delays(lambda: in_progress), files_read() as files:
            env, agent = participant.env_and_agent
        promise_of(agent, env)  # This refuses an agent that a factory made for another robot.
        self._fingerprints.add_agent(spec, agent, files)

    def fill(self, workers: int, scheduler: str | None) -> list[str]:
        """Check the stored episodes and drive the missing ones. Return notes for the report."""
        run, folder = self._run, self._folder
        stored = folder.tidied_rows(run)  # A crash may have left half a line.
        # An error may have been mended since, so those episodes run again. Not for a certificate:
        # trying again until nothing goes wrong would void it.
        kept = [row for row in stored if run.claim or not row["error"]]
        if run.claim and _of_other_releases(run, kept):
            raise ValueError(
                f"{folder.path} holds episodes of another release of crowdmpc, and a certificate "
                "is for one unchanged agent; choose another --out"
            )
        kept = self._without_unfinished_of_other_releases(kept)
        unchanged = self._fingerprints.load_unchanged()
        checks = {spec.name: self._to_check(spec, kept, unchanged) for spec in run.agents}
        total = run.episodes * len(run.agents)
        jobs = total - len(kept) + sum(map(len, checks.values()))
        with working(min(workers, jobs), scheduler if jobs else None) as pool:
            for name, rows in checks.items():
                if (seed := self._first_difference(pool, name, rows)) is not None:
                    self._set_aside(
                        name,
                        f"{name} no longer drives seed {seed} as stored in {folder.path}: it has "
                        "changed, or it depends on more than the episode's seed",
                    )
                    kept = [row for row in kept if row["agent"] != name]
            notes = _notes_on_releases(run, kept)
            for note in notes:
                warnings.warn(f"{note} Choose another --out to run them anew.", stacklevel=3)
            if kept:
                print(
                    f"Keeping {len(kept)} episodes from {folder.path}; delete it to start anew",
                    file=sys.stderr,
                )
            self._fingerprints.save()
            self._drive_missing(pool, kept)
        return notes

    def _without_unfinished_of_other_releases(self, kept: list[Row]) -> list[Row]:
        """Set aside what another release began, or one rate would be of two different agents."""
        counts = Counter(row["agent"] for row in kept)
        for name in dict.fromkeys(name for name, _ in _of_other_releases(self._run, kept)):
            if counts[name] < self._run.episodes:
                self._set_aside(name, f"another release of crowdmpc began the episodes of {name}")
                kept = [row for row in kept if row["agent"] != name]
        return kept

    def _to_check(self, spec: AgentSpec, kept: list[Row], unchanged: set[str]) -> list[Row]:
        """Return the stored rows that the agent must repeat for all of its rows to count."""
        own = [row for row in kept if row["agent"] == spec.name]
        # No fingerprint sees all that a user's code depends on, in an agent or in the crowd, and a
        # certificate must never be wrong.
        if self._run.claim and (spec.has_users_code or self._run.settings_that_name_code()):
            return own
        if not spec.has_users_code:
            # The release and the run's record identify it, unless our source was edited. The
            # rows of another release can't be repeated, and get a note.
            of_this_release = [row for row in own if row.get("release") == release()]
            return spot_checks(of_this_release) if spec.is_repeatable else []
        return spot_checks(own) if spec.name in unchanged else own

    def _first_difference(self, pool: Pool, name: str, rows: list[Row]) -> int | None:
        """Drive stored episodes again, and return a seed at which the agent now does otherwise."""
        if not rows:
            return None
        expected = {row["seed"]: behaviour_of(row) for row in rows}
        jobs = (EpisodeJob(self.participants[name], seed) for seed in expected)
        with progress_bar() as progress, driving(pool, _row_and_files, jobs) as finished:
            task = progress.add_task(f"Checking stored episodes of {name}", total=len(rows))
            for row, files in finished:
                if behaviour_of(row) != expected[row["seed"]]:
                    return int(row["seed"])
                self._fingerprints.add_files(name, files)
                progress.advance(task)
        return None

    def _set_aside(self, name: str, cause: str) -> None:
        """Move the rows of an agent that has changed out of the run, or refuse a certificate."""
        if self._run.claim:
            raise ValueError(
                f"{cause}. A certificate is for one unchanged agent: choose another --out, and a "
                "new --seed if these episodes led to the change"
            )
        path = self._folder.set_aside(self._run, name)
        warnings.warn(f"{cause}. Its episodes run anew; the old ones are in {path}", stacklevel=4)

    def _drive_missing(self, pool: Pool, kept: list[Row]) -> None:
        run = self._run
        done = {(row["agent"], row["seed"]) for row in kept}
        jobs = (
            EpisodeJob(participant, seed)
            for name, participant in self.participants.items()
            for seed in run.seeds
            if (name, seed) not in done
        )
        total = run.episodes * len(run.agents)
        with progress_bar() as progress, driving(pool, _row_and_files, jobs) as finished:
            task = progress.add_task(f"Episodes of {run.env}", total=total, completed=len(done))
            for row, files in finished:
                self._fingerprints.add_files(row["agent"], files)
                self._fingerprints.save()
                self._folder.append(row)
                progress.advance(task)


def _row_and_files(job: EpisodeJob) -> tuple[Row, FileStates]:
    """Drive an episode, and return its row and the files that were read meanwhile."""
    with files_read() as files:
        return drive(job), files


def _of_other_releases(run: Run, kept: list[Row]) -> Counter[tuple[str, str]]:
    """Count the rows that other releases made with our agents and shields, by agent and release."""
    ours = [
        spec.name for spec in run.agents if run.claim or spec.is_built_in or is_shielded(spec.agent)
    ]
    makers = ((row["agent"], row.get("release", "1.0")) for row in kept if row["agent"] in ours)
    return Counter((name, made_by) for name, made_by in makers if made_by != release())


def _notes_on_releases(run: Run, kept: list[Row]) -> list[str]:
    """Return a sentence for each agent of ours, or shield, that has rows of another release."""
    return [
        f"{count} of the {run.episodes} episodes of {name} were run by crowdmpc {made_by}. The "
        f"agent may have changed since, and the promise that is shown is that of {release()}."
        for (name, made_by), count in _of_other_releases(run, kept).items()
    ]


def _summary(run: Run, rows: list[Row], participants: dict[str, Participant]) -> dict[str, Any]:
    """Return the content of summary.json, but for its notes."""
    own = {name: [row for row in rows if row["agent"] == name] for name in participants}
    made = {name: participant.env_and_agent for name, participant in participants.items()}
    first_env, _ = made[run.agents[0].name]
    scenario = scenario_of(first_env)
    recording = scenario.recording
    return {
        **stamp("benchmark"),
        "env": run.env,
        "settings": run.settings,
        "seed": run.seed,
        "episodes": run.episodes,
        "assumptions": list(recording.assumptions) if isinstance(recording, Recording) else [],
        "agents": {
            name: summarize(own[name]) | {"promise": promise_of(agent, env)}
            for name, (env, agent) in made.items()
        },
        "comparisons": [
            {"first": first, "second": second, **compare(own[first], own[second])}
            for first, second in itertools.combinations(participants, 2)
        ],
        **({"sweep": sweep_summary(run, own, scenario.time_limit)} if run.curves else {}),
    }
