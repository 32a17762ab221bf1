"""From a file's bytes to numbered lines of text, within the limits on size."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from crowdmpc.envs.recordings.recording import RecordingError

MAX_BYTES = 200_000_000
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 10_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with `git lfs pull`",
}
# From the stand-ins that `surrogateescape` gives undecodable bytes, to Windows-1252's letters.
_ESCAPED_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_EMPTY_ROW = re.compile(r'[\s,;|"]*')


class Line(NamedTuple):
    """A line of a file, and its number, counted from 1 as editors do."""

    number: int
    text: str


class Text(NamedTuple):
    """A decoded file.

    Attributes:
        lines: its lines, without the empty ones.
        encoding: the encoding in which it was read.
        unfinished_line: the last line's number if no line ending follows it, else None.
    """

    lines: list[Line]
    encoding: str
    unfinished_line: int | None


def read_text(path: Path, notes: list[str]) -> Text:
    """Decode a file and split it into lines, adding to `notes` if the encoding is a guess.

    Raises:
        RecordingError: the file is empty, too large, damaged or not text.
        OSError: it can't be opened.
    """
    with path.open("rb") as file:
        # A pipe has no size, so the reading is bounded too.
        if path.stat().st_size > MAX_BYTES or len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise RecordingError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    text, encoding = _decode(data, notes)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = _INVISIBLE.sub("", text).removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    if text.count("\n") > MAX_LINES:
        raise RecordingError(f"the file is longer than the limit of {MAX_LINES:,} lines")

    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        if "\0" in line:
            raise RecordingError(f"line {number}: zero bytes; the file is damaged or is not text")
        if len(line) > MAX_LINE_LENGTH:
            raise RecordingError(
                f"line {number}: longer than the limit of {MAX_LINE_LENGTH:,} characters; "
                "if the table is transposed, save it with one observation in each line"
            )
        if not _EMPTY_ROW.fullmatch(line):
            lines.append(Line(number, line))
    if not lines:
        raise RecordingError("the file is empty")
    return Text(lines, encoding, number if lines[-1].number == number else None)


def _decode(data: bytes, notes: list[str]) -> tuple[str, str]:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise RecordingError(f"the file is {kind}")
    marked = _marked_encoding(data)
    encoding = marked or "utf-8"
    try:
        return data.decode(encoding), encoding
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        if marked:
            raise RecordingError(
                f"line {line}: not valid {encoding}; the file is cut off or damaged"
            ) from None
    # Guessing the code page is safe: digits are the same in all, and distinct ids stay distinct.
    # Only the offending bytes are converted, so that one of them can't garble a UTF-8 file.
    notes.append(f"line {line} is not UTF-8; read as Windows-1252, which may misspell names")
    return data.decode("utf-8", "surrogateescape").translate(_ESCAPED_AS_WINDOWS), "windows-1252"


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside every digit.
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
