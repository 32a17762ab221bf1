import re
import runpy
import shlex

import pytest
import typer

from crowdmpc.scripts.main import app
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PRINTS = {
    "own_predictor.py": "of 5 arrive",
    "own_calibrator.py": "≤ 0.1 per mission",
    "follow_a_person.py": "16 of 16 steps certified",
    "real_robot.py": "arrived",
    "real_tracker.py": "arrived",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_works_as_written(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    namespace = {"__name__": "page"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        exec(compile(block, str(page), "exec"), namespace)

    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link

    for line in re.findall(
        r"^(?:\$ )?crowdmpc ((?:.*\\\n)*.*)", "".join(text.split("```")[1::2]), re.M
    ):
        words, command = (
            shlex.split(line.replace("\\\n", " "), comments=True),
            typer.main.get_command(app),
        )
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known, line


@pytest.mark.parametrize(
    "example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_an_example_runs(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert PRINTS[example.name] in capsys.readouterr().out
