"""A header whose names run through the times of a day."""

import re
from collections.abc import Sequence

from plmp_gym.readers.tables.numerals import is_number
from plmp_gym.readers.tables.sheet import Cell
from plmp_gym.readers.tables.timestamps import CLOCK, period_seconds

MIDNIGHT = re.compile(r"[0:.]+(Z|[-+]\d\d:[03]0)?|12(:00){0,2} ?AM", re.IGNORECASE)

_NUMBERED = re.compile(
    r"(?:h|he|hr|hh|hour|ora|hora|stunde|period)?[ _]?(\d+)(?:[abx]|[.,]0)?", re.I
)
_HOURS = re.compile(r"(\d\d?(?:[.,]\d+)?) ?h?", re.IGNORECASE)
_UNIT = re.compile(r"^[^\W\d]+[ _](?=\d\d?:)|\s*[\[(]?[kM]?Wh?[\])]?$")


def clock_headings(names: Sequence[Cell]) -> dict[int, str]:
    """The times of day or the period numbers by column, or nothing for any other header."""
    texts = {index: _UNIT.sub("", str(name)) for index, name in enumerate(names)}
    clocks = _decimal_hours(texts) or {i: text for i, text in texts.items() if _is_clock(text)}
    if len(clocks) >= 12:
        *_, last = clocks
        return clocks | ({last: "24:00"} if MIDNIGHT.fullmatch(clocks[last]) else {})
    numbers = {i: match[1] for i, text in texts.items() if (match := _NUMBERED.fullmatch(text))}
    return numbers if period_seconds(set(map(int, numbers.values()))) else {}


def _decimal_hours(texts: dict[int, str]) -> dict[int, str]:
    """The times of day, if numbers such as 0.5 or 0,25 run through one in even steps."""
    matches = {index: match for index, text in texts.items() if (match := _HOURS.fullmatch(text))}
    minutes = {i: round(60 * float(match[1].replace(",", "."))) for i, match in matches.items()}
    if len(minutes) <= 25:
        return {}
    times = list(minutes.values())
    step = times[1] - times[0]
    if step <= 0 or times not in ([*range(0, 1440, step)], [*range(step, 1441, step)]):
        return {}
    return {index: f"{time // 60}:{time % 60:02}" for index, time in minutes.items()}


def _is_clock(text: str) -> bool:
    if is_number(text):
        return bool(re.fullmatch(r"[012]?\d\.(00|15|30|45)", text))
    return bool(CLOCK.fullmatch(text)) and not _NUMBERED.fullmatch(text)
