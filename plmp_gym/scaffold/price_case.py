"""A first case with no grid, from a table of day-ahead and real-time prices."""

from dataclasses import replace
from pathlib import Path

from plmp_gym.case.bounds import MAX_STEPS
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.tables.profiles import read_profiles
from plmp_gym.readers.tables.sheet import toml_value
from plmp_gym.scaffold.inputs import Choices, Tables, case_file, heading

_MOST_FILLED_HOURS = 3
"""Enough for the holes that a clock change leaves. To fill more is the user's choice."""

_TEXT = """\
{heading}{keys}
# With no `grid`, the market is one bus with no limits, and its price is the upstream one.
# Both columns are per MWh. Drawn episodes get the distribution of their difference.
[slack]
cost = {{ linear = {day_ahead} }}
real_time = {real_time}
"""


def price_case(path: Path, tables: Tables, choices: Choices) -> tuple[CaseFile, list[str]]:
    """The case file that is to be written to `path`, and what was chosen for it."""
    choices = choices.spelt_as_in(tables.columns())
    tables = _at_own_step(tables, [str(choices.price_column), str(choices.real_time_column)])
    notes = [*choices.price_notes(), *tables.notes]
    text = _TEXT.format(
        heading=heading(notes),
        keys=tables.text + choices.text,
        day_ahead=toml_value(choices.price_column),
        real_time=toml_value(choices.real_time_column),
    )
    return case_file(path, text, tables), notes


def _at_own_step(tables: Tables, columns: list[str]) -> Tables:
    """Averaging would hide the spikes that storage lives on. Short gaps are filled."""
    settings = tables.settings
    options = settings.reader_options | {"fill_gaps": MAX_STEPS}
    profiles = read_profiles(settings.profiles, columns, **options)
    reading = dict(tables.reading)
    entries = tables.entries
    notes = list(tables.notes)

    minutes, seconds = divmod(profiles.table_step_seconds, 60)
    if "step_minutes" not in reading and not seconds and 24 * 60 % minutes == 0:
        reading["step_minutes"] = minutes
        notes.append(f"The market's step is the table's own, {minutes} minutes.")
    gap_hours = profiles.longest_gap * profiles.table_step_seconds / 3600
    if "fill_gaps" not in reading and 0 < gap_hours <= _MOST_FILLED_HOURS:
        reading["fill_gaps"] = profiles.longest_gap
        entries = [{**entry, "fill": entry.get("fill", "hold")} for entry in entries]
    return replace(tables, entries=entries, reading=reading, notes=tuple(notes))
