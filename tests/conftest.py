import os
import tempfile
from pathlib import Path

from hypothesis import settings

# Tests leave the user's cache alone, yet share compiled kernels between processes and runs.
os.environ.setdefault(
    "CROWDMPC_CACHE", str(Path(tempfile.gettempdir(), f"crowdmpc-tests-{os.getuid()}"))
)
os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
