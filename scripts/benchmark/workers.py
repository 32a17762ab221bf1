"""Running batches of episodes in this process, in local processes, or on a Dask cluster."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple, TypeVar

from crowdmpc.agents.evaluation.evaluate import scored_episode
from crowdmpc.agents.evaluation.metrics import Row
from crowdmpc.envs import NoEffectWarning, ReadingWarning
from crowdmpc.scripts.benchmark.entrants import Entrant
from crowdmpc.scripts.benchmark.run import Run

_RESUME = "Finished episodes are kept: the same command resumes."
# A Dask worker has several threads, which would share agents and global generators.
_one_at_a_time = threading.Lock()

Job = TypeVar("Job")
Result = TypeVar("Result")
Cast = dict[str, tuple[Any, Any]]  # each entrant's env and agent
_casts: dict[str, Cast] = {}


class Batch(NamedTuple):
    """A few episodes of one entrant: the unit of work that goes to a worker."""

    run: Run
    entrant: Entrant
    seeds: list[int]
    token: str  # differs between commands, so that a lasting worker makes its agents anew


def agent_for(batch: Batch) -> tuple[Any, Any]:
    """The env and the agent, made once for each entrant in each process."""
    if batch.token not in _casts:
        _casts.clear()
    cast = _casts.setdefault(batch.token, {})
    if batch.entrant.name not in cast:
        env = batch.run.make_env()
        cast[batch.entrant.name] = env, batch.run.make_agent(batch.entrant, env)
    return cast[batch.entrant.name]


def run_batch(batch: Batch) -> list[Row]:
    """A row for each of the batch's seeds."""
    with _one_at_a_time:
        env, agent = agent_for(batch)
        return [scored_episode(batch.entrant.name, agent, env, seed) for seed in batch.seeds]


def results_of(batches: list[Batch], workers: int, scheduler: str | None) -> Iterator[list[Row]]:
    """Each batch's rows, in the order in which they finish."""
    if scheduler is not None:
        return _on_cluster(batches, scheduler)
    return in_processes(run_batch, batches, workers)


def in_processes(work: Callable[[Job], Result], jobs: list[Job], workers: int) -> Iterator[Result]:
    """`work(job)` for each job, in the order in which they finish.

    With one worker, or one job, it runs in this process.

    Raises:
        ChildProcessError: If a worker died.
    """
    if min(workers, len(jobs)) <= 1:
        yield from map(work, jobs)
        return
    others = set(multiprocessing.active_children())
    # Not forked: the threads of torch and of the progress bar don't survive that.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        for future in as_completed([pool.submit(work, job) for job in jobs]):
            yield future.result()
    except BrokenProcessPool:
        raise ChildProcessError(f"a worker died. {_RESUME}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    logging.getLogger("crowdmpc").setLevel(logging.ERROR)  # Its progress bar explains the wait.
    for given_already in (NoEffectWarning, ReadingWarning):  # The parent made the same envs.
        warnings.simplefilter("ignore", given_already)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _on_cluster(batches: list[Batch], address: str) -> Iterator[list[Row]]:
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask: install crowdmpc with its `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address} ({error})") from None
    logging.getLogger("distributed.client").addFilter(_is_no_cancellation)
    with client:
        try:
            futures = client.map(_run_packed, [_Packed(batch) for batch in batches], pure=False)
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except distributed.KilledWorker:
            raise ChildProcessError(f"workers died on the same episodes. {_RESUME}") from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost, or cancelled the work. {_RESUME}"
            ) from None


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    """Closing a client cancels its attempts to reconnect, which Dask would log as a crash."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


class _Packed:
    """Dask looks inside tuples and dataclasses for tasks; this it passes on whole."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch


def _run_packed(packed: _Packed) -> list[Row]:
    return run_batch(packed.batch)
