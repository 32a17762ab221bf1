"""Finding the smallest regions at which an agent can be certified: tune, freeze, and test.

docs/certificates.md has the statement, and why the search doesn't weaken it.
"""

import contextlib
import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from crowdmpc.agents.evaluation.certificate import Certificate, Claim, rounded_up
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.agents.evaluation.scoring import scored_episode
from crowdmpc.agents.evaluation.workers import Results
from crowdmpc.agents.interface import Agent
from crowdmpc.common.files import write_whole
from crowdmpc.common.progress import progress_bar
from crowdmpc.envs import CrowdEnv

# Simulated people who always give way would make any factor look safe, so the first is a floor.
FACTORS: tuple[float, ...] = (0.2, 0.35, 0.6, 1.0, 1.5, 2.2)
# A factor is tried for a certificate if none of so many trips fails: the first over the risk, but
# at most the second.
TUNING_TRIPS, MOST_TUNING_TRIPS = 2.0, 500
# In each attempt. The first is quick, and the second can show a risk that is only just kept.
ALLOWED_FAILURES = (1, 6)
# A factor that fails with a rate under this share of the risk gets the next attempt too.
NEAR_MISS = 0.5
# Tuning begins at this seed, and each attempt at a further multiple: far beyond those in use.
SEEDS, BATCH_SIZE = 10**9, 4
_KEPT = ("agent", "seed", "outcome", "time", "cost", "collided_with", "to_blame")

_unpickled: dict[bytes, Any] = {}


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
    """One search.

    Attributes:
        agent_at: makes the agent whose radii are multiplied by a factor.
        env: whose episodes it drives.
        claim: what is to be shown.
        names: of the agent and of the env, for the certificate.
        results: runs jobs.
        notes: a file that keeps the finished episodes, so that a broken search resumes.
    """

    agent_at: Callable[[float], Agent]
    env: CrowdEnv
    claim: Claim
    names: tuple[str, str]
    results: Results[Any, Any]
    notes: Path | None

    def run(self) -> tuple[float, Certificate]:
        """The factor, and its certificate.

        Raises:
            RiskNotReachedError: no attempt earned one.
        """
        self._rows: dict[str, list[Row]] = {}
        if self.notes is not None:
            with contextlib.suppress(OSError, ValueError):
                self._rows = json.loads(self.notes.read_text())
        attempts, left, tried = len(ALLOWED_FAILURES), FACTORS, []
        claim = dataclasses.replace(self.claim, attempts=attempts)
        for attempt, allowed in enumerate(ALLOWED_FAILURES, 1):
            episodes = claim.episodes_allowing(allowed)
            factor = self._tuned(left)
            # A hopeless attempt is cut short, but the last is finished for the sake of its bound.
            is_last = attempt == attempts or factor == FACTORS[-1]
            most = episodes if is_last else allowed
            rows = self._drive(f"Certifying at {factor:g}", factor, 2 * attempt, episodes, most)
            if len(rows) == episodes:
                agents = {rows[0]["agent"]: f"{self.names[0]} with {factor:g} times its radii"}
                time_limit = self.env.scenario.time_limit
                tried.append(Certificate.of(claim, agents, rows, self.names[1], time_limit))
                if tried[-1].holds:
                    return factor, tried[-1]
            if is_last:
                break
            was_near = sum(map(claim.fails, rows)) < NEAR_MISS * claim.risk * len(rows)
            left = FACTORS[FACTORS.index(factor) + (not was_near) :]
        raise RiskNotReachedError(min(tried, key=lambda each: each.bound))

    def _tuned(self, factors: tuple[float, ...]) -> float:
        """The least at which no tuning trip fails, or else the one that lasts longest."""
        episodes = min(math.ceil(TUNING_TRIPS / self.claim.risk), MOST_TUNING_TRIPS)
        first_failures = {}
        for factor in factors:
            rows = self._drive(f"Tuning at {factor:g}", factor, 1, episodes, 0)
            if not self.claim.fails(rows[-1]):
                return factor
            first_failures[factor] = len(rows)
        return max(factors, key=lambda each: (first_failures[each], each))

    def _drive(self, title: str, factor: float, block: int, episodes: int, most: int) -> list[Row]:
        """The rows of a `block`'s seeds in order, until more than `most` have failed."""
        seeds = range(block * SEEDS, block * SEEDS + episodes)
        done = self._rows.setdefault(f"{block} at {factor:g}", [])

        def decided() -> list[Row] | None:
            # By the seeds' order, so that the result is the same with any number of workers.
            by_seed, failures = {row["seed"]: row for row in done}, 0
            for seed in seeds:
                if seed not in by_seed:
                    return None
                if (failures := failures + self.claim.fails(by_seed[seed])) > most:
                    break
            return [by_seed[each] for each in range(seeds[0], seed + 1)]

        if rows := decided():
            return rows
        frozen = cloudpickle.dumps((f"factor {factor:g}", self.agent_at(factor), self.env))
        missing = sorted(set(seeds) - {row["seed"] for row in done})
        jobs = [(frozen, missing[i : i + BATCH_SIZE]) for i in range(0, len(missing), BATCH_SIZE)]
        with (
            progress_bar() as progress,
            contextlib.closing(self.results(_rows_of, jobs)) as batches,
        ):
            bar = progress.add_task(title, total=episodes, completed=len(done))
            for batch in batches:
                done += batch
                progress.advance(bar, len(batch))
                if self.notes is not None:
                    with contextlib.suppress(OSError):
                        write_whole(self.notes, json.dumps(self._rows))
                if rows := decided():
                    return rows
        raise AssertionError("every seed has a row by now")


def _rows_of(job: tuple[bytes, list[int]]) -> list[Row]:
    frozen, seeds = job
    if frozen not in _unpickled:
        _unpickled.clear()
        _unpickled[frozen] = cloudpickle.loads(frozen)
    name, agent, env = _unpickled[frozen]
    rows = [scored_episode(name, agent, env, seed) for seed in seeds]
    return [{key: row[key] for key in _KEPT} for row in rows]
