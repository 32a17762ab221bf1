"""A Griffe extension that has the reference show our docstrings' examples as code."""

import re

import griffe


class Doctests(griffe.Extension):
    """Griffe takes a section for a doctest only if its title is in the plural."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub("^Example:$", "Examples:", obj.docstring.value, flags=re.M)
