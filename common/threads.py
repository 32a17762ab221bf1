"""Sharing whole batches among threads, and keeping torch and each matrix product to one thread.

On arrays as small as ours, the threads of one product only wait for each other. They take the cores
of parallel workers or of a robot's other programs meanwhile, and they can change the rounding.
"""

import contextlib
import functools
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Batch = TypeVar("Batch")
Result = TypeVar("Result")

MOST_BATCH_THREADS = 8  # More would only wait for Python's lock, and each holds a batch in memory.


def usable_cores() -> int:
    """Return the number of cores that this process may use, or 1 if it is itself a worker."""
    import joblib

    return 1 if multiprocessing.parent_process() else int(joblib.cpu_count())


def map_in_threads(work: Callable[[Batch], Result], batches: Sequence[Batch]) -> Iterator[Result]:
    """Yield `work(batch)` for each batch in order, from a thread for each usable core.

    It pays for work that is mostly in kernels and in NumPy. Never give it a user's code, which may
    not be safe in threads.
    """
    if len(batches) < 2 or (cores := usable_cores()) == 1:
        yield from map(work, batches)
        return
    with one_blas_thread(), ThreadPoolExecutor(min(cores, MOST_BATCH_THREADS), "crowdmpc") as pool:
        yield from pool.map(work, batches)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run torch in one thread within the block. This loads torch."""
    import torch

    threads = torch.get_num_threads()
    if threads == 1:  # Setting the number, even to itself, empties torch's caches.
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run NumPy's matrix products in one thread within the block."""
    # A library that has one thread is left alone. Otherwise two Python threads whose blocks
    # overlap could restore each other's limit, which would then stay for good.
    counts = [(library, library.num_threads) for library in _blas_libraries()]
    threaded = [(library, threads) for library, threads in counts if threads != 1]
    try:
        for library, _ in threaded:
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in threaded:
            library.set_num_threads(threads)


@functools.cache
def _blas_libraries() -> list[Any]:
    """The search takes milliseconds, so it is made once. NumPy has loaded its library by then."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
