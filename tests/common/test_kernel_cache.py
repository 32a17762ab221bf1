import os
import subprocess
import sys

import pytest

PROGRAM = """
from crowdmpc.common.jit import kernel

@kernel
def double(x):
    return 2 * x

double(0.5)
print(double(21), sum(double.stats.cache_hits.values()))
"""


def run(folder, cache):
    program = folder / "package" / "program.py"
    if not program.exists():
        program.parent.mkdir()
        program.write_text(PROGRAM)
    environment = os.environ | {"CROWDMPC_CACHE": str(cache)}
    result = subprocess.run(
        [sys.executable, program], env=environment, capture_output=True, text=True
    )
    answer, cache_hits = result.stdout.split()
    # Two compilations are announced in one line, and none in none.
    said = [line.partition(" ")[0] for line in result.stderr.splitlines()]
    assert said == (["Compiling"] if cache_hits == "0" else [])
    assert ("will find them cached" in result.stderr) == (cache_hits == "0" and cache.is_dir())
    assert list(program.parent.iterdir()) == [program]
    return [answer, cache_hits]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: content[:40]),
        ("nbc", lambda content: content[:900] + bytes(200) + content[1100:]),
    ],
)
def test_a_damaged_cache_is_compiled_again(tmp_path, suffix, damage):
    assert run(tmp_path, tmp_path / "cache") == ["42", "0"]
    for entry in (tmp_path / "cache").rglob(f"*.{suffix}"):
        entry.write_bytes(damage(entry.read_bytes()))
    assert run(tmp_path, tmp_path / "cache") == ["42", "0"]
    assert run(tmp_path, tmp_path / "cache") == ["42", "2"]


def test_an_unwritable_cache_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path, tmp_path / "file" / "cache") == ["42", "0"]


def test_an_index_that_points_at_another_signatures_code_is_not_believed(tmp_path):
    run(tmp_path, tmp_path / "cache")
    first, second = (tmp_path / "cache").rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert run(tmp_path, tmp_path / "cache") == ["42", "0"]


def test_kernels_work_without_numbas_private_names():
    code = "import numba.core.caching as c; del c.IndexDataCacheFile._dump\n"
    code += "from crowdmpc.envs.robots.drive import saturated; print(saturated((3.0, 0.0), True))"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "(1.0, 0.0)"
    assert result.stderr.count("can't be cached") == 1


def test_neither_an_import_nor_a_users_own_function_is_announced(tmp_path):
    code = "import numba, crowdmpc.agents; print(numba.njit(lambda: 42)())"
    environment = os.environ | {"CROWDMPC_CACHE": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert (result.stdout.strip(), result.stderr) == ("42", "")
