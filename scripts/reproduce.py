"""`crowdmpc reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from crowdmpc.scripts.options import DEFAULT_WORKERS, Workers

EPISODES = {"paper": 1000, "shift": 500, "recordings": 200, "ecp-mpc": 6, "predictor": 0}
HEEDED_BY = {
    "episodes": ("paper", "shift", "recordings"),
    "seed": ("paper", "shift", "recordings", "predictor"),
    "data": ("recordings", "ecp-mpc", "predictor"),
}


def reproduce(
    study: Annotated[
        str,
        typer.Argument(
            help="paper: the paper's case study. shift: regions in other crowds than their own. "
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
            help="Test episodes for each agent. The ecp-mpc and predictor studies ignore it.",
            show_default="1000 for paper, 500 for shift, 200 for recordings",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The first test seed.")] = 0,
    data: Annotated[Path | None, typer.Option(help="The folder of the ETH/UCY files.")] = None,
    workers: Workers = DEFAULT_WORKERS,
) -> None:
    """Run one of the studies in docs/results.md, and write its tables and figures."""
    from crowdmpc.common.files import write_whole
    from crowdmpc.common.names import check_name
    from crowdmpc.envs.scopes import warn_of_no_effect
    from crowdmpc.scripts.report.tables import markdown, print_cells
    from crowdmpc.scripts.studies.ecp_mpc import ecp_mpc_study
    from crowdmpc.scripts.studies.paper import paper_study
    from crowdmpc.scripts.studies.predictor import predictor_study
    from crowdmpc.scripts.studies.recordings import recordings_study
    from crowdmpc.scripts.studies.shift import shift_study

    check_name("study", study, EPISODES)
    for option, is_given in {"episodes": episodes, "seed": seed, "data": data}.items():
        if is_given and study not in HEEDED_BY[option]:
            warn_of_no_effect(f"--{option}", f"to the studies {', '.join(HEEDED_BY[option])}")
    out, episodes = out or Path("results", study), episodes or EPISODES[study]
    if study == "paper":
        tables = paper_study(out, episodes, seed, workers)
    elif study == "shift":
        tables = shift_study(range(seed, seed + episodes), workers)
    elif data is None:
        raise ValueError(f"the {study} study needs --data, the folder of the ETH/UCY files")
    elif study == "recordings":
        tables = recordings_study(data, out, episodes, seed, workers)
    elif study == "predictor":
        tables = predictor_study(data, seed)
    else:
        tables = ecp_mpc_study(data)
    for title, cells in tables.items():
        print_cells(title, cells)
    write_whole(
        out / "study.md",
        "\n".join(f"## {title}\n\n{markdown(cells)}" for title, cells in tables.items()),
    )
    print(f"Results: {out}")
