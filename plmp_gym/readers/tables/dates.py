"""Calendar dates: one spelling for a whole column, and never a guess at day against month."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from itertools import pairwise

from plmp_gym.errors import PLMPError
from plmp_gym.readers.tables.entry import YEARS
from plmp_gym.readers.tables.sheet import Column

SURE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d/%b/%Y", "%d%b%Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
)
RIVAL_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
)
DATE_DIRECTIVES = re.compile(r"%[dmyYbB](?:.*%[dmyYbB])?")


def check_time_format(time_format: str) -> None:
    probe = datetime(2025, 6, 13, tzinfo=UTC)
    try:
        fits = datetime.strptime(probe.strftime(time_format), time_format).date() == probe.date()
    except (ValueError, re.error):
        fits = False
    if not fits:
        raise PLMPError(
            f"`time_format` {time_format!r} is not a strptime format with a year, a month and a "
            'day. Write it like "%d/%m/%Y %H:%M".'
        )


def parse_dates(
    column: Column, dates: Sequence[date | str], time_format: str | None
) -> dict[date | str, date]:
    """The day that each of a column's dates means."""
    first_rows: dict[date | str, int] = {}
    for row, day in enumerate(dates):
        first_rows.setdefault(day, row)
    texts = {text: row for text, row in first_rows.items() if isinstance(text, str)}
    read = _read_texts(column, texts, time_format) if texts else {}
    days = {day: read[day] if isinstance(day, str) else day for day in first_rows}
    for key, day in days.items():
        if day.year not in YEARS:
            raise column.fault(
                first_rows[key],
                f"the year {day.year} is not within {YEARS[0]} to {YEARS[-1]}. Correct it.",
            )
    return days


def _read_texts(column: Column, rows: dict[str, int], time_format: str | None) -> dict[str, date]:
    readings = {form: _read_as(form, list(rows)) for form in _formats(list(rows), time_format)}
    whole = {form: days for form, days in readings.items() if len(days) == len(rows)}
    if not whole:
        form = max(readings, key=lambda form: len(readings[form]), default="")
        row = next(row for text, row in rows.items() if text not in readings.get(form, ()))
        cure = f'fits "{form}" like the others' if form else "is known"
        raise column.fault(
            row,
            f"{column.quote(row)} has no date that {cure}. Correct it, or "
            + ("correct `time_format`." if time_format else "set `time_format`."),
        )
    # A two-digit year taken for the day puts a year between any two dates.
    whole = {form: days for form, days in whole.items() if not _years_apart(days)} or whole
    first, *rivals = whole.values()
    if any(rival != first for rival in rivals):
        row = next(iter(rows.values()))
        # An order that scatters the days would only lead to an error about gaps.
        forms = [form for form, days in whole.items() if _are_consecutive(days)] or list(whole)
        choices = " or ".join(f'"{form}"' for form in forms)
        raise column.fault(
            row,
            f"the order of day and month is unclear in dates like {column.quote(row)}. "
            f"{'Set' if len(forms) > 1 else 'If the days follow each other, set'} `time_format` "
            f"to {choices}.",
        )
    return first


def _formats(texts: list[str], time_format: str | None) -> list[str]:
    """The formats that fit one of the first dates, any of which may be the faulty one."""

    def fitting(forms: Sequence[str]) -> list[str]:
        return [form for form in forms if _read_as(form, texts[:3])]

    if time_format is None:
        return fitting(SURE_FORMATS + RIVAL_FORMATS)
    # A case has one `time_format`, and its other tables may have no need of it.
    return fitting(DATE_DIRECTIVES.findall(time_format)) or fitting(SURE_FORMATS)


def _read_as(form: str, texts: list[str]) -> dict[str, date]:
    """The texts that fit the format, with their days."""
    days = {}
    for text in texts:
        try:
            days[text] = datetime.strptime(text, form).date()
        except ValueError:
            continue
    return days


def _are_consecutive(days: dict[str, date]) -> bool:
    return (max(days.values()) - min(days.values())).days < len(days)


def _years_apart(days: dict[str, date]) -> bool:
    gaps = [(late - early).days for early, late in pairwise(sorted(days.values()))]
    return sum(gap >= 365 for gap in gaps) > len(gaps) / 2
