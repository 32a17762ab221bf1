"""The paths under which names were released stay importable, wherever the files now are."""

import subprocess
import sys

import pytest

RELEASED = {
    "crowdmpc.agents.mpc.keep_out": "KeepOut",
    "crowdmpc.agents.mpc.plan": "Backup",
    "crowdmpc.agents.mpc.model": "Model, Program, Solver, do_mpc",
    "crowdmpc.agents.mpc.constraints": "Avoid, Constraint",
    "crowdmpc.agents.mpc_options": "MpcOptions",
    "crowdmpc.agents.mpc_agent": "MpcAgent",
}


@pytest.mark.parametrize("order", [1, -1])
def test_a_released_path_imports_in_a_new_process(order):
    lines = [f"from {module} import {names}" for module, names in RELEASED.items()]
    subprocess.run([sys.executable, "-c", "\n".join(lines[::order])], check=True)
