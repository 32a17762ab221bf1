"""Which release of crowdmpc this is."""

import functools
import importlib.metadata


@functools.cache
def release() -> str:
    """The installed version, such as "1.0.0"."""
    return importlib.metadata.version("crowdmpc")
