"""Numba's cache, in a folder of our choice and proof against damage.

This file alone uses Numba's private names. If a release changes them, `jit` goes without a cache.
"""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


def cache_in(folder: Path, compiled: Any) -> None:
    """Keep the machine code of a Numba function in `folder`."""
    # Numba reads its setting here, once. The user's own kernels keep the user's setting.
    users_setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled._cache = _ForgivingCache(compiled.py_func)
    finally:
        numba.config.CACHE_DIR = users_setting


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A damaged or full cache costs a compilation, and nothing more.

    Damaged machine code would crash the process, so each entry carries a checksum. A damaged or
    raced index can point at another signature's entry, so the entry's key is under the checksum.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        files = self._cache_file
        save, load, dump = files.save, files.load, files._dump

        def save_checked(key: object, entry: object) -> None:
            content = dump((key, entry))
            save(key, (content, zlib.crc32(content)))

        def load_if_intact(key: object) -> object:
            if (stored := load(key)) is None:
                return None
            content, checksum = stored
            if zlib.crc32(content) != checksum:
                return None
            own_key, entry = pickle.loads(content)
            return entry if own_key == key else None

        files.save, files.load = save_checked, load_if_intact

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling rubbish can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)
