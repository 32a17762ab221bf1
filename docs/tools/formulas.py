"""A MkDocs hook that turns formulas into MathML, which a browser shows with no script or font."""

import html
import re

from latex2mathml.converter import convert

# As the arithmatex extension marks them: \(…\) in a span, or \[…\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(_as_mathml, content)


def _as_mathml(formula: re.Match[str]) -> str:
    tag, latex = formula[1], html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise ValueError(f"{unknown[0]} can't be turned into MathML, in: {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'
