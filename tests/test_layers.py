import ast
import configparser
import doctest
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
import typing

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

MODULES = {
    ".".join(["crowdmpc", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for layer in MAY_IMPORT
    for path in sorted((ROOT / layer).rglob("*.py"))
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    source = "\n".join(path.read_text() for path in (ROOT / layer).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) crowdmpc(?:\.| import )(\w+)", source, re.M))
    assert imported
    assert imported - {layer} <= MAY_IMPORT[layer]


@pytest.mark.parametrize(
    ("module", "needed"),
    [
        ("envs", ""),
        ("agents", ""),
        ("scripts.main", ""),
        ("scripts.inspection", ""),
        ("scripts.benchmark.runner", "matplotlib"),
    ],
)
def test_importing_is_light_and_quiet(module, needed):
    heavy = {"torch", "casadi", "matplotlib", "pygame"}
    code = f"import sys, crowdmpc.{module}; print(*{heavy} & set(sys.modules))"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert (result.stdout.strip(), result.stderr) == (needed, "")


def test_every_package_is_installed():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    folders = {path.parent for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py")}
    found = {".".join(["crowdmpc", *folder.relative_to(ROOT).parts]) for folder in folders}
    assert found == set(config["options"]["packages"].split())


def imported_by(path):
    """Also inside functions, and for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_no_files_import_each_other_in_a_cycle():
    graph = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize(
    "package", [name for name, path in MODULES.items() if path.name == "__init__.py"]
)
def test_the_folders_and_files_of_a_package_import_in_one_direction(package):
    """A folder counts as a whole, so two folders may not each import a file of the other."""

    def child(module):
        return module.removeprefix(f"{package}.").partition(".")[0]

    inside = {name for name in MODULES if name.startswith(f"{package}.")}
    graph = {child(name): set() for name in inside}
    for name in inside:
        imported = inside.intersection(imported_by(MODULES[name]))
        graph[child(name)] |= set(map(child, imported)) - {child(name)}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == graph.keys()


@pytest.mark.parametrize(
    "name", [name for name, path in MODULES.items() if ">>> " in path.read_text(encoding="utf-8")]
)
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed


@pytest.mark.parametrize(
    "name",
    [name for name, path in MODULES.items() if "__all__ =" in path.read_text(encoding="utf-8")],
)
def test_every_public_name_and_method_has_a_docstring(name):
    module, bare = importlib.import_module(name), []
    for public in (getattr(module, each) for each in module.__all__):
        if typing.get_origin(public):  # A type alias can have no docstring.
            continue
        members = vars(public).items() if isinstance(public, type) else ()
        methods = [
            getattr(public, key)
            for key, value in members
            if key[0] != "_"
            and inspect.isfunction(value)
            and key not in getattr(public, "__dataclass_fields__", ())
        ]
        bare += [each for each in (public, *methods) if not inspect.getdoc(each)]
    assert bare == []
