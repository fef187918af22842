"""The commented case file that `plmp-gym new` writes for a grid."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from plmp_gym.readers.case_file.document import quoted
from plmp_gym.readers.case_file.schema import FORMAT, HISTORY, PATTERN
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.sheet import toml_value
from plmp_gym.scaffold.inputs import Tables
from plmp_gym.scaffold.scales import USUAL_VOLTAGE_PU

SUSPICIOUS_SCALE = 0.1
"""A grid that carries less of its own load than this probably has a wrong unit."""

_TEXT = """\
# A plmp-gym case. Paths are relative to this file, and docs/own-case.md explains every key.
{notes}format = {format}
grid = {grid}
profiles = {profiles}
{keys}base_mva = {base_mva:g}  # costs apply to power in per unit of this
network = "ac"  # or "linear", without losses
back_off = 0.002  # kept free at each limit for the linearisation's error; large storage needs more
infeasible = "relax"  # widens the limits at steps that cannot keep them; or "error"
risk = 0.05  # the accepted chance of breaking each limit
margin = "gaussian"  # or "robust", which holds for any distribution
voltage_pu = [{low:g}, {high:g}]

{germ}# The upstream market: linear·P + quadratic·P² + variance·σ(P)².
# `linear` is a number or a column of prices, per MWh.
[slack]
cost = {{ linear = {price}, quadratic = 15, variance = 200 }}

{groups}

# A generator can relieve a limit, so that prices differ from bus to bus.
# [[generator]]
# bus = {bus}
# p_mw = [0, {generator_mw:.2g}]
# cost = {{ linear = 100, quadratic = 15, variance = 20 }}
"""
_GERMS = {
    "load": ("demand", '{ distribution = "normal" }', 0.1),
    "PV": ("sun", '{ distribution = "beta", alpha = 4, beta = 2 }', 0.2),
}
"""A variable, its distribution and a spread, for groups whose errors are not fitted."""
_NO_PV = """\
# The grid has no PV. This would add a plant.
# [[pv]]
# buses = [{bus}]
# p_mw = {p_mw:.2g}
# profile = {column}
# normalize = true"""


@dataclass(frozen=True)
class DraftGroup:
    """A `[[load]]` or a `[[pv]]`."""

    subject: str
    """ "load", or the plants' source of power."""
    column: str | None
    """A pattern with `profile_by`. None for PV where the profiles have nothing for it to follow."""
    profile_by: str | None
    q_column: str | None
    forecast: str | None
    columns: tuple[str, ...]
    """Those that `column` and `q_column` stand for."""
    forecast_columns: tuple[str, ...]
    elements: tuple[int, ...]
    asymmetric: bool
    normalize: bool
    ignore_scaling: bool
    takes_rest: bool = False
    scale: float = 1

    @property
    def kind(self) -> str:
        return "load" if self.subject == "load" else "pv"

    @property
    def germ(self) -> tuple[str, str, float] | None:
        return None if self.forecast else _GERMS.get(self.subject)

    def lines(self, fallback: "DraftGroup") -> Iterator[str]:
        yield f"[[{self.kind}]]" + (f"  # {self.subject}" if self.subject != "load" else "")
        if not self.takes_rest:
            yield "\n    ".join(textwrap.wrap(f"elements = {list(self.elements)}", 96))
        if self.asymmetric:
            yield "asymmetric = true  # those are taken too, summed over their phases"
        if self.profile_by:
            yield f"profile_by = {toml_value(self.profile_by)}"
        if self.column != PATTERN:
            yield f"profile = {toml_value(self.column or fallback.columns[0])}"
        if self.q_column:
            yield f"q_profile = {toml_value(self.q_column)}"
        if self.normalize and self.profile_by:
            yield "normalize = true  # each peak is the nameplate; for kW as they are, p_mw = 0.001"
        elif self.normalize:
            yield "normalize = true  # the profile's peak is the nameplate"
        if self.ignore_scaling:
            yield "scaling = 1  # in place of the grid's 0"
        yield f"scale = {self.scale if self.column else 0:g}"
        if self.forecast:
            yield f"forecast = {toml_value(self.forecast)}  # the errors are fitted to the profile"
        elif self.germ:
            yield f'germ = "{self.germ[0]}"'
            yield f"spread = {self.germ[2]}  # the standard deviation, as a share of the mean"

    def notes(self) -> Iterator[str]:
        if self.column is None:
            yield (
                "No column's name suggests PV, so the PV is off. To switch it on, set its "
                "`profile` and `scale = 1`."
            )
            return
        follows = f"The {self.subject} follows the column {self.column!r}"
        if self.profile_by:
            follows = (
                f"The {self.subject} follows columns like {self.columns[0]!r}, by each element's "
                f"{self.profile_by} ({len(self.elements):,} in all)"
            )
        if self.forecast == HISTORY:
            follows += ", with a forecast made from its history"
        elif self.forecast:
            follows += f", with the forecast {self.forecast!r}"
        yield f"{follows}."
        if self.ignore_scaling:
            yield f"The grid's `scaling` of the {self.subject} is 0, so its nameplates are used."


@dataclass(frozen=True)
class Draft:
    """What differs from one new case to the next."""

    grid: Source
    tables: Tables
    leave_out: Mapping[str, Any]
    voltage_pu: tuple[float, float]
    groups: tuple[DraftGroup, ...]
    """The loads' come first."""
    price_column: str | None
    solar_column: str | None
    """For the example of a plant."""
    base_mva: float = 1
    example_bus: int = 0
    remarks: tuple[str, ...] = ()

    @property
    def named(self) -> Iterator[tuple[str, DraftGroup]]:
        """Each group under the name that messages give it, such as "pv 2"."""
        for kind in ("load", "pv"):
            own = (group for group in self.groups if group.kind == kind)
            yield from ((f"{kind} {number}", group) for number, group in enumerate(own, 1))

    @property
    def notes(self) -> list[str]:
        """The choices that the user should check."""
        notes = [*self.tables.notes, *(note for group in self.groups for note in group.notes())]
        if self.price_column:
            notes.append(f"The upstream price follows the column {self.price_column!r}.")
        for kind in ("load", "pv"):
            notes += _scale_notes([g for g in self.groups if g.kind == kind and g.column])
        if self.voltage_pu != USUAL_VOLTAGE_PU:
            notes.append(
                "The grid's set point, taps and shunts leave little or no room within {:g} to "
                "{:g} p.u., so the limits are {:g} to {:g}.".format(
                    *USUAL_VOLTAGE_PU, *self.voltage_pu
                )
            )
        return [*notes, *self.remarks]

    @property
    def text(self) -> str:
        notes = [
            line for note in self.notes for line in textwrap.wrap(note, 98, break_on_hyphens=False)
        ]
        keys = {**self.tables.reading, **({"leave_out": self.leave_out} if self.leave_out else {})}
        groups = ["\n".join(group.lines(self.groups[0])) for group in self.groups]
        if all(group.subject != "PV" for group in self.groups):
            column = toml_value(self.solar_column or "solar")
            groups.append(
                _NO_PV.format(bus=self.example_bus, p_mw=self.base_mva / 10, column=column)
            )
        germs = "".join(
            dict.fromkeys(f"{g.germ[0]} = {g.germ[1]}\n" for g in self.groups if g.germ)
        )
        return _TEXT.format(
            notes="".join(f"# {line}\n" for line in notes) + "\n",
            format=FORMAT,
            grid=_path(self.grid),
            profiles=_profiles(self.tables.entries),
            keys="".join(f"{key} = {toml_value(value)}\n" for key, value in keys.items()),
            base_mva=self.base_mva,
            low=self.voltage_pu[0],
            high=self.voltage_pu[1],
            germ=f"# Independent sources of uncertainty.\n[germ]\n{germs}\n" if germs else "",
            price=toml_value(self.price_column or 50),
            groups="\n\n".join(groups),
            bus=self.example_bus,
            generator_mw=self.base_mva / 10,
        )


def _scale_notes(groups: list[DraftGroup]) -> Iterator[str]:
    if not groups or (scale := groups[0].scale) == 1:
        return
    subject = groups[0].subject if len({group.subject for group in groups}) == 1 else "generation"
    yield (
        f"The grid cannot carry all of its {subject} within the limits, so the {subject} is scaled "
        f"to {100 * scale:g}%."
    )
    if scale < SUSPICIOUS_SCALE:
        yield (
            f"Warning: that is very little. Check the grid's units: its {subject} must be in MW, "
            "not kW. Impedances are in ohms per km, with lengths in km and voltages in kV, or in "
            "per unit in a MATPOWER case."
        )


def _path(source: Source) -> str:
    return quoted(source.path.as_posix())


def _profiles(entries: list[dict[str, Any]]) -> str:
    """As short as it can be written."""
    texts = []
    for entry in entries:
        paths = [_path(file) for file in entry["file"]]
        keys = [f"{key} = {toml_value(value)}" for key, value in entry.items() if key != "file"]
        file = f"[{', '.join(paths)}]" if paths[1:] else paths[0]
        texts.append(f"{{ {', '.join([f'file = {file}', *keys])} }}" if keys or paths[1:] else file)
    if len(texts) == 1 and not texts[0].startswith("{"):
        return texts[0]
    return "[\n" + "".join(f"    {text},\n" for text in texts) + "]"
