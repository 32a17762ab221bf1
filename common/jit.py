"""Numba compilation, cached in the user's cache folder and never in the package."""

import contextlib
import functools
import hashlib
import logging
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core.caching import FunctionCache

from crowdmpc.common.files import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]


def kernel(function: Function) -> Function:
    """Compile `function` at its first call. Plain Python remains at hand as `.py_func`."""
    compiled = numba.njit(error_model="numpy")(function)
    folder = _folder_for(Path(function.__code__.co_filename))
    if folder is not None and not numba.config.DISABLE_JIT:
        # Numba reads its setting here, once. The user's own kernels keep the user's setting.
        users_setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled._cache = _ForgivingCache(function)
        finally:
            numba.config.CACHE_DIR = users_setting
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A helper of kernels, pasted into its callers so that its arrays cost nothing to pass."""
    return cast(Function, numba.njit(error_model="numpy", inline="always")(function))


def also_in_kernels(function: Function) -> Function:
    """A plain Python function, which kernels may call too."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))


@functools.cache
def _folder_for(source: Path) -> Path | None:
    """A cache folder named after `source` and all of our files that it imports, however indirectly.

    Numba watches only a kernel's own file, and would miss a change to what it calls.
    """
    digest, sources = hashlib.sha256(), [source]
    for path in sources:  # The list grows as it is read.
        text, imported = _read(path)
        digest.update(text)
        sources += [other for other in imported if other not in sources]
    return cache_folder(f"kernels/{digest.hexdigest()[:16]}")


@functools.cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """A file's content, and the files of ours that it imports at its top."""
    text = source.read_bytes()
    names = dict.fromkeys(re.findall(r"^from (crowdmpc\.[\w.]+) import", text.decode(), re.M))
    stems = [_PACKAGE.joinpath(*name.split(".")[1:]) for name in names]
    return text, [
        stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py") for stem in stems
    ]


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("crowdmpc").info("Compiling kernels, which later runs will find cached")


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A damaged or full cache costs a compilation, and nothing more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Damaged machine code would crash the process, so entries carry a checksum.
        files = self._cache_file
        dump, path_of = files._dump, files._data_path
        load = files._load_data

        def dump_with_checksum(entry: object) -> bytes:
            content: bytes = dump(entry)
            return content + zlib.crc32(content).to_bytes(4, "big")

        def load_if_intact(name: str) -> object:
            content = Path(path_of(name)).read_bytes()
            if zlib.crc32(content[:-4]).to_bytes(4, "big") != content[-4:]:
                raise OSError(f"damaged cache entry {name}")
            return load(name)

        files._dump, files._load_data = dump_with_checksum, load_if_intact

    def load_overload(self, signature: object, context: object) -> object:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling rubbish can raise anything.
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)
