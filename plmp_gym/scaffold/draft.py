"""The commented case file that `plmp-gym new` writes, while its keys are being chosen."""

import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from plmp_gym.case.model import Case
from plmp_gym.readers.case_file.assemble import assemble
from plmp_gym.readers.case_file.document import DEFAULT_FILE_NAME, CaseFile
from plmp_gym.readers.case_file.findings import CaseError, Findings
from plmp_gym.readers.case_file.schema import FORMAT, HISTORY
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.readers.tables.sheet import toml_value

_HEADING = "A plmp-gym case. Paths are relative to this file. docs/case-file.md explains each key."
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


@dataclass(eq=False)
class DraftGroup:
    """A `[[load]]` or a `[[pv]]`."""

    subject: str
    """Either "load", or the plants' source of power."""
    keys: dict[str, Any]
    """Those that are None are left out."""
    columns: list[str]
    """Those that its `profile` and `q_profile` stand for. PV that is off has none."""
    forecast_columns: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return "load" if self.subject == "load" else "pv"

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


@dataclass
class Draft:
    """What differs from one new case to the next."""

    grid: Source | None
    entries: list[dict[str, Any]]
    """Of `profiles`. Each `file` is a list of `Source`."""
    keys: dict[str, Any]
    """The other top-level keys."""
    chosen: dict[str, str] = field(default_factory=dict)
    """The columns that the user named, by their role, such as "pv"."""
    groups: list[DraftGroup] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    example: str = ""

    @property
    def settings(self) -> ProfileSettings:
        reading = {key: self.keys[key] for key in self.keys if key in ProfileSettings.model_fields}
        return Findings("--profiles").validated(
            ProfileSettings, reading | {"profiles": self.entries}
        )

    @property
    def notes(self) -> list[str]:
        """The choices that the user should check."""
        notes = [group.note for group in self.groups]
        if "price" in self.chosen:
            notes.append(f"The upstream price follows the column {self.chosen['price']!r}.")
        elif self.grid:
            notes.append("The upstream price is a placeholder: edit it, or give --price-column.")
        if "real_time" in self.chosen:
            notes.append(f"Its real-time value follows the column {self.chosen['real_time']!r}.")
        return notes + self.remarks

    def file(self, name: str) -> CaseFile:
        """The case file. It names its files from the working directory, until it is written."""
        text = "\n".join(self._lines())
        files = {"profiles": self.entries} | ({"grid": self.grid} if self.grid else {})
        source = Source(Path(DEFAULT_FILE_NAME), text.encode())
        return CaseFile(name, source, tomllib.loads(text) | files)

    def settle_forecasts(self, name: str) -> Case:
        """A group keeps its forecast if it has errors to fit and test days are left to score on."""
        forecasting = [group for group in self.groups if group.keys.get("forecast")]
        certain = []
        try:
            case = assemble(self.file(name))
            if case.has_test_days or not forecasting:
                return case
        except CaseError as error:
            for kind in ("load", "pv"):
                own = enumerate((group for group in self.groups if group.kind == kind), 1)
                certain += [group for n, group in own if f"forecast in {kind} {n}" in error.keys]
            if not (certain or "forecast" in error.keys):
                raise
        # History takes days from all groups, so those go first.
        from_history = [group for group in forecasting if group.keys["forecast"] == HISTORY]
        dropped = certain or from_history or forecasting
        for group in dropped:
            group.keys["forecast"] = None
            group.keys |= _PLACEHOLDERS.get(group.subject, {}) if self.grid else {}
        subjects = " and the ".join(dict.fromkeys(group.subject for group in dropped))
        cause = "has no errors to fit" if certain else "has too few days for a `forecast`"
        effect = (
            "its uncertainty is a placeholder" if self.grid else "it counts as known in advance"
        )
        self.remarks.append(f"The profile of the {subjects} {cause}, so {effect}.")
        return self.settle_forecasts(name)

    def _lines(self) -> Iterator[str]:
        for note in (_HEADING, *self.notes):
            yield from (f"# {line}" for line in textwrap.wrap(note, 98, break_on_hyphens=False))
        entries = [_as_written(entry) for entry in self.entries]
        grid = self.grid and self.grid.path.as_posix()
        profiles = entries if entries[1:] else entries[0]
        yield from _table("", format=FORMAT, grid=grid, profiles=profiles, **self.keys)
        used = {group.keys.get("germ") for group in self.groups}
        yield from _table("\n[germ]", **{name: _GERM[name] for name in _GERM if name in used})
        cost: dict[str, Any] = {"linear": self.chosen.get("price", 50)}
        if self.grid and "real_time" not in self.chosen:
            cost |= {"quadratic": 15, "variance": 200}
        if self.grid or "price" in self.chosen:
            yield from _table("\n[slack]", cost=cost, real_time=self.chosen.get("real_time"))
        for group in self.groups:
            source = "" if group.subject in ("load", "PV") else f"  # {group.subject}"
            yield from _table(f"\n[[{group.kind}]]{source}", **group.keys)
        yield self.example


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
