"""Refusing a name that is not among the known ones."""

from collections.abc import Collection


def check_name(what: str, name: object, known: Collection[object]) -> None:
    """Refuse a name that isn't among the known ones, and list those."""
    if name not in list(known):
        raise ValueError(f"unknown {what} {name!r}; known: {', '.join(map(str, known))}")
