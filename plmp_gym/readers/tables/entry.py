"""An entry of a case's `profiles`: its files, and the keys that say how to read them."""

from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from plmp_gym.readers.source import check_readable

YEARS = range(1900, 2200)
IN_ENTRY = "in the table's entry of `profiles`"
"""For messages: where the keys go that the case has no default for."""


def _readable(value: object) -> object:
    return check_readable(value, ("DataFrame", "Series"))


def _cell_values(value: object) -> object:
    values = value if isinstance(value, list) and value else [value]
    if not all(isinstance(each, str | int | float | date) for each in values):
        raise ValueError(f"should be a number, text in quotes or a list of them, not {value!r}.")
    return value


def _as_datetime(value: object) -> datetime:
    try:
        moment = datetime.fromisoformat(str(value)) if isinstance(value, str | date) else None
    except ValueError:
        moment = None
    if moment is None or moment.year not in YEARS:
        raise ValueError(f'should be like "2025-06-13" or "2025-06-13 12:00", not {value!r}.')
    return moment


_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
_Moment = Annotated[datetime, BeforeValidator(_as_datetime)]
_Weight = Annotated[float, Field(ge=-1e12, le=1e12, allow_inf_nan=False)]


class Entry(BaseModel):
    """docs/file-formats.md explains the keys."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True)

    file: Annotated[
        list[Annotated[Any, AfterValidator(_readable)]], Field(min_length=1), _OneOrMore
    ]
    """Each is a `Source`, a DataFrame or a Series. They follow each other in time."""
    time_column: Annotated[list[str], Field(max_length=6), _OneOrMore] = []
    stamps: Literal["start", "end"] | None = None
    where: dict[str, Annotated[Any, AfterValidator(_cell_values)]] = {}
    cumulative: Annotated[list[str], _OneOrMore] = []
    fill: Literal["linear", "hold"] | None = None
    year: Annotated[int, Field(ge=YEARS[0], le=YEARS[-1])] | None = None
    prefix: str = ""
    derive: dict[str, Annotated[dict[str, _Weight], Field(min_length=1)]] = {}
    """For each new column, the weights of the file's columns in it."""
    start: _Moment | None = None
    end: _Moment | None = None

    # The case has these keys too, for the entries that leave them out.
    timezone: str | None = None
    time_format: str | None = None
    fill_gaps: Annotated[int, Field(ge=0)] = 0
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @model_validator(mode="after")
    def _starts_before_it_ends(self) -> Self:
        if self.start and self.end and self.start.date() > self.end.date():
            raise ValueError(f"`start` ({self.start}) is after `end` ({self.end}). Swap them.")
        return self

    @classmethod
    def of(cls, table: Any, **defaults: Any) -> "Entry":
        """An entry, or a bare table as one, with `defaults` for the keys that it doesn't set."""
        entry = table if isinstance(table, cls) else cls(file=[table])
        unset = defaults.keys() - entry.model_fields_set
        return entry.model_copy(update={key: defaults[key] for key in unset})


def _entry_or_table(value: object, as_entry: ValidatorFunctionWrapHandler) -> Entry:
    return as_entry(value if isinstance(value, dict) else {"file": _readable(value)})


ProfileInput = Annotated[Entry, WrapValidator(_entry_or_table)]
"""What may stand in `profiles`: an entry's keys, or just its file."""
