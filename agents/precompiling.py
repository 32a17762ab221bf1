"""Compiling the controller's kernels on a second core, the first time that they may be needed.

Numba compiles one function at a time in a process. With an empty cache, a program would wait for
the env's kernels, then for the predictor's, and then for the controller's. So as soon as it has to
compile anything, a helper process compiles the controller's kernels into the cache. The program
never waits for the helper: whatever it doesn't find in the cache, it compiles itself.
"""

import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from numba.core import event

from crowdmpc.common.files import cache_folder
from crowdmpc.common.release import release
from crowdmpc.common.threads import usable_cores
from crowdmpc.envs import make_scenario
from crowdmpc.predictors import ConstantVelocity

# The helper warms up a controller for each of these. The mission's kernels are needed by every
# controller, so they come first. The trip adds those of the route and of the obstacles.
SCENARIOS = ("Mission-v0", "DenseCrowd-v0")
PLAN_STEPS = 12  # The kernels are the same for any length of plan.


def precompile_when_needed() -> None:
    """Start the helper at this process's first compilation, unless the cache needs none."""
    if folder := cache_folder("kernels"):
        event.register("numba:compile", _HelperStarter(folder))


def precompile(folder: Path) -> None:
    """Compile the controller's kernels into `folder`, unless another process is doing that."""
    import filelock

    with contextlib.suppress(filelock.Timeout), filelock.FileLock(folder / "helper.lock", 0):
        from crowdmpc.agents.mpc import Controller, task_of

        for name in SCENARIOS:
            task = task_of(make_scenario(name), PLAN_STEPS)
            controller = Controller(task, ConstantVelocity(), None, max_pedestrian_speed=2.0)
            controller.warm_up(scans=False)
        _finished_mark(folder).touch()


def run_as_helper() -> None:
    """Precompile into the folder that the command line names, for as long as the parent lives."""

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # It returns when the parent's end of the pipe is closed.
        os._exit(0)

    _HelperStarter.has_been_called = True  # A helper starts no helper of its own.
    threading.Thread(target=end_with_parent, daemon=True).start()
    precompile(Path(sys.argv[1]))


def _finished_mark(folder: Path) -> Path:
    return folder / f"precompiled-{release()}"


class _HelperStarter(event.Listener):  # type: ignore[misc]
    """Numba calls it whenever no cache holds a function."""

    has_been_called = False

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if self.has_been_called or not module.startswith("crowdmpc."):
            return
        self.has_been_called = True
        # In a frozen or embedded program, `sys.executable` may be that program itself.
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if is_python and not _finished_mark(self._folder).exists() and usable_cores() > 1:
            with contextlib.suppress(OSError):
                self._start_helper()

    def on_end(self, compilation: Any) -> None:
        """The helper goes on by itself."""

    def _start_helper(self) -> None:
        code = f"from {__name__} import run_as_helper; run_as_helper()"
        variables = {
            "CROWDMPC_CACHE": str(self._folder.parent),
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", code, self._folder],
            env=os.environ | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

        def clean_up() -> None:
            with helper:  # Leaving this block closes the pipe, which would end the helper.
                helper.wait()

        threading.Thread(target=clean_up, daemon=True).start()
