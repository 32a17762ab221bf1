"""Running a release from the repository's history, beside the present code."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RELEASES = {"1.2": "b39a5bf"}  # the commit of each
LAST_RELEASE = "1.2"
PACKAGES = ("common", "envs", "predictors", "conformal", "agents", "scripts")


def release_environment(release: str) -> dict[str, str]:
    """Return the variables under which Python imports a release, which is unpacked into build/."""
    folder = ROOT / "build" / f"release-{RELEASES[release]}"
    if not folder.exists():
        command = ["git", "archive", "--prefix=crowdmpc/", RELEASES[release], *PACKAGES]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}


class Contender:
    """A process of `contender.py`, for a release or the present code. It ends with this process."""

    def __init__(self, release: str | None = None) -> None:
        self._process = subprocess.Popen(
            [sys.executable, ROOT / "benchmarks" / "contender.py"],
            cwd=ROOT,
            env=release_environment(release) if release else None,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, **request: Any) -> Any:
        """Send a request to the process, and return its answer."""
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())
