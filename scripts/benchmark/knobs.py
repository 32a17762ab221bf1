"""A sweep's entrants: each agent at several values of its knob of caution."""

from dataclasses import dataclass
from typing import Any

from crowdmpc.agents.factory import is_shielded
from crowdmpc.scripts.benchmark.entrants import Entrant, has_regions
from crowdmpc.scripts.options import keywords_of


@dataclass(frozen=True)
class Curve:
    """One agent in a sweep.

    Attributes:
        knob: the option in which its entrants differ; None if it has none, and is one point.
        members: their names, in the order in which a line joins them.
    """

    knob: str | None
    members: list[str]


def swept(agents: list[Entrant]) -> tuple[list[Entrant], dict[str, Curve]]:
    """An entrant for each value of each agent's knob, and the agents' curves by name.

    A knob is the option whose value is written `1|2|4`. Our agents have one by default.

    Raises:
        ValueError: If an agent has two knobs or lacks a value, or two agents have one name.
    """
    entrants, curves = [], {}
    for agent in agents:
        knob, values = _knob_of(agent)
        # Without a name of its own, it is called as it was written, knob and all.
        name = agent.agent if agent.name.startswith(f"{agent.agent}[") else agent.name
        if name in curves:
            raise ValueError(f"two agents are called {name!r}: name one, as in other={name}")
        members = [
            Entrant(f"{name}[{knob}={text}]", agent.agent, agent.options | {knob: value})
            for text, value in values
            if knob
        ] or [Entrant(name, agent.agent, agent.options)]
        entrants += members
        curves[name] = Curve(knob, [member.name for member in members])
    return entrants, curves


def _knob_of(agent: Entrant) -> tuple[str | None, list[tuple[str, Any]]]:
    """The option, and each value as it was written and as it is meant."""
    given = [(k, v) for k, v in agent.options.items() if isinstance(v, str) and "|" in v]
    if len(given) > 1:
        raise ValueError(f"{agent.name} can have one knob, not {given[0][0]} and {given[1][0]}")
    if not given and (agent.options.get("risk") or agent.options.get("delta") == 0):
        return None, []  # Its promise fixes how cautious it is.
    if not (chosen := given[0] if given else _usual_knob(agent.agent)):
        return None, []
    knob, written = chosen
    texts = [text.strip() for text in str(agent.options.get(knob, written)).split("|")]
    if "" in texts:
        raise ValueError(f"in {agent.name}, a value of {knob} is missing")
    return knob, [(text, keywords_of([f"{knob}={text}"], "a knob")[knob]) for text in texts]


def _usual_knob(agent: str) -> tuple[str, str] | None:
    """The option that is swept, and its values, unless the user names another."""
    if is_shielded(agent):
        return "factor", "0.1|0.25|0.5|1|1.5"
    if has_regions(agent):
        return "caution", "0.1|0.3|1|3|10"
    return {
        "nominal-mpc": ("margin", "0|0.25|0.5|1|1.5"),
        "mppi": ("caution", "0.5|1|1.5|2.2|3.3"),
    }.get(agent)
