"""Keeping torch to one thread. Importing this loads torch."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """On arrays this small more threads only wait for each other, and can change the rounding."""
    threads = torch.get_num_threads()
    if threads == 1:  # Setting the number, even to itself, empties torch's caches.
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
