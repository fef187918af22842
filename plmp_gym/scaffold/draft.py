"""The commented case file that `plmp-gym new` writes for a grid."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from plmp_gym.readers.case_file.document import quoted
from plmp_gym.readers.case_file.schema import HISTORY, PATTERN
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.sheet import toml_value
from plmp_gym.scaffold.inputs import Choices, Tables, heading
from plmp_gym.scaffold.scales import USUAL_VOLTAGE_PU

SUSPICIOUS_SCALE = 0.1
"""A grid that carries less of its own load than this probably has a wrong unit."""

_TEXT = """\
{heading}grid = {grid}
{keys}base_mva = {base_mva:g}  # costs apply to power in per unit of this
network = "ac"  # or "linear", without losses
infeasible = "relax"  # widens the limits at steps that cannot keep them; or "error"
risk = 0.05  # the accepted chance of breaking each limit
margin = "gaussian"  # or "robust", which holds for any distribution
voltage_pu = [{low:g}, {high:g}]

{germ}# The upstream market: linear·P + quadratic·P² + variance·σ(P)².
# `linear` is a number or a column of prices, per MWh.
[slack]
{slack}

{groups}

# A generator can relieve a limit, so that prices differ from bus to bus.
# [[generator]]
# bus = {bus}
# p_mw = [0, {generator_mw:.2g}]
# cost = {{ linear = 100, quadratic = 15, variance = 20 }}
"""
_PLACEHOLDER_SLACK = "cost = {{ linear = {price}, quadratic = 15, variance = 200 }}"
_MEASURED_SLACK = "cost = {{ linear = {price} }}\nreal_time = {real_time}"
_NO_PV = """\
# The grid has no PV. This would add a plant.
# [[pv]]
# buses = [{bus}]
# p_mw = {p_mw:.2g}
# profile = {column}
# normalize = true"""


@dataclass(frozen=True)
class Placeholder:
    """The uncertainty of a group whose errors are not fitted."""

    name: str
    distribution: str
    spread: float


_PLACEHOLDERS = {
    "load": Placeholder("demand", '{ distribution = "normal" }', 0.1),
    "PV": Placeholder("sun", '{ distribution = "beta", alpha = 4, beta = 2 }', 0.2),
}


@dataclass(frozen=True)
class DraftGroup:
    """A `[[load]]` or a `[[pv]]`."""

    subject: str
    """Either "load", or the plants' source of power."""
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
    def germ(self) -> Placeholder | None:
        return None if self.forecast else _PLACEHOLDERS.get(self.subject)

    def lines(self, fallback: "DraftGroup") -> Iterator[str]:
        """A group that is off still needs a column, and takes that of `fallback`."""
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
            yield f'germ = "{self.germ.name}"'
            yield f"spread = {self.germ.spread}  # the standard deviation, as a share of the mean"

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
    choices: Choices
    voltage_pu: tuple[float, float]
    groups: tuple[DraftGroup, ...]
    """The loads' come first."""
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
            for number, group in enumerate(own, 1):
                yield f"{kind} {number}", group

    @property
    def notes(self) -> list[str]:
        """The choices that the user should check."""
        notes = list(self.tables.notes)
        for group in self.groups:
            notes += group.notes()
        notes += self.choices.price_notes()
        for kind in ("load", "pv"):
            notes += _scale_notes([g for g in self.groups if g.kind == kind and g.column])
        if self.voltage_pu != USUAL_VOLTAGE_PU:
            usual = "{:g} to {:g}".format(*USUAL_VOLTAGE_PU)
            widened = "{:g} to {:g}".format(*self.voltage_pu)
            notes.append(
                f"The grid's set point, taps and shunts leave little or no room within {usual} "
                f"p.u., so the limits are {widened}."
            )
        return [*notes, *self.remarks]

    @property
    def text(self) -> str:
        groups = ["\n".join(group.lines(fallback=self.groups[0])) for group in self.groups]
        if not has_pv(self.groups):
            column = toml_value(self.solar_column or "solar")
            example = _NO_PV.format(bus=self.example_bus, p_mw=self.base_mva / 10, column=column)
            groups.append(example)
        placeholders = dict.fromkeys(group.germ for group in self.groups)
        germ = "".join(f"{each.name} = {each.distribution}\n" for each in placeholders if each)
        slack = _MEASURED_SLACK if self.choices.real_time_column else _PLACEHOLDER_SLACK
        return _TEXT.format(
            heading=heading(self.notes),
            grid=quoted(self.grid.path.as_posix()),
            keys=self.tables.text + self.choices.text,
            base_mva=self.base_mva,
            low=self.voltage_pu[0],
            high=self.voltage_pu[1],
            germ=f"# Independent sources of uncertainty.\n[germ]\n{germ}\n" if germ else "",
            slack=slack.format(
                price=toml_value(self.choices.price_column or 50),
                real_time=toml_value(self.choices.real_time_column),
            ),
            groups="\n\n".join(groups),
            bus=self.example_bus,
            generator_mw=self.base_mva / 10,
        )


def has_pv(groups: Iterable[DraftGroup]) -> bool:
    return any(group.subject == "PV" for group in groups)


def _scale_notes(groups: list[DraftGroup]) -> Iterator[str]:
    if not groups or (scale := groups[0].scale) == 1:
        return
    subjects = {group.subject for group in groups}
    subject = groups[0].subject if len(subjects) == 1 else "generation"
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
