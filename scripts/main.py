"""The `crowdmpc` command."""

import os
import sys
import warnings

import typer

from crowdmpc.scripts import data
from crowdmpc.scripts.benchmark.command import benchmark, demo
from crowdmpc.scripts.replay import replay
from crowdmpc.scripts.reproduce import reproduce
from crowdmpc.scripts.train import calibrate, train

app = typer.Typer(
    help="Safe robot navigation in crowds. Start with `crowdmpc demo`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (demo, benchmark, replay, train, calibrate, reproduce):
    app.command()(command)
app.add_typer(data.app, name="data")


def main() -> None:
    """Run the command. A user's mistake ends in one line, not in a traceback."""
    # The matrices are small, and workers would fight over the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        app()
    except (ValueError, OSError) as error:
        print(f"error: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(1)
