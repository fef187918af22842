"""Reading one car's log of charging sessions, with the table reader."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.clock import HOUR, is_utc, zone_offsets
from plmp_gym.devices.sessions import Sessions
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.body import collect_rows
from plmp_gym.readers.tables.catalog import find_groups
from plmp_gym.readers.tables.entry import Entry
from plmp_gym.readers.tables.names import UTC_NAME, as_words
from plmp_gym.readers.tables.numerals import Neighbours, parse_numbers
from plmp_gym.readers.tables.sheet import Column, quote
from plmp_gym.readers.tables.table import NoTableError, Table
from plmp_gym.readers.tables.timestamps import parse_stamps, split_stamp
from plmp_gym.readers.tables.zones import find_zone, offsets_around_change

MOST_KWH = 300
"""A session with more, which the charger cannot deliver either, is in another unit."""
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
    indices = [table.header.find(name) for name in names]
    if len(set(indices)) < len(indices):
        raise PLMPError(f"plug_in, plug_out and energy_kwh are {names}. Name three columns.")
    labels = [index for index in table.profiles if index not in indices]
    columns, _, _ = collect_rows(table, indices + labels, entry)
    plug_in, plug_out, energy = [columns[index] for index in indices]
    label_columns = [columns[index] for index in labels]
    chosen = {table.header.find(name) for name in entry.where}
    _refuse_several_cars([columns[index] for index in labels if index not in chosen])

    wall, stated = np.stack([_read_times(plug_in, entry), _read_times(plug_out, entry)], axis=1)
    wall = wall.astype(int)
    offsets = _utc_offsets(plug_in, wall, stated, entry.timezone)
    starts, ends = wall if offsets is None else wall - offsets
    _check_ends(plug_in, plug_out, starts, ends)
    order = np.lexsort((ends, starts))
    _refuse_overlaps(plug_in, plug_out, starts, ends, order, label_columns)

    energy_kwh = parse_numbers(energy, entry.decimal, Neighbours(table.sample_cells()))
    _check_energy(energy, energy_kwh, power_kw * (ends - starts) / HOUR)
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
        fault = error.errors()[0]
        message = fault["msg"].removeprefix("Value error, ")
        raise PLMPError(f"The charging log's `{fault['loc'][0]}`: {message}") from None
    try:
        tables = [group.tables[0] for group in find_groups([entry], names)]
    except NoTableError as error:
        message = str(error).replace("`time_column`", "`plug_in`")
        raise PLMPError(f"{message} A log has a header, and a row for each session.") from None
    if len(tables) > 1:
        raise PLMPError(
            f"{tables[0].name} and {tables[1].name} both have sessions. Read the car's sheet with "
            "`pandas.read_excel`, and pass the DataFrame."
        )
    return tables[0], entry


def _read_times(column: Column, entry: Entry) -> tuple[IntArray, FloatArray]:
    """[row] The wall-clock times in seconds, and their UTC offsets, NaN where none is stated."""
    splits = []
    for row, cell in enumerate(column.cells):
        if not (split := split_stamp(cell, entry.time_format)):
            raise column.fault(
                row,
                f"{column.quote(row)} is no date with a time. Write it like 2025-06-13 07:30, or "
                "delete the row if the session has not ended.",
            )
        splits.append(split)
    if all(clock == "0" for _, clock in splits):
        raise column.fault(
            0, "it has dates alone. Join them with their times of day, as in 2025-06-13 07:30."
        )
    stamps = parse_stamps(column, splits, None, entry.time_format)
    offsets = np.nan_to_num(stamps.offsets) if UTC_NAME.search(column.name) else stamps.offsets
    return stamps.wall, offsets


def _utc_offsets(
    plug_in: Column, wall: IntArray, stated: FloatArray, zone: str | None
) -> IntArray | None:
    """[2, row] The UTC offset of each time, if they can be known."""
    unstated = np.isnan(stated)
    if zone is not None:
        around = offsets_around_change(wall.ravel(), find_zone(zone))
        before, after = np.where(unstated, np.reshape(around, (2, *wall.shape)), stated).astype(int)
        return np.asarray(np.where(_in_second_pass(wall, before, after), after, before))
    if unstated.all():
        return None
    if unstated.any():
        raise plug_in.fault(
            int(unstated.any(axis=0).argmax()),
            "a time of this session has no UTC offset, and others have one. Set `timezone` for "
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


def _check_ends(plug_in: Column, plug_out: Column, starts: IntArray, ends: IntArray) -> None:
    backward = ends < starts
    if backward.any():
        row = int(backward.argmax())
        cure = "Correct the time, or delete the row."
        if backward.sum() > max(len(backward) / 2, 1):
            cure = "Most rows are so: swap `plug_in` and `plug_out`."
        elif starts[row] - ends[row] < HOUR:
            cure += " If the clocks went back in between, set the log's `timezone`."
        raise plug_out.fault(
            row,
            f"the session ends at {plug_out.quote(row)}, before its start at "
            f"{plug_in.quote(row)}. {cure}",
        )


def _refuse_several_cars(labels: list[Column]) -> None:
    """By a column with a name like "user_id", even if the cars' sessions never overlap."""
    for column in labels:
        if _CAR_NAME.fullmatch(as_words(column.name)):
            for row, cell in enumerate(column.cells):
                if cell != column.cells[0]:
                    raise column.fault(row, f"the log has several cars. {_choose_one(column)}")


def _refuse_overlaps(
    plug_in: Column,
    plug_out: Column,
    starts: IntArray,
    ends: IntArray,
    order: IntArray,
    labels: list[Column],
) -> None:
    overlaps = starts[order[1:]] < ends[order[:-1]]
    if not overlaps.any():
        return
    earlier = int(order[overlaps.argmax()])
    later = int(order[overlaps.argmax() + 1])
    cure = "A car has one session at a time: correct the times, or delete one of the rows."
    telling = [column for column in labels if column.cells[earlier] != column.cells[later]]
    # A car's label has few values, unlike the number of a session.
    label = min(telling, key=lambda column: len(set(column.cells)), default=None)
    if label and 2 * len(set(label.cells)) <= len(order):
        cure += f" Or the log has several cars, in column {label.name!r}. {_choose_one(label)}"
    raise plug_in.fault(
        later,
        f"the session from {plug_in.quote(later)} overlaps the one that ends at "
        f"{plug_out.cite(earlier, later)}. {cure}",
    )


def _choose_one(label: Column) -> str:
    cars = list(dict.fromkeys(label.cells))
    return (
        f"They are {shortlist(map(quote, cars))}. Choose one, as with "
        f"`where={{{label.name!r}: {cars[0]!r}}}`."
    )


def _check_energy(column: Column, energy_kwh: FloatArray, deliverable_kwh: FloatArray) -> None:
    if "mwh" in column.name.lower():
        raise column.fault(0, "its name says MWh. Multiply the column by 1000, and rename it.")
    faults = {
        "is missing. Fill it in, or delete the row.": np.isnan(energy_kwh),
        "is negative. Give the energy that was charged, or delete the row.": energy_kwh < 0,
        "is too much for a car, and for the charger in that time. If the column is in Wh, divide "
        "it by 1000. If not, correct the row, or raise `power_kw`.": (
            energy_kwh > np.maximum(deliverable_kwh, MOST_KWH)
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            row = int(rows.argmax())
            raise column.fault(row, f"the energy in kWh, {column.quote(row)}, {fault}")
