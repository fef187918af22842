"""An entry of a case's `profiles`: its files, and the keys that say how to read them."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from plmp_gym.case.bounds import MAX_STEPS
from plmp_gym.errors import PLMPError, suggest

YEARS = range(1900, 2200)
IN_ENTRY = "in the table's entry of `profiles`"
"""For messages: where the keys go that the case has no default for."""


def readable(*types: str) -> AfterValidator:
    """Accept a file that has been read, or an object of one of these types.

    They are given by name, so that pandapower need not be imported.
    """

    def check(value: object) -> object:
        if isinstance(value, PLMPError):
            raise ValueError(str(value))
        if not any(kind.__name__ in ("Source", *types) for kind in type(value).__mro__):
            raise ValueError(f"should be a file's path in quotes, not {type(value).__name__}.")
        return value

    return AfterValidator(check)


def _as_datetime(value: object) -> datetime:
    if not re.match(r"(19|20|21)\d\d-?\d\d-?\d\d", str(value)):
        raise ValueError(f'should be like "2025-06-13" or "2025-06-13 12:00", not {value!r}.')
    return datetime.fromisoformat(str(value))


def _known_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (LookupError, ValueError, OSError):
        cure = suggest(name, sorted(available_timezones()))
        raise ValueError(f'{name!r} is no IANA zone such as "Europe/Zurich". {cure}') from None


def _divides_a_day(minutes: int) -> int:
    if 1440 % minutes:
        raise ValueError(f"must divide a day, like 15 or 60, and {minutes} does not.")
    return minutes


def _has_a_date(time_format: str) -> str:
    probe = datetime(2025, 6, 13, tzinfo=UTC)
    with suppress(ValueError, re.error):
        if datetime.strptime(probe.strftime(time_format), time_format).date() == probe.date():
            return time_format
    raise ValueError('should be a strptime format with a whole date, like "%d/%m/%Y %H:%M".')


_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_Names = Annotated[list[str], _OneOrMore]
_File = Annotated[Any, readable("DataFrame", "Series")]
_Moment = Annotated[datetime, BeforeValidator(_as_datetime)]
_Weight = Annotated[float, Field(ge=-1e12, le=1e12)]


class StrictModel(BaseModel):
    """Strict, so that neither `true` nor "5" passes for a number."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False, frozen=True)


class Reading(StrictModel):
    """The keys that a case has too, for the entries that leave them out."""

    timezone: Annotated[str, AfterValidator(_known_zone)] | None = None
    time_format: Annotated[str, AfterValidator(_has_a_date)] | None = None
    fill_gaps: Annotated[int, Field(ge=0, le=MAX_STEPS)] = 0
    decimal: Literal[".", ","] | None = None
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]$')] | None = None
    encoding: str | None = None


class Entry(Reading):
    """docs/file-formats.md explains the keys."""

    file: Annotated[list[_File], Field(min_length=1), _OneOrMore]
    """Each is a `Source`, a DataFrame or a Series. They follow each other in time."""
    time_column: Annotated[_Names, Field(max_length=6)] = []
    stamps: Literal["start", "end"] | None = None
    where: dict[str, Annotated[list[Any], Field(min_length=1), _OneOrMore]] = {}
    cumulative: _Names = []
    energy: _Names = []
    fill: Literal["linear", "hold"] | None = None
    year: Annotated[int, Field(ge=YEARS[0], le=YEARS[-1])] | None = None
    prefix: str = ""
    derive: dict[str, Annotated[dict[str, _Weight], Field(min_length=1)]] = {}
    """For each new column, the weights of the file's columns in it."""
    start: _Moment | None = None
    end: _Moment | None = None

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_bare_file(cls, value: object) -> object:
        return value if isinstance(value, dict | Entry) else {"file": value}

    def with_defaults(self, case: Reading) -> Self:
        """With the case's keys for those that it doesn't set."""
        unset = Reading.model_fields.keys() - self.model_fields_set
        return self.model_copy(update={key: getattr(case, key) for key in unset})


class ProfileSettings(Reading):
    """A case's tables, how to read them, and the steps and days to lay them on."""

    profiles: Annotated[list[Entry], Field(min_length=1)]
    step_minutes: Annotated[int, Field(ge=1), AfterValidator(_divides_a_day)] = 60
    day_starts: Annotated[int, Field(ge=0, le=23)] = 0
