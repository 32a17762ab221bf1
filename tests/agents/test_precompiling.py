"""The helper process that compiles the controller's kernels."""

import os
import subprocess
import sys

import psutil
import pytest

from crowdmpc.common.files import cache_folder
from crowdmpc.common.release import release

COMPILES_A_KERNEL = """
import psutil
from crowdmpc.agents import precompiling
from crowdmpc.envs import FloorMap

precompiling.usable_cores = lambda: {cores}
assert not psutil.Process().children()
FloorMap.from_polygons([[(0, 0), (1, 0)]]).segments_near((0, 1), 2.0)
print(*(child.pid for child in psutil.Process().children()), flush=True)
input()
"""


@pytest.mark.parametrize(
    ("cores", "is_done", "count"), [(2, False, 1), (2, True, 0), (1, False, 0)]
)
def test_one_helper_starts_if_it_can_help_and_ends_with_its_parent(tmp_path, cores, is_done, count):
    if is_done:
        (tmp_path / "kernels").mkdir()
        (tmp_path / "kernels" / f"precompiled-{release()}").touch()
    with subprocess.Popen(
        [sys.executable, "-c", COMPILES_A_KERNEL.format(cores=cores)],
        env=os.environ | {"CROWDMPC_CACHE": str(tmp_path)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as program:
        helpers = [psutil.Process(int(pid)) for pid in program.stdout.readline().split()]
        program.kill()
    assert len(helpers) == count
    assert not psutil.wait_procs(helpers, timeout=120)[1]
    assert (tmp_path / "kernels" / f"precompiled-{release()}").exists() == is_done


def test_the_helper_gets_through_its_work(tmp_path):
    """Its errors are shown to nobody, so only this test would notice one."""
    code = "from crowdmpc.agents.precompiling import run_as_helper; run_as_helper()"
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE) as helper:
        assert helper.wait() == 0
    assert (tmp_path / f"precompiled-{release()}").exists()
    assert any(cache_folder("kernels").rglob("tape.*.nbc"))
