"""What the user's columns seem to hold, by their names and their first values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from plmp_gym.readers.tables.catalog import TableGroup
from plmp_gym.readers.tables.numerals import is_number, whole_number
from plmp_gym.readers.tables.sheet import Cell, name_key


def _any_of(parts: str, words: str) -> re.Pattern[str]:
    """The `parts` count anywhere in a name, and the `words` only with no letter beside them."""
    return re.compile(rf"{parts}|(?<![^\W\d_])({words})(?![^\W\d_])", re.IGNORECASE)


SOURCES = {
    "PV": _any_of(r"solar|sonne|otovolta|irradi|(?<![^\W\d_])pv|g\(h\)", r"sun(shine|light)?|ghi"),
    "wind": _any_of(r"wind(?!ow| ?speed| ?dir)|[eé]oli", r"wp|wka|wea|wt|wtg"),
    "hydro": _any_of(r"hydro|wasserkraft|laufwasser", r"ror"),
    "biomass": _any_of(r"biomass|biogas", r"bm|bio"),
    "fuel": _any_of(r"diesel|fuel|cogen", r"chp|bhkw|kwk|gas"),
}
"""What a plant or a column may be of."""

LOAD = _any_of(r"load|demand|consum|conso|home|house|urban|last|verbrauch|bezug|import", r"carga")
PRICE = _any_of(
    r"pri[cx]|preis|precio|prezz|prijs|tarif|cost|[€$£]|/[km]wh", r"lmp|lbmp|rrp|eur|pun"
)
FORECAST = _any_of(r"forecast|prognos|pr[eé]vis|predict|vorhersag|day.?ahead", r"fc|fcst|pred")
_REACTIVE = _any_of(r"qload|[km]var|reactive|blind", r"q")
_NO_POWER = _any_of(
    r"unnamed|identif|(?-i:[a-z]I[dD]\b)|status|quality|version|installed|capacity(?!.?factor)"
    r"|temp|humid|speed|pressure|voltage|frequen",
    r"id|index|code|ean|prm|mpan|nmi|flag|year|month|week|weekday|day|lat|latitude|lon|longitude",
)
_DERIVED = _any_of(r"resid|pump|export|einspeis|generat|erzeug", r"net")
_ROLE_WORDS = re.compile(
    rf"\w*({FORECAST.pattern})\w*|\b(actual|aggregated|measured|reali[sz]ed|observed|ist|da)\b",
    re.IGNORECASE,
)


def source_of(text: str) -> str | None:
    """The key of `SOURCES` that a name suggests."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return next((kind for kind, name in SOURCES.items() if name.search(spaced)), None)


def may_be_power(name: str) -> bool:
    """Whether a name suggests neither an ID, a price, a forecast, Q nor the weather."""
    return not any(kind.search(name) for kind in (PRICE, FORECAST, _REACTIVE, _NO_POWER))


@dataclass(frozen=True)
class Columns:
    """The numeric columns, each with its first cells."""

    cells: dict[str, list[Cell]]

    @classmethod
    def of(cls, groups: list[TableGroup]) -> "Columns":
        offers = [offer for group in groups for offer in group.offers]
        return cls({offer.name: offer.first_cells for offer in offers if offer.first_cells})

    def find(self, name: str) -> str | None:
        """The column's own spelling of a name."""
        return name if name in self.cells else self._spellings.get(name_key(name))

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """Of several with one key, the first."""
        return {name_key(name): name for name in reversed(self.cells)}

    def without(self, names: Iterable[str | None]) -> "Columns":
        taken = set(names)
        return Columns({name: cells for name, cells in self.cells.items() if name not in taken})

    def for_load(self) -> str | None:
        """Without a name that says so, a column must at least not look like an ID."""
        names = [name for name in filter(may_be_power, self.cells) if source_of(name) is None]
        names = [name for name in names if LOAD.search(name) or not _is_like_id(self.cells[name])]
        ranks = {name: (bool(_DERIVED.search(name)), not LOAD.search(name)) for name in names}
        return min(names, key=ranks.__getitem__, default=None)

    def for_source(self, kind: str) -> str | None:
        names = filter(may_be_power, self.cells)
        return next((name for name in names if source_of(name) == kind), None)

    def forecast_of(self, name: str) -> str | None:
        """The column whose name differs only by words like "forecast" and "actual"."""
        forecasts = (each for each in self.cells if FORECAST.search(each) and each != name)
        return next((each for each in forecasts if _subject(each) == _subject(name)), None)

    def are_shares(self, names: Iterable[str]) -> bool:
        """Whether the columns' first values are factors around 1, and not powers."""
        texts = (str(cell) for name in names for cell in self.cells[name] if is_number(cell))
        return all(re.match(r"[-+]?[01]?([.,]|$)|.*e-", text, re.IGNORECASE) for text in texts)


def _subject(name: str) -> list[str]:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return sorted(_ROLE_WORDS.sub(" ", words).lower().split())


def _is_like_id(cells: list[Cell]) -> bool:
    """Whole numbers that are few, or very long, or that count the rows."""
    numbers = [number for cell in cells if (number := whole_number(cell)) is not None]
    if len(numbers) < max(len(cells), 2):
        return False
    counts_rows = len({later - earlier for earlier, later in pairwise(numbers)}) == 1
    are_few = len(set(numbers)) <= min(len(numbers) / 8, 12)
    return counts_rows or are_few or min(numbers) >= 10**9
