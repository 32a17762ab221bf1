"""Where crowdmpc may write, and how it writes a file whole or not at all."""

import os
import tempfile
import uuid
from pathlib import Path

from platformdirs import user_cache_path


def write_whole(path: str | Path, content: bytes | str) -> None:
    """Replace `path` in one move, so that a crash leaves the old file or the new one."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def cache_folder(name: str) -> Path | None:
    """A writable folder in the user's cache (or in `$CROWDMPC_CACHE`); None if there is none."""
    folder = Path(os.environ.get("CROWDMPC_CACHE") or user_cache_path("crowdmpc")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
