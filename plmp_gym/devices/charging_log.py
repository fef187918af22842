"""Reading one car's log of charging sessions, with the table reader."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import ValidationError

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.clock import DAY, HOUR, is_utc, zone_offsets
from plmp_gym.devices.sessions import Sessions
from plmp_gym.errors import PLMPError, PLMPWarning, shortlist
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.body import data_rows, label_key
from plmp_gym.readers.tables.catalog import find_tables
from plmp_gym.readers.tables.entry import Entry
from plmp_gym.readers.tables.names import UTC_NAME, as_words
from plmp_gym.readers.tables.numerals import parse_numbers
from plmp_gym.readers.tables.sheet import cite, fault, quote
from plmp_gym.readers.tables.table import NoTableError, Table
from plmp_gym.readers.tables.timestamps import parse_clocks, parse_dates, split_stamps
from plmp_gym.readers.tables.zones import offsets_around_change

MOST_KWH = 300
"""A session with more, which the charger cannot deliver either, is in another unit."""
MOST_DAYS_PLUGGED_IN = 90
MOST_DAYS_APART = 300
"""A few sessions that lie farther from all the others have a wrong date."""
_CAR_NAME = re.compile(r"(user|car|vehicle|ev|driver|customer) ?(id|name|no|number)?|vin")


def read_log(
    file: object, names: Sequence[str], keys: Mapping[str, object], power_kw: float
) -> Sessions:
    """Read and check a log.

    Args:
        file: A path or a DataFrame.
        names: The columns of the plug-in time, the plug-out time and the energy.
        keys: Those of an entry of `profiles`, such as `where`.
        power_kw: The charger's, by which an energy in Wh is told.
    """
    table, entry = _find_table(file, names, keys)
    indices = [table.find(name) for name in names]
    if len(set(indices)) < len(indices):
        raise PLMPError(f"plug_in, plug_out and energy_kwh are {names}. Name three columns.")
    notes: list[str] = []
    rows, _ = data_rows(table, entry, notes)
    plug_in, plug_out, energy = [table.column(index, rows) for index in indices]
    for index in table.profiles.keys() - {*indices, *map(table.find, entry.where)}:
        _refuse_several_cars(table.column(index, rows))

    wall, stated = np.stack([_read_times(plug_in, entry), _read_times(plug_out, entry)], axis=1)
    wall = wall.astype(int)
    offsets = _utc_offsets(plug_in, wall, stated, entry.timezone)
    starts, ends = wall if offsets is None else wall - offsets
    _check_ends(plug_in, plug_out, starts, ends)
    order = np.lexsort((ends, starts))
    _refuse_strays(plug_in.iloc[order], starts[order])
    _refuse_overlaps(plug_in.iloc[order], plug_out.iloc[order], starts[order], ends[order])

    energy_kwh = parse_numbers(energy, entry.decimal, table.sample, table.sheet.separator)
    _check_energy(energy, energy_kwh, power_kw * (ends - starts) / HOUR)
    for note in notes:
        warnings.warn(note, PLMPWarning, stacklevel=2)
    if offsets is None:
        return Sessions(starts[order], ends[order], energy_kwh[order])
    utc = np.array([starts[order], ends[order]])
    return _local_sessions(utc, offsets[:, order], energy_kwh[order], entry.timezone)


def _local_sessions(
    utc: IntArray, offsets: IntArray, energy_kwh: FloatArray, zone: str | None
) -> Sessions:
    """From times and their stamps' offsets, [2, session], on the clock of the first session."""
    has_zone = zone is not None and not is_utc(zone)
    if zone and has_zone:
        offsets = zone_offsets(utc, zone)
    first = int(offsets[0, 0])
    leads = offsets - first
    needs_leads = leads.any() or (has_zone and first == 0)
    plug_in, plug_out = utc + first
    return Sessions(plug_in, plug_out, energy_kwh, first, leads if needs_leads else None)


def _find_table(
    file: object, names: Sequence[str], keys: Mapping[str, object]
) -> tuple[Table, Entry]:
    if not all(isinstance(name, str) for name in names):
        raise PLMPError(f"plug_in, plug_out and energy_kwh must be names of columns, not {names}.")
    if isinstance(file, str | os.PathLike):
        file = Source.read(Path(file).expanduser())
    try:
        entry = Entry.model_validate({"file": [file], "time_column": names[0], **keys})
    except ValidationError as error:
        detail = error.errors()[0]
        message = detail["msg"].removeprefix("Value error, ")
        raise PLMPError(f"The charging log's `{detail['loc'][0]}`: {message}") from None
    try:
        tables = list(find_tables(entry.file[0], entry, names, number=0))
    except NoTableError as error:
        message = str(error).replace("`time_column`", "`plug_in`")
        raise PLMPError(f"{message} A log has a header, and a row for each session.") from None
    if len(tables) > 1:
        raise PLMPError(
            f"{tables[1].sheet.name} is a second sheet with sessions. Read the car's sheet with "
            "`pandas.read_excel`, and pass the DataFrame."
        )
    return tables[0], entry


def _read_times(column: pd.Series, entry: Entry) -> tuple[IntArray, FloatArray]:
    """[row] The wall-clock times in seconds, and their UTC offsets, NaN where none is stated."""
    splits = split_stamps(column, entry.time_format)
    dates = splits["date"]
    clocks = splits["clock"]
    if (is_broken := pd.isna(dates)).any():
        raise fault(
            column,
            int(is_broken.argmax()),
            "is no date with a time. Write it like 2025-06-13 07:30, or delete the row if the "
            "session has not ended.",
        )
    if (clocks == "0").all():
        cure = "Join the dates with their times of day, as in 2025-06-13 07:30."
        raise fault(column, 0, f"is a date alone, like the rest. {cure}")
    seconds, offsets = parse_clocks(column, clocks)
    if UTC_NAME.search(str(column.name)):
        offsets = np.nan_to_num(offsets)
    return parse_dates(column, dates, entry.time_format) + seconds, offsets


def _utc_offsets(
    plug_in: pd.Series, wall: IntArray, stated: FloatArray, zone: str | None
) -> IntArray | None:
    """[2, row] The UTC offset of each time, if they can be known."""
    unstated = np.isnan(stated)
    if zone is not None:
        around = offsets_around_change(wall, zone)
        before, after = np.where(unstated, around, stated).astype(int)
        return np.asarray(np.where(_in_second_pass(wall, before, after), after, before))
    if unstated.all():
        return None
    if unstated.any():
        raise fault(
            plug_in,
            int(unstated.any(axis=0).argmax()),
            "or its session's end has no UTC offset, and other times have one. Set `timezone` for "
            'those without, such as "Europe/Oslo".',
        )
    return stated.astype(int)


def _in_second_pass(wall: IntArray, before: IntArray, after: IntArray) -> BoolArray:
    """[2, row] The times in a repeated hour whose first pass would make time run backward."""
    is_repeated = before > after
    first_pass = wall - before
    # Sessions that begin within a repeated hour are in the order of the file.
    begins = np.where(is_repeated[0], first_pass[0] // HOUR * HOUR, first_pass[0])
    direction = 1 if wall[0, 0] <= wall[0, -1] else -1
    rows = np.lexsort((direction * np.arange(len(begins)), begins))
    in_second = np.zeros(wall.shape, bool)
    latest = first_pass.min()
    for row in rows:
        for end in (0, 1):
            in_second[end, row] = is_repeated[end, row] and first_pass[end, row] < latest
            latest = wall[end, row] - (after if in_second[end, row] else before)[end, row]
    return in_second


def _check_ends(plug_in: pd.Series, plug_out: pd.Series, starts: IntArray, ends: IntArray) -> None:
    cure = "Correct the time, or delete the row."
    if (backward := ends < starts).any():
        row = int(backward.argmax())
        if backward.sum() > max(len(backward) / 2, 1):
            cure = "Most rows are so: swap `plug_in` and `plug_out`."
        elif starts[row] - ends[row] < HOUR:
            cure += " If the clocks went back in between, set the log's `timezone`."
        raise fault(plug_out, row, f"is before its start at {quote(plug_in.iloc[row])}. {cure}")
    days = (ends - starts) // DAY
    if days.max() > MOST_DAYS_PLUGGED_IN:
        row = int(days.argmax())
        late = f"is {days[row]:,} days after its start at {quote(plug_in.iloc[row])}"
        raise fault(plug_out, row, f"{late}. {cure}")


def _refuse_several_cars(column: pd.Series) -> None:
    """By a column with a name like "user_id", even if the cars' sessions never overlap."""
    if not _CAR_NAME.fullmatch(as_words(str(column.name))):
        return
    is_new = ~column.map(label_key).duplicated().to_numpy()
    cars = column[is_new].tolist()
    if len(cars) > 1:
        raise fault(
            column,
            int(np.flatnonzero(is_new)[1]),
            f"is one of several cars: {shortlist(map(quote, cars))}. Choose one, as with "
            f"`where={{{column.name!r}: {cars[0]!r}}}`.",
        )


def _refuse_strays(plug_in: pd.Series, starts: IntArray) -> None:
    """A stray date would stretch the log over years with no session. Rows are in time order."""
    days_apart = np.diff(starts) // DAY
    for gap in np.flatnonzero(days_apart > MOST_DAYS_APART).tolist():
        before = gap + 1
        after = len(starts) - before
        fewer, more = sorted([before, after])
        if fewer <= more / 20 or fewer == 1 < more:
            stray, usual = (gap, gap + 1) if before < after else (gap + 1, gap)
            far = f"is {days_apart[gap]:,} days from the other sessions, as {cite(plug_in, usual)}"
            raise fault(plug_in, stray, f"{far}. Correct the date, or delete the row.")


def _refuse_overlaps(
    plug_in: pd.Series, plug_out: pd.Series, starts: IntArray, ends: IntArray
) -> None:
    """Rows are in time order."""
    overlaps = starts[1:] < ends[:-1]
    if not overlaps.any():
        return
    earlier = int(overlaps.argmax())
    cure = "A car has one session at a time: correct the times, or delete one of the rows."
    if overlaps.sum() > max(len(starts) / 10, 1):
        cure += f" {overlaps.sum():,} of the {len(starts):,} sessions overlap another."
        cure += " If the log has several cars, `where` chooses one by the column that names them."
    overlap = f"overlaps the session that ends at {cite(plug_out, earlier)}"
    raise fault(plug_in, earlier + 1, f"{overlap}. {cure}")


def _check_energy(column: pd.Series, energy_kwh: FloatArray, deliverable_kwh: FloatArray) -> None:
    if "mwh" in str(column.name).lower():
        raise fault(
            column, 0, "is in MWh, by its name. Multiply the column by 1000, and rename it."
        )
    faults = {
        "is a missing energy. Fill it in, or delete the row.": np.isnan(energy_kwh),
        "is negative. Give the energy that was charged, or delete the row.": energy_kwh < 0,
        "kWh are too much for a car, and for the charger in that time. If the column is in Wh, "
        "divide it by 1000. If not, correct the row, or raise `power_kw`.": (
            energy_kwh > np.maximum(deliverable_kwh, MOST_KWH)
        ),
    }
    for message, rows in faults.items():
        if rows.any():
            raise fault(column, int(rows.argmax()), message)
