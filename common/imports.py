"""Importing large libraries sooner."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """An import makes many lasting objects, which Python would search for garbage repeatedly."""
    if not gc.isenabled() or gc.get_freeze_count():  # The user has taken charge of it.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # These two move all objects to the oldest generation, without a search.
        gc.unfreeze()
        gc.enable()
