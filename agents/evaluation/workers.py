"""Running jobs in this process, in local processes, or on a Dask cluster."""

import asyncio
import contextlib
import itertools
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import Any, TypeVar

import cloudpickle

from crowdmpc.envs import NoEffectWarning, ReadingWarning

Job = TypeVar("Job")
Result = TypeVar("Result")

MOST_WORKERS = 1024  # Each is a process of some hundred megabytes.
# A cluster may still be growing when we connect, so at least this many workers are assumed.
FEWEST_CLUSTER_WORKERS = 8
# Any of these may notice first that the scheduler is gone.
DASKS_LOGGERS = (
    "distributed.batched",
    "distributed.client",
    "distributed.core",
    "distributed.utils",
    "tornado.application",
)
_RESUME = "Finished episodes are kept: the same command resumes."

# The threads of a Dask worker would share agents and global generators, so they take turns.
_worker_lock = threading.Lock()
_jobs_of_this_worker: list[str] = []  # the description of the job that holds the lock


class Pool:
    """Runs jobs one after the other, in this process. Its subclasses run them elsewhere."""

    def __init__(self) -> None:
        self._running: list[object] = []

    def results(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Generator[Result, None, None]:
        """Yield `work(job)` for each job, as they finish. Closing this drops those that wait."""
        for job in jobs:
            self._running = [job]
            result = work(job)
            self._running = []
            yield result

    def running(self) -> list[str]:
        """Return `str(job)` for each job that is being worked on. Any thread may call this."""
        return [str(job) for job in self._running]


class _ExecutorPool(Pool):
    """Runs jobs on an executor, whose `workers` take them in the order of their submission."""

    # So many jobs are submitted for each worker, so that none waits for its next one. They all fit
    # into loky's own queue, and are never cancelled: loky would then fail to stop its workers.
    jobs_ahead = 2

    def __init__(self, executor: Executor, workers: int) -> None:
        self._executor, self._workers = executor, workers
        self._submitted: dict[Future[Any], object] = {}

    def results(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Generator[Result, None, None]:
        waiting = iter(jobs)
        submitted = self._submitted = {}
        while True:
            for job in itertools.islice(waiting, self.jobs_ahead * self._workers - len(submitted)):
                # Pickling here lets an error reach the caller, and keeps Dask from looking for
                # tasks inside the job.
                pickled = cloudpickle.dumps((work, job))
                submitted[self._executor.submit(_run_alone, pickled)] = job
            if not submitted:
                return
            for future in wait(submitted, return_when=FIRST_COMPLETED).done:
                del submitted[future]
                yield future.result()

    def running(self) -> list[str]:
        unfinished = [job for future, job in self._submitted.copy().items() if not future.done()]
        return [str(job) for job in unfinished[: self._workers]]


class _ClusterPool(_ExecutorPool):
    """Runs jobs on a Dask cluster. Its scheduler may reorder them, so the workers are asked."""

    jobs_ahead = 8  # Each job takes a while to cross the network.

    def __init__(self, client: Any) -> None:
        workers = max(sum(client.nthreads().values()), FEWEST_CLUSTER_WORKERS)
        super().__init__(client.get_executor(pure=False), workers)
        self._client = client

    def results(
        self, work: Callable[[Job], Result], jobs: Iterable[Job]
    ) -> Generator[Result, None, None]:
        try:
            yield from super().results(work, jobs)
        finally:
            for future in self._submitted:
                future.cancel()

    def running(self) -> list[str]:
        try:
            answers = self._client.sync(self._client.run, _own_jobs, callback_timeout=3)
        except (OSError, RuntimeError, CancelledError):
            # A worker that is stuck in compiled code can't answer. The oldest job is the likeliest.
            return super().running()[:1]
        return [job for jobs in answers.values() for job in jobs]


@contextlib.contextmanager
def working(workers: int, scheduler: str | None = None) -> Iterator[Pool]:
    """Open a pool: on the Dask `scheduler` if there is one, or else of local processes.

    With one worker, the jobs run in this process.

    Raises:
        ValueError: If `workers` is over `MOST_WORKERS`.
        ChildProcessError: If a worker died.
        ConnectionError: If the scheduler can't be reached, or is lost.
    """
    if workers > MOST_WORKERS:
        raise ValueError(f"workers must be at most {MOST_WORKERS}, not {workers}")
    if scheduler is not None:
        yield from _on_cluster(scheduler)
    elif workers > 1:
        yield from _in_processes(workers)
    else:
        yield Pool()


def _in_processes(workers: int) -> Iterator[Pool]:
    from joblib.externals import loky

    # Unlike the standard library's processes, loky's don't run the user's script again.
    executor = loky.ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(),))
    try:
        yield _ExecutorPool(executor, workers)
    except loky.BrokenProcessPool:
        raise ChildProcessError(f"a worker died. {_RESUME}") from None
    finally:
        executor.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    # The parent has made the same envs and agents, and has shown these messages already.
    logging.getLogger("crowdmpc").setLevel(logging.ERROR)
    for category in (NoEffectWarning, ReadingWarning):
        warnings.simplefilter("ignore", category)

    def end_with_parent() -> None:
        """A parent that is killed has no chance to stop its workers."""
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _on_cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask: install crowdmpc with its `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address} ({error})") from None
    for name in DASKS_LOGGERS:
        logging.getLogger(name).addFilter(_is_no_lost_connection)
    with client:
        try:
            yield _ClusterPool(client)
        except distributed.KilledWorker:
            raise ChildProcessError(f"workers died on the same episode. {_RESUME}") from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost, or cancelled the work. {_RESUME}"
            ) from None


def _is_no_lost_connection(record: logging.LogRecord) -> bool:
    """Dask logs a traceback for whatever a lost scheduler interrupts, but the pool reports that.

    Closing the client then cancels its attempts to reconnect, which Dask would log as a crash too.
    """
    from distributed.comm import CommClosedError

    causes = (CommClosedError, asyncio.CancelledError)
    return not (record.exc_info and isinstance(record.exc_info[1], causes))


def _run_alone(pickled: bytes) -> Any:
    """Run a job in a worker, while no other thread of that process runs one."""
    with _worker_lock:
        work, job = cloudpickle.loads(pickled)
        _jobs_of_this_worker.append(str(job))
        try:
            return work(job)
        finally:
            _jobs_of_this_worker.clear()


def _own_jobs() -> list[str]:
    return _jobs_of_this_worker.copy()
