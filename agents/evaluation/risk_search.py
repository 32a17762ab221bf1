"""Finding the smallest regions at which an agent can be certified.

docs/certificates.md has the statement, and why the search doesn't weaken it.
"""

import contextlib
import dataclasses
import json
import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from crowdmpc.agents.evaluation.certificate import Certificate, Claim, rounded_up
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.runner import (
    EpisodeJob,
    Participant,
    behaviour_of,
    drive,
    driving,
    spot_checks,
)
from crowdmpc.agents.evaluation.workers import Pool
from crowdmpc.agents.interface import Agent
from crowdmpc.common.files import write_whole
from crowdmpc.common.progress import progress_bar
from crowdmpc.envs import CrowdEnv

# The factors on the radii that are tried. The first is a floor, because simulated people who always
# give way would make any factor look safe.
FACTORS: tuple[float, ...] = (0.2, 0.35, 0.6, 1.0, 1.5, 2.2)
# A robot that evades steers by the cost of a collision, which only a factor above 1 changes.
EVADING_FACTORS = (FACTORS[0], *(factor for factor in FACTORS if factor > 1))
# Tuning accepts a factor if none of TUNING_TRIPS / risk trips fails, or of MOST_TUNING_TRIPS.
TUNING_TRIPS = 2.0
MOST_TUNING_TRIPS = 500
# The search drives blocks of seeds, far beyond those that users take. Block b begins at b * SEEDS.
SEEDS = 10**9
TUNING_BLOCK = 1
# What a search keeps of each row, besides a digest of the agent's behaviour.
_KEPT = ("agent", "seed", "outcome", "time", "cost", "collided_with", "to_blame")


class Attempt(NamedTuple):
    """An attempt at a certificate. The chance of error is split evenly among all the attempts.

    Attributes:
        block: The block of seeds that it drives.
        allowed_failures: Its number of episodes is the least that shows the risk despite these.
    """

    block: int
    allowed_failures: int


# The least factor is often safe enough. It is fixed beforehand, so it can be tested without tuning,
# and if it fails, its episodes serve the tuning.
UNTUNED_ATTEMPT = Attempt(TUNING_BLOCK, allowed_failures=0)
# A tuned factor needs fresh seeds. The last attempt can show a risk that is only just kept.
TUNED_ATTEMPTS = (Attempt(2, allowed_failures=1), Attempt(5, allowed_failures=6))


class RiskNotReachedError(ValueError):
    """No size of the regions could be certified. `certificate` has the best bound found."""

    def __init__(self, certificate: Certificate) -> None:
        super().__init__(
            f"a risk of {certificate.risk:g} can't be certified here. The best bound found is "
            f"{rounded_up(certificate.bound)}: {certificate.chosen.name} failed in "
            f"{certificate.collisions} of {certificate.episodes} episodes. Ask for a higher risk, "
            "or try the other fallback"
        )
        self.certificate = certificate

    def __reduce__(self) -> tuple[Any, ...]:
        return RiskNotReachedError, (self.certificate,)


@dataclasses.dataclass
class RiskSearch:
    """A search for the least factor on an agent's radii at which it earns a certificate.

    Attributes:
        agent_at: Makes the agent whose radii are multiplied by a factor.
        env: The env whose episodes it drives.
        claim: What is to be shown.
        names: The agent's name and the env's description, for the certificate.
        pool: Runs the episodes.
        notes: A file that keeps the finished episodes, so that a broken search resumes. A few of
            them are driven again, and they count only if the agent repeats those.
        has_users_code: Whether the agent has a policy or predictor of the user's. Such code can
            change in ways that few episodes show, so its certificate rests on no stored episode.
    """

    agent_at: Callable[[float], Agent]
    env: CrowdEnv
    claim: Claim
    names: tuple[str, str]
    pool: Pool
    notes: Path | None
    has_users_code: bool = True

    def __post_init__(self) -> None:
        # The finished episodes, by their block and factor, and then by their seed.
        self._rows: dict[tuple[int, float], dict[int, Row]] = defaultdict(dict)
        if self.notes is not None:
            with contextlib.suppress(OSError, ValueError):
                # Only whole lines count, and the notes of release 1.2 have none.
                for block, factor, row in map(json.loads, self.notes.read_text().split("\n")[:-1]):
                    self._rows[block, factor][row["seed"]] = row

    def run(self) -> tuple[float, Certificate]:
        """Return the factor, and its certificate.

        Raises:
            RiskNotReachedError: No attempt earned a certificate.
            ValueError: The agent raised in an episode.
        """
        claim = dataclasses.replace(self.claim, attempts=1 + len(TUNED_ATTEMPTS))
        factors = FACTORS if claim.in_motion else EVADING_FACTORS
        failed = []
        for attempt in (UNTUNED_ATTEMPT, *TUNED_ATTEMPTS):
            episodes = claim.episodes_allowing(attempt.allowed_failures)
            factor = FACTORS[0] if attempt is UNTUNED_ATTEMPT else self._tuned(factors)
            # A hopeless attempt is cut short, but the last is finished for the sake of its bound.
            is_last = attempt is TUNED_ATTEMPTS[-1] or factor == FACTORS[-1]
            most_failures = episodes if is_last else attempt.allowed_failures
            rows = self._drive(attempt.block, factor, episodes, most_failures, is_tuning=False)
            if len(rows) == episodes:
                agents = {rows[0]["agent"]: f"{self.names[0]} with {factor:g} times its radii"}
                time_limit = self.env.scenario.time_limit
                certificate = Certificate.of(claim, agents, rows, self.names[1], time_limit)
                if certificate.holds:
                    return factor, certificate
                failed.append(certificate)
            if is_last:
                break
            if attempt is not UNTUNED_ATTEMPT:
                factors = factors[factors.index(factor) + 1 :]
        raise RiskNotReachedError(min(failed, key=lambda certificate: certificate.bound))

    def confirms(self, factor: float, certificate: Certificate) -> bool:
        """Whether today's agent repeats a few of the episodes that earned a cached certificate.

        It is False if the notes no longer have those episodes.
        """
        stored = self._rows[certificate.seed // SEEDS, factor]
        return len(stored) == certificate.episodes and self._repeats(self._at(factor), stored)

    def _tuned(self, factors: tuple[float, ...]) -> float:
        """Return the least factor at which no tuning trip fails, or else the last to fail."""
        episodes = min(math.ceil(TUNING_TRIPS / self.claim.risk), MOST_TUNING_TRIPS)
        first_failures = {}
        for factor in factors:
            rows = self._drive(TUNING_BLOCK, factor, episodes, most_failures=0, is_tuning=True)
            if not self.claim.fails(rows[-1]):
                return factor
            first_failures[factor] = len(rows)
        return max(factors, key=lambda factor: (first_failures[factor], factor))

    def _drive(
        self, block: int, factor: float, episodes: int, most_failures: int, *, is_tuning: bool
    ) -> list[Row]:
        """Return the rows of a block's seeds in order, until more than `most_failures` fail.

        Failures are counted in the order of the seeds, and not in that in which episodes finish,
        so that the result is the same with any number of workers.
        """
        participant = self._at(factor)
        known = self._rows[block, factor]
        # Any choice of the factor is valid, so the tuning needs less care than an attempt.
        may_count = is_tuning or not self.has_users_code
        if not (may_count and self._repeats(participant, known)):
            known.clear()
        self._rewrite_notes()

        seeds = range(block * SEEDS, block * SEEDS + episodes)
        jobs = [EpisodeJob(participant, seed) for seed in seeds if seed not in known]
        title = f"{'Tuning' if is_tuning else 'Certifying'} at {factor:g}"
        rows = []
        failures = 0
        with progress_bar() as progress, driving(self.pool, _short_row, jobs) as finished:
            task = progress.add_task(title, total=episodes)
            for seed in seeds:
                while seed not in known:
                    self._note(block, factor, next(finished))
                rows.append(known[seed])
                progress.advance(task)
                failures += self.claim.fails(known[seed])
                if failures > most_failures:
                    break
        return rows

    def _rewrite_notes(self) -> None:
        """Leave in the notes only whole lines, and only the rows that are still held."""
        if self.notes is not None:
            lines = [_line(*key, row) for key, rows in self._rows.items() for row in rows.values()]
            with contextlib.suppress(OSError):  # A search works without its notes.
                write_whole(self.notes, "".join(lines))

    def _note(self, block: int, factor: float, row: Row) -> None:
        self._rows[block, factor][row["seed"]] = row
        if self.notes is not None:
            with contextlib.suppress(OSError), self.notes.open("a") as file:
                file.write(_line(block, factor, row))

    def _at(self, factor: float) -> Participant:
        env, agent = self.env, self.agent_at(factor)
        return Participant(f"factor {factor:g}", lambda: (env, agent))

    def _repeats(self, participant: Participant, stored: dict[int, Row]) -> bool:
        """Whether the agent behaves in a few of the stored episodes as it did then."""
        checks = spot_checks([stored[seed] for seed in sorted(stored)])
        jobs = [EpisodeJob(participant, row["seed"]) for row in checks]
        with driving(self.pool, _short_row, jobs) as rows:
            return all(row["behaviour"] == stored[row["seed"]]["behaviour"] for row in rows)


def _line(block: int, factor: float, row: Row) -> str:
    return json.dumps([block, factor, row]) + "\n"


def _short_row(job: EpisodeJob) -> Row:
    """Drive an episode. An agent that raises has a fault, which no size of the regions mends."""
    row = drive(job)
    if row["error"]:
        raise ValueError(
            f"the search for a risk stopped, since the agent raised at seed {job.seed}: "
            f"{row['error']}"
        )
    return {key: row[key] for key in _KEPT} | {"behaviour": behaviour_of(row)}
