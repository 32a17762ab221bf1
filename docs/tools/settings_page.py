"""Writes docs/reference/settings.md from the declarations in envs/settings.py."""

import math
from pathlib import Path

from crowdmpc.envs.settings import SETTINGS, SUBJECTS, Scope, Setting

PAGE = Path(__file__).parents[1] / "reference" / "settings.md"
_HEAD = """\
# Settings

<!-- Made by docs/tools/settings_page.py from envs/settings.py. Edit that. -->

These are the settings of an [environment](../environments.md). Give them as keywords of `gym.make`
or of [`configure`](../environments.md#a-curriculum), or to a command as `--set NAME=VALUE`. They
are also the fields of `Scenario`.

The defaults below are those of `CircleCrossing-v0`. To see those of another id, print
`crowdmpc.envs.make_scenario("Map-v0")`. A *range* is a pair `(low, high)`, from which a value is
drawn uniformly.

Some settings apply only to certain robots or layouts. A setting that you give where it doesn't
apply causes a `NoEffectWarning`, and most settings of another layout are refused.
"""
_NAMED = {math.pi / 6: "π/6", math.tau: "2π"}


def page() -> str:
    """Return the page's Markdown."""
    lines = [_HEAD]
    for subject in SUBJECTS:
        settings = [setting for setting in SETTINGS.values() if setting.subject == subject]
        shared = [
            scope for scope in settings[0].only if all(scope in each.only for each in settings)
        ]
        lines += [f"## {subject}", ""]
        if shared:
            lines += [f"These settings apply {_only(shared)}.", ""]
        lines += ["| setting | default | allowed | meaning |", "|---|---|---|---|"]
        for setting in settings:
            default = _NAMED.get(setting.default, f"`{setting.default!r}`")
            default = f"{default} {setting.unit}".strip()
            meaning = setting.meaning
            if own := [scope for scope in setting.only if scope not in shared]:
                meaning += f" *It applies {_only(own)}.*"
            if setting.is_fixed:
                meaning += " *`configure` can't change it.*"
            lines.append(f"| `{setting.name}` | {default} | {_allowed(setting)} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def _only(scopes: list[Scope]) -> str:
    return ", and ".join(f"only {scope.where}" for scope in scopes)


def _allowed(setting: Setting) -> str:
    if setting.choices:
        return ", ".join(f"`{choice!r}`" for choice in setting.choices)
    if setting.number_type is None or setting.signed:
        return ""
    if setting.most == math.inf:
        return "> 0" if setting.positive else "≥ 0"
    most = _NAMED.get(setting.most, f"{setting.most:,}")
    return f"> 0, ≤ {most}" if setting.positive else f"0 to {most}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
