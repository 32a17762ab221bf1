"""Writes docs/reference/settings.md from `Scenario`'s fields and the table of their scopes."""

import dataclasses
import math
import re
from pathlib import Path

from crowdmpc.envs.scopes import SCOPES
from crowdmpc.envs.settings import SUBJECTS, Settings

PAGE = Path(__file__).parents[1] / "reference" / "settings.md"
_HEAD = """\
# Settings

<!-- Made by docs/tools/settings_page.py from envs/settings.py and envs/scopes.py. Edit those. -->

Each is a field of `Scenario`, and a keyword of `gym.make`, of `--set` and of
[`configure`](../environments.md#a-curriculum). The defaults are `CircleCrossing-v0`'s;
`make_scenario(id)` shows another id's. A range is `(low, high)`, and is drawn from uniformly.
A setting that is given where it doesn't apply causes a `NoEffectWarning`, and most settings of
another layout are refused.
"""
_BY_LAYOUT = "where layout is"
# These go without saying on each row of the subject "Walking".
_WITH_WALKERS = ["to simulated people", "where num_pedestrians is above 0"]
_NAMED = {math.pi / 6: "π/6", math.tau: "2π"}


def page() -> str:
    """The page's Markdown."""
    lines = [_HEAD]
    for subject in SUBJECTS:
        fields = [f for f in dataclasses.fields(Settings) if f.metadata["subject"] == subject]
        scopes = {field.name: _conditions(field.name) for field in fields}
        shared = [c for c in scopes[fields[0].name] if all(c in own for own in scopes.values())]
        shared += _WITH_WALKERS if subject == "Walking" else []
        lines += [f"## {subject}", ""]
        if shared:
            lines += [f"These apply only {'; '.join(shared)}.", ""]
        lines += ["| setting | default | meaning |", "|---|---|---|"]
        for field in fields:
            own = "; ".join(each for each in scopes[field.name] if each not in shared)
            default = _NAMED.get(field.default, f"`{field.default!r}`")
            default = f"{default} {field.metadata['unit']}".strip()
            meaning = field.metadata["meaning"] + (f". *Applies only {own}*" if own else "")
            lines.append(f"| `{field.name}` | {default} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def _conditions(setting: str) -> list[str]:
    """Of two conditions on the layout, the first is the narrower."""
    conditions = dict.fromkeys(
        scope.where.partition(", and not")[0] for scope in SCOPES if setting in scope.settings
    )
    wider = [each for each in conditions if each.startswith(_BY_LAYOUT)][1:]
    return [_with_commas(each) for each in conditions if each not in wider]


def _with_commas(condition: str) -> str:
    return re.sub(r"' or (?='\w+' or ')", "', ", condition)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
