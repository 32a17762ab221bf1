"""`crowdmpc reproduce`: run one of the studies in scripts/studies."""

from pathlib import Path
from typing import Annotated

import typer

from crowdmpc.common.files import check_writable, write_beside
from crowdmpc.scripts import options

# Each study, with the options that it takes besides --out and --workers.
STUDY_OPTIONS = {
    "paper": ("--episodes", "--seed"),
    "shift": ("--episodes", "--seed"),
    "recordings": ("--episodes", "--seed", "--data"),
    "ecp-mpc": ("--data",),
    "predictor": ("--seed", "--data"),
}
DEFAULT_EPISODES = {"paper": 1000, "shift": 500, "recordings": 200}
MOST_TEST_EPISODES = 100_000  # The paper's study holds the prediction errors of all at once.


def reproduce(
    study: Annotated[
        str,
        typer.Argument(
            help="paper: the paper's case study. shift: how often regions hold in a crowd that "
            "they weren't calibrated on. "
            "recordings: the five ETH/UCY files. ecp-mpc: the six episodes of ECP-MPC. "
            "predictor: the general predictor on each of those files, trained without it."
        ),
    ] = "paper",
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results.", show_default="results/STUDY")
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=MOST_TEST_EPISODES,
            help="The number of test episodes for each agent, in the first three studies.",
            show_default="1000 for paper, 500 for shift, 200 for recordings",
        ),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The first test seed.", show_default="0")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="The folder of the ETH/UCY files.")] = None,
    workers: options.Workers = options.DEFAULT_WORKERS,
) -> None:
    """Reproduce the paper's case study, or run another study, and write tables and figures."""
    from crowdmpc.common.checks import check_name
    from crowdmpc.scripts.report.tables import markdown, print_cells
    from crowdmpc.scripts.studies import ecp_mpc, paper, predictor, recordings, shift

    check_name("study", study, STUDY_OPTIONS)
    for option, value in {"--episodes": episodes, "--seed": seed, "--data": data}.items():
        if value is not None and option not in STUDY_OPTIONS[study]:
            takers = ", ".join(name for name, taken in STUDY_OPTIONS.items() if option in taken)
            raise ValueError(f"{option} is for the studies {takers}, not for {study}")
    out = out or Path("results", study)
    episodes = episodes or DEFAULT_EPISODES.get(study, 0)
    seed = seed or 0
    check_writable(out / "study.md")

    if study == "paper":
        tables = paper.paper_study(out, episodes, seed, workers)
    elif study == "shift":
        tables = shift.shift_study(range(seed, seed + episodes), workers)
    elif data is None:
        raise ValueError(f"the {study} study needs --data, the folder of the ETH/UCY files")
    elif study == "recordings":
        tables = recordings.recordings_study(data, out, episodes, seed, workers)
    elif study == "predictor":
        tables = predictor.predictor_study(data, seed)
    else:
        tables = ecp_mpc.ecp_mpc_study(data)

    for title, cells in tables.items():
        print_cells(title, cells)
    text = "\n".join(f"## {title}\n\n{markdown(cells)}" for title, cells in tables.items())
    print(f"Tables: {write_beside(out / 'study.md', text)}\nResults: {out}")
