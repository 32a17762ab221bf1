"""Running jobs in this process, in local processes, or on a Dask cluster."""

import asyncio
import contextlib
import functools
import logging
import multiprocessing
import os
import signal
import sys
import threading
import types
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from crowdmpc.envs import NoEffectWarning, ReadingWarning

_RESUME = "Finished episodes are kept: the same command resumes."
# A Dask worker has several threads, which would share agents and global generators.
_one_at_a_time = threading.Lock()

Job = TypeVar("Job")
Result = TypeVar("Result")
# `work(job)` for each job, in the order in which they finish. Closing it drops those that wait.
Results = Callable[[Callable[[Job], Result], list[Job]], Generator[Result, None, None]]


@contextlib.contextmanager
def working(workers: int, scheduler: str | None = None) -> Iterator[Results[Any, Any]]:
    """A function that runs jobs: on the Dask `scheduler` if there is one, or else locally.

    With one worker they run in this process.

    Raises:
        ChildProcessError: If a worker died.
        ConnectionError: If the scheduler can't be reached, or is lost.
    """
    if scheduler is not None:
        yield from _on_cluster(scheduler)
    elif workers > 1:
        yield from _in_processes(workers)
    else:
        yield lambda work, jobs: (work(job) for job in jobs)


def _in_processes(workers: int) -> Iterator[Results[Any, Any]]:
    others = set(multiprocessing.active_children())
    # Not forked: the threads of torch and of the progress bar don't survive that.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)

    def results(work: Callable[[Job], Result], jobs: list[Job]) -> Generator[Result, None, None]:
        with _main_hidden():
            futures = [pool.submit(work, job) for job in jobs]
        try:
            yield from (future.result() for future in as_completed(futures))
        finally:
            for future in futures:
                future.cancel()

    try:
        yield results
    except BrokenProcessPool:
        raise ChildProcessError(f"a worker died. {_RESUME}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """A new process would otherwise run the user's script again, unless that has a guard."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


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


def _on_cluster(address: str) -> Iterator[Results[Any, Any]]:
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask: install crowdmpc with its `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address} ({error})") from None
    logging.getLogger("distributed.client").addFilter(_is_no_cancellation)

    def results(work: Callable[[Job], Result], jobs: list[Job]) -> Generator[Result, None, None]:
        # Dask looks inside tuples and dataclasses for tasks; a partial it passes on whole.
        futures = client.map(_alone, [functools.partial(work, job) for job in jobs], pure=False)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()

    with client:
        try:
            yield results
        except distributed.KilledWorker:
            raise ChildProcessError(f"workers died on the same episodes. {_RESUME}") from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost, or cancelled the work. {_RESUME}"
            ) from None


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    """Closing a client cancels its attempts to reconnect, which Dask would log as a crash."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _alone(job: Callable[[], Result]) -> Result:
    with _one_at_a_time:
        return job()
