"""What a table's titles and comments state about its rows: the frame rate, the step and units."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from crowdmpc.envs.recordings.cells import Rate, as_number, quoted
from crowdmpc.envs.recordings.columns import FOREIGN_LENGTHS, PER_METRE, PER_SECOND
from crowdmpc.envs.recordings.decoding import Line
from crowdmpc.envs.recordings.layout import COMMENT
from crowdmpc.envs.recordings.recording import RecordingError

# All patterns are matched against a line in lower case, without its comment mark and quotes.
_NUMBER = r"[+-]?\d+(?:[.,]\d*)?(?:e[+-]?\d+)?"
_RATE = rf"(?P<count>{_NUMBER})(?:/(?P<seconds>\d+))?"  # video writes 29.97 as 30000/1001
_FPS = r"(?:fps|frames? per second|frames?/s(?:ec)?)"
_RATE_NAME = rf"(?:frame[ _-]?rate|{_FPS})"
_RATE_UNIT = rf"(?:{_FPS}|hz|1/s)"
_IS = r"[\s:=,;|]+"  # a spreadsheet puts a name and its value into two cells

_FRAME_RATES = [
    re.compile(rf"{_RATE_NAME}(?: ?[(\[]{_RATE_UNIT}[)\]])?{_IS}{_RATE}(?:[\s,;|]*{_RATE_UNIT})?"),
    re.compile(rf"{_RATE} ?{_FPS}"),
]
_STEP = re.compile(rf"dt{_IS}(?P<step>{_NUMBER}) ?(?P<unit>{'|'.join(PER_SECOND)})?")
_MENTIONED_RATES = [
    re.compile(rf"(?<![\w.]){_RATE} ?{_FPS}\b"),
    re.compile(rf"\b{_RATE_NAME}(?: of| is| was)?{_IS}{_RATE}"),
    re.compile(rf"(?:^|\b(?:sampl|rate|record|track)\D*){_RATE} ?hz\b"),
]

_LENGTH = rf"\b({'|'.join([*PER_METRE, *FOREIGN_LENGTHS])})\b(?!/)"  # not m/s
_DURATION = rf"(?<![/'])\b({'|'.join(PER_SECOND)})\b"
_COORDINATES = r"\b(?:[xy](?:\W+(?:and )?z)?|(?<!z[ -])(?:coordinates|positions?))"
_IN = r"(?:\W+(?:are|is|given|measured|in))*\W+"
_COORDINATE_UNIT = re.compile(_COORDINATES + _IN + _LENGTH)
_TIME_UNIT = re.compile(r"\btime(?:stamp)?s?" + _IN + _DURATION)
_UNIT_LIST = re.compile(r"(?:^|[,;] ?)(?:length[ _])?units?\b(?! of [^l])(.*)")
_CONVERSION = re.compile(r"convert|original")


class StatedUnit(NamedTuple):
    """The unit that a line gives for the column with this role."""

    role: str
    unit: str
    line: int


@dataclass
class Statements:
    """What the lines around a table say.

    Attributes:
        rates: every frame rate or step that is stated or mentioned.
        units: every unit that is stated.
        understood: the numbers of the lines that state a rate or a unit.
    """

    rates: list[Rate] = field(default_factory=list)
    units: list[StatedUnit] = field(default_factory=list)
    understood: set[int] = field(default_factory=set)


def read_statements(lines: Iterable[Line]) -> Statements:
    """Find the rates and units in titles and comments.

    Raises:
        RecordingError: a rate is not positive, or a line leaves the unit open.
    """
    statements = Statements()
    for line in lines:
        mark = COMMENT.match(line.text.lstrip('"'))
        text = line.text.lstrip('"')[mark.end() if mark else 0 :].replace('"', "")
        text = " ".join(text.lower().split()).strip(" ,;|")
        rates, units = list(_rates(text, line)), list(_units(text, line))
        statements.rates += rates
        statements.units += units
        if units or any(rate.counts != "unclear" for rate in rates):
            statements.understood.add(line.number)
    return statements


def _rates(text: str, line: Line) -> Iterator[Rate]:
    if step := _STEP.fullmatch(text):
        seconds = _positive(step["step"], line) / PER_SECOND[step["unit"] or "s"]
        yield Rate(seconds, "steps", line.number)
    elif stated := next(filter(None, (form.fullmatch(text) for form in _FRAME_RATES)), None):
        yield Rate(_period(stated, line), "frames", line.number)
    else:
        for form in _MENTIONED_RATES:
            for mention in form.finditer(text):
                yield Rate(_period(mention, line), "unclear", line.number)


def _period(rate: re.Match[str], line: Line) -> float:
    return _positive(rate["seconds"] or "1", line) / _positive(rate["count"], line)


def _positive(number: str, line: Line) -> float:
    value = as_number(number.rstrip(","))
    if not 0 < value < float("inf"):
        raise RecordingError(
            f"line {line.number}: a frame rate or step must be positive: {quoted(line.text)}"
        )
    return value


def _units(text: str, line: Line) -> Iterator[StatedUnit]:
    lengths, times = _COORDINATE_UNIT.findall(text), _TIME_UNIT.findall(text)
    if not lengths and (listed := _UNIT_LIST.search(text)):
        lengths = re.findall(_LENGTH, listed[1])
        times = times or re.findall(_DURATION, listed[1])
    if _CONVERSION.search(text) and any(PER_METRE.get(unit) != 1 for unit in lengths):
        raise RecordingError(
            f"line {line.number}: {quoted(line.text)} leaves open which unit x and y have now; "
            "reword it, as in '# unit: cm'"
        )
    for unit in lengths:
        yield StatedUnit("x", unit, line.number)
        yield StatedUnit("y", unit, line.number)
    for unit in times:
        yield StatedUnit("time", unit, line.number)
