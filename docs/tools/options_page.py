"""Writes docs/reference/options.md from the docstrings and the defaults of the agents' options."""

import dataclasses
import inspect
import textwrap
from pathlib import Path
from typing import Any

import griffe

from crowdmpc.agents.baselines.mppi_tuning import AMONG_YIELDING, Tuning
from crowdmpc.agents.mpc import Search, Weights
from crowdmpc.agents.mpc.tasks import CAR_WEIGHTS
from crowdmpc.agents.mpc_agent.options import MpcOptions
from crowdmpc.agents.navigation import RouteTuning

PAGE = Path(__file__).parents[1] / "reference" / "options.md"
WIDTH = 100

_TEMPLATE = """\
# Options of the agents

<!-- Made by docs/tools/options_page.py from the docstrings of the options. Edit those. -->

These are all the keywords of `make_agent(name, env, **options)`. On the command line, write them
after the agent's name, as in `conformal-mpc[caution=2,fallback=stop]`. Most users need only those
that [Choosing how safe to be](../safety.md) compares.

| agent | its options |
|---|---|
| `conformal-mpc`, `adaptive-mpc`, `paper-mpc`, `union-mpc`, `nominal-mpc`, `oracle-mpc` | [those of the MPC agents](#mpc-agents-and-the-shield) |
| `shielded-NAME` | the same. They go to the shield, and not to the agent behind it |
| `mppi` | [its own](#mppi) |
| `orca`, `ppo`, `attention-ppo`, `sac`, `random`, and a policy's file | none |
| `module:factory` | whatever your function takes after the env |

The baselines accept a `delta` and ignore it. An unknown option is refused. An option that can have
no effect in your env, such as `comfort` in a mission, is refused or gives a `NoEffectWarning`.

## MPC agents and the shield

`Shield`, `ShieldWrapper` and `make_controller` take these options too.
[How it works](../how-it-works.md) explains their terms.

{mpc}

## Weights

These are the weights of [a trip's objective](../how-it-works.md#a-trips-objective), whose unit is
the cost of being a metre from the goal for a second. A weight of 0 switches its term off. Import
`Weights` from `crowdmpc.agents.mpc`, and give for example `weights=Weights(intrusion=8)`.

{weights}

If you give no `weights`, a robot that can't turn on the spot gets these in place of the defaults:
{car_weights}.

## Search

These say how hard the controller searches for a plan at each step. Import `Search` from
`crowdmpc.agents.mpc`, and give for example `search=Search(starts=3)`.

{search}

## Route

These tune [the route](../agents.md#finding-the-way) and the memory of obstacles. A value of 0
switches its rule off. Import `RouteTuning` from `crowdmpc.agents.navigation.tuning`, and give for
example `route=RouteTuning(patience=4)`.

{route}

## MPPI

These are the options of [`mppi`](../agents.md#mppi). Its costs are in seconds of delay.

- **`predictor`**: A predictor, as for the MPC agents, to use in place of constant velocity.
- **`tuning`**: The path of a JSON file with any of the options below. A keyword overrides the file.
{mppi}

The default of `track_noise` is the scenario's `sensor_noise`. Where all people give way, these have
bolder defaults: {among_yielding}.
"""  # noqa: E501 (A row of a table can't be wrapped.)


def page() -> str:
    """Return the page's Markdown."""
    car_weights = [
        f"`{name}={value:g}`"
        for name, value in vars(CAR_WEIGHTS).items()
        if value != getattr(Weights(), name)
    ]
    return _TEMPLATE.format(
        mpc=_list_of_fields(MpcOptions),
        weights=_list_of_fields(Weights),
        car_weights=", ".join(car_weights),
        search=_list_of_fields(Search),
        route=_list_of_fields(RouteTuning),
        mppi=_list_of_fields(Tuning),
        among_yielding=", ".join(f"`{name}`" for name in AMONG_YIELDING),
    )


def _list_of_fields(options: Any) -> str:
    """Return a Markdown list of a dataclass's fields, in the order of its docstring.

    Raises:
        ValueError: The docstring doesn't explain exactly the fields that the class has.
    """
    sections = griffe.Docstring(inspect.getdoc(options) or "").parse("google", warnings=False)
    meanings = {
        attribute.name: attribute.description
        for section in sections
        if section.kind is griffe.DocstringSectionKind.attributes
        for attribute in section.value
    }
    defaults = {field.name: field.default for field in dataclasses.fields(options)}
    if unmatched := meanings.keys() ^ defaults.keys():
        raise ValueError(f"the docstring and the fields of {options} differ in {unmatched}")

    items = []
    for name, meaning in meanings.items():
        # Any other default depends on the scenario, and the meaning explains it.
        is_number = type(defaults[name]) in (int, float)
        default = f" (default {defaults[name]:g})" if is_number else ""
        item = f"- **`{name}`**{default}: {meaning[0].upper()}{meaning[1:]}"
        items.append(textwrap.fill(item, WIDTH, subsequent_indent="  ", break_on_hyphens=False))
    return "\n".join(items)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
