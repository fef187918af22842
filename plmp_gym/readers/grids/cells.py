"""A pandapower grid's tables, read cell by cell so that each fault names its element."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from plmp_gym.case.bounds import MAX_BUSES
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.tables.sheet import toml_value

# No quantity of a real grid is outside this range, and within it no formula overflows.
SMALLEST = 1e-12
LARGEST = 1e12

LeaveOut = Mapping[str, Sequence[int] | str]
"""For each of the grid's tables, the indices to take out of service, or "all"."""


@dataclass(frozen=True)
class Row:
    """One element. `cells` has None where the table has an empty cell."""

    origin: str
    table: str
    index: int
    cells: Mapping[str, Any]

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    def error(self, message: str) -> PLMPError:
        return PLMPError(f"{self.origin}: {self}: {message}")

    def with_cells(self, **cells: Any) -> "Row":
        return replace(self, cells={**self.cells, **cells})

    def has(self, column: str) -> bool:
        return self.cells.get(column) is not None

    def label(self, column: str) -> str:
        """What stands for the element in a profile's name: a cell as text, or its "index"."""
        value = self.index if column == "index" else self.cells.get(column)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return "" if value is None else str(value).strip()

    def number(
        self,
        column: str,
        default: float | None = None,
        *,
        low: float = -LARGEST,
        high: float = LARGEST,
    ) -> float:
        """The cell's number. With a default, the cell may be empty and the column missing."""
        if default is not None and not self.has(column):
            return default
        number = _to_float(self._cell(column))
        if math.isnan(number):
            raise self.misfit(column, "a number")
        if number < low:
            raise self.misfit(column, "above 0" if low == SMALLEST else f"at least {low:g}")
        if number > high:
            raise self.misfit(column, f"at most {high:g}")
        return number

    def positive(self, column: str, default: float | None = None) -> float:
        return self.number(column, default, low=SMALLEST)

    def whole(self, column: str, *, low: int = 0) -> int:
        number = self.number(column, low=low, high=2**53)
        if not number.is_integer():
            raise self.misfit(column, "a whole number")
        return int(number)

    def flag(self, column: str, default: bool | None = None) -> bool:
        if default is not None and not self.has(column):
            return default
        word = str(self._cell(column)).strip().lower()
        if word not in ("true", "1", "1.0", "false", "0", "0.0"):
            raise self.misfit(column, "True or False")
        return word in ("true", "1", "1.0")

    def _cell(self, column: str) -> Any:
        if column not in self.cells:
            raise PLMPError(
                f"{self.origin}: the {self.table} table has no column {column!r}, only "
                f"{shortlist(self.cells, 30)}. Add it, or save the grid again with pandapower."
            )
        return self.cells[column]

    def misfit(self, column: str, wanted: str) -> PLMPError:
        found = f"{self.cells[column]!r:.40}" if self.has(column) else "empty"
        return self.error(f"{column} is {found}. It must be {wanted}.")


class GridTables:
    """A grid's elements in the order of their indices, and the notes taken on them."""

    def __init__(self, net: Mapping[str, Any], origin: str) -> None:
        self.net = net
        self.origin = origin
        self._left_out: LeaveOut = {}
        self._rows: dict[str, dict[int, Row]] = {}
        self._noted: dict[str, dict[str, None]] = defaultdict(dict)
        self.f_hz = _to_float(net.get("f_hz", 50))
        if not 1 <= self.f_hz <= 1000:
            raise PLMPError(f"{origin}: f_hz is {net['f_hz']!r:.40}. Set a frequency, such as 50.")
        if (buses := len(net.get("bus", ()))) > MAX_BUSES:
            raise PLMPError(
                f"{origin}: {buses:,} buses are above the limit of {MAX_BUSES:,}. "
                "Cut out one feeder with pandapower's `select_subnet`."
            )

    def rows(self, table: str) -> dict[int, Row]:
        if table not in self._rows:
            self._rows[table] = dict(sorted(self._read(table).items()))
        return self._rows[table]

    def leave_out(self, chosen: LeaveOut) -> None:
        """Take elements out of service, or open them if they are switches."""
        self._left_out = chosen
        for table, indices in chosen.items():
            rows = self.rows(table)
            named = list(rows) if isinstance(indices, str) else indices
            fault = f"{self.origin}: `leave_out` names {table}"
            if table not in self.net:
                raise PLMPError(f"{fault}, which is no table. {suggest(table, self.net)}")
            if unknown := [index for index in named if index not in rows]:
                found = f"The grid has {shortlist(rows, 20) or 'none'}."
                raise PLMPError(f"{fault} {shortlist(unknown)}, which is not there. {found}")
            for index in named:
                rows[index] = rows[index].with_cells(in_service=False, closed=False)

    def leave_out_line(self, rows: Iterable[Row]) -> str:
        """The line of a case file that leaves these elements out too."""
        chosen = dict(self._left_out)
        for row in rows:
            chosen[row.table] = sorted({*map(int, chosen.get(row.table, ())), row.index})
        return f"leave_out = {toml_value(chosen)}"

    def in_service(self, table: str) -> Iterator[Row]:
        return (row for row in self.rows(table).values() if row.flag("in_service"))

    def referred(self, row: Row, column: str, table: str = "bus") -> Row:
        """The element whose index stands in a row's column."""
        index = row.whole(column)
        if index not in self.rows(table):
            raise row.error(
                f"{column} is {index}, but the grid has no {table} {index}. "
                f"Correct it, or remove the {row.table}."
            )
        return self.rows(table)[index]

    def characteristic(self, row: Row, table: str, column: str) -> Row:
        """The entry of a characteristic table for the step in a row's column."""
        key = (row.whole("id_characteristic_table"), row.number(column))
        for entry in self.rows(table).values():
            if (entry.whole("id_characteristic"), entry.number("step")) == key:
                return entry
        raise row.error(f"{table} has no step {key[1]:g} for id_characteristic {key[0]}. Add it.")

    def note(self, element: object, remark: str) -> None:
        self._noted[remark][str(element)] = None

    @property
    def notes(self) -> tuple[str, ...]:
        """One line per remark, with the elements that it concerns."""
        return tuple(
            f"{self.origin}: {shortlist(elements)}: {remark}"
            for remark, elements in self._noted.items()
        )

    def _read(self, table: str) -> dict[int, Row]:
        frame: Any = self.net.get(table)
        if not hasattr(frame, "columns") or len(frame) == 0:
            return {}
        if not frame.columns.is_unique:
            twice = shortlist(frame.columns[frame.columns.duplicated()])
            raise PLMPError(f"{self.origin}: the {table} table has {twice} twice. Keep one.")
        cells = frame.to_numpy(dtype=object, copy=True)
        cells[frame.isna().to_numpy()] = None
        columns = list(frame.columns)
        rows: dict[int, Row] = {}
        for label, values in zip(frame.index, cells.tolist(), strict=True):
            number = _to_float(label)
            if not (0 <= number <= 2**53 and number.is_integer()) or number in rows:
                raise PLMPError(
                    f"{self.origin}: the {table} table has a row with the index {label!r:.40}. "
                    "Give each row a whole number of its own, from 0 up."
                )
            index = int(number)
            rows[index] = Row(self.origin, table, index, dict(zip(columns, values, strict=True)))
        return rows


def _to_float(cell: object) -> float:
    """The number in a cell, also one stored as text, or else NaN."""
    if isinstance(cell, bool) or not isinstance(cell, float | int | str | Real):
        return math.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return math.nan
