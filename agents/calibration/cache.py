"""Finding a calibration that is given, shipped or cached, and else making it and caching it."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from crowdmpc.agents.calibration.errors import trip_of, window_steps
from crowdmpc.agents.calibration.fitting import calibrate, calibration_episodes, purpose_of
from crowdmpc.agents.calibration.record import Calibration, Certified, differences
from crowdmpc.agents.calibration.scores import CALIBRATORS
from crowdmpc.agents.evaluation.certificate import Claim, described_env
from crowdmpc.agents.evaluation.risk_search import RiskSearch
from crowdmpc.agents.evaluation.workers import Pool, working
from crowdmpc.agents.interface import Agent
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.common.files import cache_folder
from crowdmpc.common.storage import StoredFileError
from crowdmpc.common.threads import usable_cores
from crowdmpc.conformal import Calibrator, TooFewEpisodes
from crowdmpc.envs import CrowdEnv, Scenario
from crowdmpc.envs.env import scenario_of
from crowdmpc.predictors import Predictor
from crowdmpc.predictors.interface import own_fingerprint

# The cause of a new calibration is named only if a stored one differs in at most so many ways.
_FEW_DIFFERENCES = 3


class _CacheEntry:
    """The files that may hold a wanted calibration: the shipped ones, and one in the user's cache.

    Args:
        folder: The name of the cache's folder.
        key: All that identifies the wanted calibration, in types that JSON can hold.
        kind: The last part of the shipped files' names, before the suffix.
        is_cacheable: If False, nothing is found or kept. A user's code can change without our
            seeing it, so only what has a fingerprint is cached.

    Attributes:
        path: The file in the user's cache, or None if there can be none.
    """

    def __init__(self, folder: str, key: object, kind: str, is_cacheable: bool) -> None:
        self._shipped: list[Path] = []
        self.path: Path | None = None
        if is_cacheable:
            self._shipped = sorted(PRETRAINED.glob(f"*.{kind}.safetensors"))
            if writable := cache_folder(folder):
                digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:24]
                self.path = writable / f"{digest}.safetensors"

    def stored(self) -> Iterator[tuple[Path, Calibration]]:
        """Yield each of those files with its calibration. A damaged file is as good as none."""
        for path in [*self._shipped, self.path] if self.path else self._shipped:
            with contextlib.suppress(StoredFileError, OSError):
                yield path, Calibration.load(path)

    def keep(self, calibration: Calibration) -> None:
        """Write a new calibration to the user's cache, if that can be done."""
        if self.path:
            with contextlib.suppress(OSError):
                calibration.save(self.path)


def fitting_calibration(
    predictor: Predictor,
    scenario: Scenario,
    method: Calibrator,
    window: float,
    trip: bool,
    offered: Calibration | None,
) -> Calibration:
    """Return the offered, a shipped or a cached calibration if it fits; else make a new one.

    The arguments are those of `calibrate`. An `offered` one that doesn't fit causes a warning.
    """
    span = trip_of(scenario) if trip else None
    purpose = purpose_of(predictor, scenario, method, window_steps(scenario, window), span)
    if offered is not None:
        changed = differences(offered.belongs_to, purpose)
        if "predictor" in changed and offered.probe.recognises(
            predictor, offered.belongs_to["predictor"]
        ):
            changed.remove("predictor")  # An earlier release knew it by another name.
        if not changed:
            return offered
        if changed == ["delta"] and (fitted := _for_delta(offered, method.delta)):
            return fitted
        warnings.warn(
            f"recalibrating: the given calibration is for another {' and '.join(changed)}",
            stacklevel=2,
        )

    # One stored calibration serves every delta that would have been given as many episodes.
    episodes = None
    if scenario.recording is None:
        episodes = calibration_episodes(None, scenario, method, purpose["window"])
    key = [purpose | {"delta": None}, episodes]
    is_cacheable = own_fingerprint(predictor) is not None and type(method) in CALIBRATORS.values()
    entry = _CacheEntry("calibrations", key, purpose["calibrator"]["name"], is_cacheable)
    others = []
    for _, found in entry.stored():
        is_alike = differences(found.belongs_to, purpose) in ([], ["delta"])
        has_as_many = episodes in (None, found.episodes)
        if is_alike and has_as_many and (fitted := _for_delta(found, method.delta)):
            return fitted
        others.append(found.belongs_to)

    _announce(
        f"Calibrating, which can take a minute or two: {_why_none_fits(others, purpose)}.",
        "Later runs will find it cached."
        if entry.path
        else "To keep one for later runs, make it with calibrate(), and give it as `calibration`.",
    )
    made = calibrate(predictor, scenario, calibrator=method, window=window, trip=trip)
    entry.keep(made)
    return made


def _for_delta(calibration: Calibration, delta: float) -> Calibration | None:
    """Return the calibration for this delta, or None if that takes new episodes."""
    if calibration.regions.delta == delta:
        return calibration
    with contextlib.suppress(TooFewEpisodes):
        if calibration.scores is not None:
            return calibration.with_delta(delta)
    return None


def certified_calibration(
    calibration: Calibration,
    subject: dict[str, Any],
    claim: Claim,
    agent_with: Callable[[Calibration], Agent],
    env: Any,
    name: str,
    *,
    is_cacheable: bool,
    has_users_code: bool,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Calibration:
    """Return a calibration whose regions are sized in closed loop, and that has a certificate.

    It is the given one if that has the certificate already, or a shipped or a cached one for
    exactly this agent. Otherwise a `RiskSearch` makes it.

    Args:
        calibration: The agent's regions for a whole trip.
        subject: The description of the agent, with all its settings and the release.
        claim: What the certificate is to show.
        agent_with: Makes the agent with another calibration, and with no `risk`.
        env: The agent's env, or its scenario.
        name: What the certificate calls the agent.
        is_cacheable: Whether the predictor, the policy and the solver all have a fingerprint.
        has_users_code: Whether any of those three is the user's. Such code may have changed under
            its fingerprint, so a stored certificate counts only if a few of its episodes repeat.
        workers: The number of processes that drive the episodes; by default one for each core.
        scheduler: The address of a Dask scheduler, to be used in their place.

    Raises:
        RiskNotReachedError: No size of the regions earns the certificate.
        ValueError: The agent raised in an episode.
    """
    if calibration.certified and calibration.certified.shows(claim, subject):
        return calibration

    scenario = env if isinstance(env, Scenario) else scenario_of(env)
    bare_env = CrowdEnv(scenario)
    names = name, described_env(getattr(env, "unwrapped", bare_env))
    has_users_code = has_users_code or bool(scenario.users_functions)
    key = [subject, calibration.belongs_to, vars(claim)]
    entry = _CacheEntry("certificates", key, "certified", is_cacheable)
    notes = entry.path.with_suffix(".json") if entry.path else None

    def agent_at(factor: float) -> Agent:
        return agent_with(dataclasses.replace(calibration, factor=factor, certified=None))

    def search_on(pool: Pool) -> RiskSearch:
        return RiskSearch(agent_at, bare_env, claim, names, pool, notes, has_users_code)

    for path, found in entry.stored():
        if found.belongs_to != calibration.belongs_to or not (found.certified and found.factor):
            continue
        if not found.certified.shows(claim, subject):
            continue
        is_trusted = path != entry.path or not has_users_code  # A shipped one is for our own agent.
        if is_trusted or search_on(Pool()).confirms(found.factor, found.certified.certificate):
            return found

    _announce(
        f"Tuning and certifying for a risk of {claim.risk:g}, which takes some minutes.",
        "It resumes if it is stopped, and later runs will find it cached."
        if entry.path
        else "To have it cached, give your policy and predictor a `fingerprint`.",
    )
    if entry.path:
        # The search rewrites the notes, which must never confirm an earlier agent's certificate.
        entry.path.unlink(missing_ok=True)
    with working(workers or usable_cores(), scheduler) as pool:
        factor, certificate = search_on(pool).run()
    certified = Certified(certificate, subject)
    made = dataclasses.replace(calibration, factor=factor, certified=certified)
    entry.keep(made)
    return made


def _announce(wait: str, advice: str) -> None:
    """Explain a long wait. It is a warning, since Python shows no lower level by default."""
    logging.getLogger("crowdmpc").warning("%s %s", wait, advice)


def _why_none_fits(others: list[dict[str, Any]], purpose: dict[str, Any]) -> str:
    """Say what sets `purpose` apart from the nearest of the `others`, if that is little."""

    def apart(other: dict[str, Any]) -> list[str]:
        names = [name for name in differences(other, purpose) if name != "crowd"]
        return names + differences(other["crowd"], purpose["crowd"])

    nearest: list[str] = min(map(apart, others), key=len, default=[])
    if not 0 < len(nearest) <= _FEW_DIFFERENCES:
        return "no stored calibration is for this predictor and crowd"
    why = f"the nearest shipped calibration is for another {' and '.join(nearest)}"
    if "robot_radius" in nearest:
        why += " (the robot's size can change where people start, how they pass it, and its view)"
    return why
