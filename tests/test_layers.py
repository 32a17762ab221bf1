import configparser
import re
import subprocess
import sys

import pytest

from support import ROOT

MAY_IMPORT = {
    "common": set(),
    "envs": {"common"},
    "predictors": {"common"},
    "conformal": {"common"},
    "agents": {"common", "envs", "predictors", "conformal"},
    "scripts": {"common", "envs", "predictors", "conformal", "agents"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    source = "\n".join(path.read_text() for path in (ROOT / layer).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) crowdmpc(?:\.| import )(\w+)", source, re.M))
    assert layer in imported
    assert imported - {layer} <= MAY_IMPORT[layer]


@pytest.mark.parametrize("module", ["crowdmpc.envs", "crowdmpc.agents", "crowdmpc.scripts.main"])
def test_importing_is_light_and_quiet(module):
    heavy = {"torch", "casadi", "matplotlib", "pygame"}
    code = f"import sys, {module}; print(*{heavy} & set(sys.modules))"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert (result.stdout.strip(), result.stderr) == ("", "")


def test_every_package_is_installed():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    folders = {path.parent for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py")}
    found = {".".join(["crowdmpc", *folder.relative_to(ROOT).parts]) for folder in folders}
    assert found == set(config["options"]["packages"].split())
