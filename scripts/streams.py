"""Output that never fails on a character which the terminal's encoding lacks."""

import codecs
import io
import sys

_HANDLER = "crowdmpc-nearest"
# Plain stand-ins for the signs that the commands themselves print.
_STAND_INS = {
    "–": "-",
    "—": "-",
    "²": "2",
    "×": "x",
    "≤": "<=",
    "≥": ">=",
    "±": "+-",
    "→": "->",
    "δ": "delta",
}


def tolerate_any_encoding() -> None:
    """Make standard output and error write a stand-in or an escape for such a character."""
    codecs.register_error(_HANDLER, _nearest)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _nearest(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":
        # A byte of an argument or a file name that the locale couldn't decode goes back as it came.
        return character.encode("ascii", "surrogateescape"), error.start + 1
    escape = character.encode("ascii", "backslashreplace").decode("ascii")
    return _STAND_INS.get(character, escape), error.start + 1
