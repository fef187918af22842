"""The commented case file that `plmp-gym new` writes."""

import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from plmp_gym.case.model import Case
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import DEFAULT_FILE_NAME, CaseFile
from plmp_gym.readers.case_file.mistakes import CaseError
from plmp_gym.readers.case_file.schema import FORMAT, HISTORY
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.sheet import toml_value
from plmp_gym.scaffold.inputs import Choices, Tables

_HEADING = (
    "A plmp-gym case. Paths are relative to this file, and docs/case-file.md explains every key."
)
_COMMENTS = {
    "base_mva": "costs apply to power in per unit of this",
    "network": 'or "linear", without losses',
    "infeasible": 'widens the limits at steps that cannot keep them; or "error"',
    "risk": "the accepted chance of breaking each limit",
    "margin": 'or "robust", which holds for any distribution',
    "cost": "of the import; `linear` is per MWh",
    "asymmetric": "those are taken too, summed over their phases",
    "normalize": "each profile's peak is the nameplate",
    "scaling": "in place of the grid's 0",
    "p_mw": "the power where the profile is 1",
    "forecast": "the errors are fitted to the profile",
    "spread": "the standard deviation, as a share of the mean",
}
_GERM = {
    "demand": {"distribution": "normal"},
    "sun": {"distribution": "beta", "alpha": 4, "beta": 2},
}
_PLACEHOLDERS = {"load": {"germ": "demand", "spread": 0.1}, "PV": {"germ": "sun", "spread": 0.2}}
"""The uncertainty of a grid's group whose errors are not fitted."""


@dataclass(frozen=True)
class DraftGroup:
    """A `[[load]]` or a `[[pv]]`."""

    subject: str
    """Either "load", or the plants' source of power."""
    keys: Mapping[str, Any]
    """Those that are None are left out."""
    columns: tuple[str, ...] = ()
    """Those that its `profile` and `q_profile` stand for. PV that is off has none."""
    forecast_columns: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        return "load" if self.subject == "load" else "pv"

    def with_keys(self, **keys: Any) -> "DraftGroup":
        return replace(self, keys={**self.keys, **keys})

    @property
    def note(self) -> str:
        if not self.columns:
            return "No column's name suggests PV, so the PV is off. Set its `profile` and `scale`."
        note = f"The {self.subject} follows the column {self.columns[0]!r}"
        if by := self.keys.get("profile_by"):
            note += f" and others like it, by each element's {by}"
        if forecast := self.keys.get("forecast"):
            made = "made from its history" if forecast == HISTORY else repr(forecast)
            note += f", with the forecast {made}"
        if self.keys.get("scaling"):
            note += ". The grid's `scaling` of it is 0, so its nameplates are used"
        return f"{note}."


@dataclass(frozen=True)
class Draft:
    """What differs from one new case to the next."""

    tables: Tables
    choices: Choices
    groups: tuple[DraftGroup, ...]
    """The loads' come first."""
    remarks: tuple[str, ...] = ()
    grid: Source | None = None
    keys: Mapping[str, Any] = field(default_factory=dict)
    """The grid's top-level keys."""
    examples: str = ""

    @property
    def notes(self) -> list[str]:
        """The choices that the user should check."""
        notes = [*self.tables.notes, *(group.note for group in self.groups)]
        if column := self.choices.price_column:
            notes.append(f"The upstream price follows the column {column!r}.")
        elif self.grid:
            notes.append(
                "The upstream price is a placeholder: edit `[slack]`, or give --price-column."
            )
        if column := self.choices.real_time_column:
            notes.append(f"Its real-time value follows the column {column!r}.")
        return [*notes, *self.remarks]

    def file(self, name: str) -> CaseFile:
        """The case file. It names its files from the working directory, until it is written."""
        text = "\n".join(self._lines())
        table = tomllib.loads(text) | {"profiles": self.tables.entries}
        if self.grid:
            table["grid"] = self.grid
        return CaseFile(name, Source(Path(DEFAULT_FILE_NAME), text.encode()), table)

    def _lines(self) -> Iterator[str]:
        for note in (_HEADING, *self.notes):
            yield from (f"# {line}" for line in textwrap.wrap(note, 98, break_on_hyphens=False))
        entries = [_as_written(entry) for entry in self.tables.entries]
        yield from _table(
            "",
            format=FORMAT,
            grid=self.grid and self.grid.path.as_posix(),
            profiles=entries if entries[1:] else entries[0],
            **self.tables.reading,
            test_from=self.choices.test_from,
            leave_out=dict(self.choices.leave_out) or None,
            **self.keys,
        )
        used = {group.keys.get("germ") for group in self.groups}
        yield from _table("\n[germ]", **{name: _GERM[name] for name in _GERM if name in used})
        cost: dict[str, Any] = {"linear": self.choices.price_column or 50}
        if self.grid and not self.choices.real_time_column:
            cost |= {"quadratic": 15, "variance": 200}
        if self.grid or self.choices.price_column:
            yield from _table("\n[slack]", cost=cost, real_time=self.choices.real_time_column)
        for group in self.groups:
            source = "" if group.subject in ("load", "PV") else f"  # {group.subject}"
            yield from _table(f"\n[[{group.kind}]]{source}", **group.keys)
        yield self.examples


def _table(heading: str, /, **keys: Any) -> Iterator[str]:
    if keys:
        yield heading
    for key, value in keys.items():
        if key == "elements" and value:
            yield "\n    ".join(textwrap.wrap(f"elements = {value}", 96))
        elif key == "profiles" and isinstance(value, list):
            yield from ["profiles = [", *(f"    {toml_value(entry)}," for entry in value), "]"]
        elif value is not None:
            comment = f"  # {_COMMENTS[key]}" if key in _COMMENTS else ""
            yield f"{key} = {toml_value(value)}{comment}"


def _as_written(entry: Mapping[str, Any]) -> object:
    """An entry of `profiles`, as briefly as it can be."""
    paths = [file.path.as_posix() for file in entry["file"]]
    if paths[1:] or len(entry) > 1:
        return {**entry, "file": paths if paths[1:] else paths[0]}
    return paths[0]


def with_forecasts_that_fit(draft: Draft, name: str) -> tuple[Draft, Case]:
    """A group keeps its forecast if it has errors to fit, and test days are left to score on."""
    forecasting = [group for group in draft.groups if group.keys.get("forecast")]
    certain = []
    try:
        case = assemble(draft.file(name))
        if case.has_test_days or not forecasting:
            return draft, case
    except CaseError as error:
        for kind in ("load", "pv"):
            own = enumerate((group for group in draft.groups if group.kind == kind), 1)
            certain += [group for n, group in own if f"forecast in {kind} {n}" in error.keys]
        if not (certain or "forecast" in error.keys):
            raise
    # History takes days from all groups, so those go first.
    dropped = certain or [g for g in forecasting if g.keys["forecast"] == HISTORY] or forecasting
    placeholders = _PLACEHOLDERS if draft.grid else {}
    groups = tuple(
        g.with_keys(forecast=None, **placeholders.get(g.subject, {})) if g in dropped else g
        for g in draft.groups
    )
    subjects = " and the ".join(dict.fromkeys(group.subject for group in dropped))
    cause = "has no errors to fit" if certain else "has too few days for a `forecast`"
    effect = "its uncertainty is a placeholder" if draft.grid else "it counts as known in advance"
    remarks = (*draft.remarks, f"The profile of the {subjects} {cause}, so {effect}.")
    return with_forecasts_that_fit(replace(draft, groups=groups, remarks=remarks), name)
