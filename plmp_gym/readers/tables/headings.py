"""A header whose names run through the times of a day."""

import re
from collections.abc import Sequence

from plmp_gym.readers.tables.numerals import is_number
from plmp_gym.readers.tables.sheet import Cell
from plmp_gym.readers.tables.timestamps import CLOCK, period_seconds

MIDNIGHT = re.compile(r"[0:.]+(Z|[-+]\d\d:[03]0)?|12(:00){0,2} ?AM", re.IGNORECASE)

_NUMBERED = re.compile(r"(?:h|he|hr|hh|hour|ora|hora|stunde|period)?[ _]?(\d+)[abx]?", re.I)
_UNIT = re.compile(r"^[^\W\d]+[ _](?=\d\d?:)|\s*[\[(]?[kM]?Wh?[\])]?$")


def clock_headings(names: Sequence[Cell]) -> dict[int, str]:
    """The times of day or the period numbers by column, or nothing for any other header."""
    texts = {index: _UNIT.sub("", str(name)) for index, name in enumerate(names)}
    clocks = {index: text for index, text in texts.items() if _is_clock(text)}
    if len(clocks) >= 12:
        *_, last = clocks
        return clocks | ({last: "24:00"} if MIDNIGHT.fullmatch(clocks[last]) else {})
    numbers = {i: match[1] for i, text in texts.items() if (match := _NUMBERED.fullmatch(text))}
    return numbers if period_seconds(set(map(int, numbers.values()))) else {}


def _is_clock(text: str) -> bool:
    if is_number(text):
        return bool(re.fullmatch(r"[012]\d\.(00|15|30|45)", text))
    return bool(CLOCK.fullmatch(text)) and not _NUMBERED.fullmatch(text)
