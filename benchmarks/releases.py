"""Running release 1.0 from the repository's history, beside the present code."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RELEASE = "ef449f9"


def release_environment() -> dict[str, str]:
    """The variables under which Python imports release 1.0. It is unpacked once, into build/."""
    folder = ROOT / "build" / f"release-{RELEASE}"
    if not folder.exists():
        packages = ["envs", "predictors", "conformal", "agents", "scripts"]
        command = ["git", "archive", "--prefix=crowdmpc/", RELEASE, *packages]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder)}


class Contender:
    """A process of `contender.py`. It ends when this one does."""

    def __init__(self, is_release: bool = False) -> None:
        self._process = subprocess.Popen(
            [sys.executable, ROOT / "benchmarks" / "contender.py"],
            cwd=ROOT,
            env=release_environment() if is_release else None,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, **request: Any) -> Any:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())
