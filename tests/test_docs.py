import importlib
import re
import runpy
import shlex
import subprocess
import sys

import pytest
import typer
from selenium.webdriver.support.wait import WebDriverWait

from crowdmpc.agents import make_agent
from crowdmpc.agents.factory import BASELINES
from crowdmpc.agents.mpc_agent.options import MPC_AGENTS
from crowdmpc.envs.registry import SCENARIOS
from crowdmpc.scripts.main import app
from support import ROOT, make

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
PRINTS = {
    "rl-agent.md": "our MPC: 100% arrive",
    "research.md": "trained for",
    "predictor.md": "3 of 3 arrive",
    "robot.md": "arrived after",
    "own_predictor.py": "of 5 arrive",
    "mixture_predictor.py": "3 modes, and 3 of 3 arrive",
    "own_calibrator.py": "≤ 0.1 per mission",
    "own_do_mpc_model.py": "do-mpc collides, and ends 0.0 m from its goal\nwith crowdmpc it keeps",
    "follow_a_person.py": "16 of 16 steps certified",
    "real_robot.py": "arrived",
    "real_tracker.py": "arrived",
}


def prose_of(page):
    return "".join(page.read_text("utf-8").split("```")[::2])


def anchors_of(page):
    """As GitHub makes them. The site's own are checked when it is built."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@every_page
def test_the_links_of_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


@every_page
def test_a_page_works_as_written(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    namespace = {"__name__": "page"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        exec(compile(block, str(page), "exec"), namespace)
    if page.parent.name == "tutorials":
        assert PRINTS[page.name] in capsys.readouterr().out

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


def test_every_scenario_has_a_picture():
    shown = re.findall(r"figures/scenarios/(.*?)\.png", prose_of(DOCS / "environments.md"))
    assert {f"CrowdMPC/{name}" for name in shown} == set(SCENARIOS)


def test_the_reference_has_every_name_that_a_package_exports():
    text = "".join(prose_of(page) for page in (DOCS / "reference").glob("*.md"))
    listed = {path.rpartition(".")[2] for path in re.findall(r"^::: (.*)", text, re.M)}
    for package in set(re.findall(r"^## (crowdmpc.*)", text, re.M)):
        assert set(getattr(importlib.import_module(package), "__all__", ())) <= listed, package


def test_the_site_works_from_a_folder_with_no_network(tmp_path, browser):
    pytest.importorskip("mkdocs")
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path / "site"]
    subprocess.run(build, cwd=ROOT, check=True)

    browser.set_window_size(1300, 900)
    browser.get((tmp_path / "site" / "how-it-works.html").as_uri())
    assert browser.find_element("css selector", "math mtable").size["height"] > 50
    assert "\\" not in browser.find_element("tag name", "article").text

    browser.find_element("name", "query").send_keys("Clopper")
    found = ("css selector", ".md-search-result a[href*='certificates.html']")
    assert WebDriverWait(browser, 120).until(lambda _: browser.find_elements(*found))
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_the_readme_names_the_envs_in_which_the_papers_promise_is_proved():
    limit = re.search(r"is proved .*?approximate", prose_of(PAGES[0]), re.S)[0]
    for name in (each.partition("/")[2] for each in SCENARIOS):
        is_exact = make_agent("conformal-mpc", make(name)).promise.startswith("P(")
        assert (f"`{name}`" in limit) == is_exact, name


def section_of(page, heading):
    return prose_of(page).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def test_the_readmes_figures_are_those_of_the_results():
    """Each row stands in a row of the same agent there, and no rival is left out."""
    results = section_of(DOCS / "results.md", "Collisions against time")
    readme = section_of(PAGES[0], "Results")
    rows = re.findall(r"^\|.*`(.*)`.*\| ([\d.]+)% \| ([\d.]+) s \| ([\d.]+%) \|$", readme, re.M)
    assert len(rows) == readme.count("\n| ") - 1 > 0
    for agent, collisions, time, intrusions in rows:
        cells = (agent, f"| {float(collisions) / 100:.3f} (", f"| {time} |", f"| {intrusions} |")
        assert any(all(cell in row for cell in cells) for row in results.splitlines()), cells
    for percent in re.findall(r"([\d.]+)%", readme.rpartition("|")[2]):
        assert f"| {float(percent) / 100:.3f} (" in results
    assert all(f"`{rival}`" in readme for rival in ("nominal-mpc", "mppi", "attention-ppo"))


def test_the_readmes_example_is_the_setting_of_its_results():
    example = re.search(r'gym.make\("CrowdMPC/(.*?)", (.*)\)', PAGES[0].read_text("utf-8"))
    settings = "".join(f" --set {setting}" for setting in example[2].split(", "))
    benchmark = (ROOT / "benchmarks" / "hard.sh").read_text("utf-8")
    assert f"inattentive)\n      setting=(--env {example[1]}{settings})" in benchmark


def test_the_page_of_options_is_up_to_date():
    pytest.importorskip("griffe")
    tool = runpy.run_path(DOCS / "tools" / "options_page.py")
    assert tool["PAGE"].read_text("utf-8") == tool["page"](), "run docs/tools/options_page.py"


@pytest.mark.parametrize("name", [*MPC_AGENTS, *BASELINES, "shielded-orca"])
def test_the_page_of_options_has_every_option_that_an_agent_takes(name):
    """The error for an unknown option names those that the agent knows."""
    page = DOCS / "reference" / "options.md"
    assert f"`{name.replace('-orca', '-NAME')}`" in prose_of(page).partition("\n## ")[0]
    with pytest.raises(ValueError, match="no_such_option") as error:
        make_agent(name, make("CircleCrossing-v0"), no_such_option=1)
    if name in BASELINES and name != "mppi":
        assert "takes no options" in str(error.value)
        return
    section = section_of(page, "MPPI" if name == "mppi" else "MPC agents and the shield")
    listed = set(re.findall(r"^- \*\*`(\w+)`", section, re.M))
    known = set(re.findall(r"\w+", str(error.value).partition("known:")[2]))
    assert listed == known | ({"predictor", "tuning"} if name == "mppi" else set())
