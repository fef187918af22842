"""The commented case file that `plmp-gym new` writes for a grid."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

from plmp_gym.readers.case_file.document import quoted
from plmp_gym.readers.case_file.schema import FORMAT

USUAL_VOLTAGE_PU = (0.95, 1.05)
SUSPICIOUS_SCALE = 0.02
"""A grid that carries less of its own load than this probably has its powers in kW."""

_TEXT = """\
# A plmp-gym case. Paths are relative to this file, and docs/own-case.md explains every key.
{notes}format = {format}
grid = {grid}
profiles = {profiles}
{reading}base_mva = {base_mva:g}  # costs apply to power in per unit of this
risk = 0.05  # the accepted chance of breaking each limit
margin = "gaussian"  # or "robust", which holds for any distribution
voltage_pu = [{low:g}, {high:g}]

# Independent sources of uncertainty.
[germ]
demand = {{ distribution = "normal" }}
sun = {{ distribution = "beta", alpha = 4, beta = 2 }}

# The upstream market: linear·P + quadratic·P² + variance·σ(P)².
# `linear` may also name a column of prices.
[slack]
cost = {{ linear = 50, quadratic = 15, variance = 200 }}

# All of the grid's loads. To treat some differently, add a group with `buses = [...]`.
[[load]]
{load}
germ = "demand"
spread = 0.1  # the standard deviation, as a share of the mean

{pv}

# A generator can relieve a limit, so that prices differ from bus to bus.
# [[generator]]
# bus = {bus}
# p_mw = [0, {generator_mw:.2g}]
# cost = {{ linear = 100, quadratic = 15, variance = 20 }}
"""
_PV = """\
# All of the grid's static generators, taken as PV.
[[pv]]
{keys}
germ = "sun"
spread = 0.2"""
_NO_PV = """\
# The grid has no PV. This would add a plant.
# [[pv]]
# buses = [{bus}]
# p_mw = {p_mw:.2g}
# profile = "solar"
# germ = "sun"
# spread = 0.2"""


@dataclass(frozen=True)
class DraftGroup:
    """All loads, or all PV."""

    column: str | None
    """None for PV where the profiles have nothing for it to follow."""
    normalize: bool
    ignore_scaling: bool
    scale: float = 1

    def keys(self, fallback_column: str | None) -> str:
        lines = [f"profile = {quoted(str(self.column or fallback_column))}"]
        if self.normalize:
            lines.append("normalize = true  # the profile's peak is the nameplate")
        if self.ignore_scaling:
            lines.append("scaling = 1  # in place of the grid's 0")
        lines.append(f"scale = {self.scale if self.column else 0:g}")
        return "\n".join(lines)

    def notes(self, subject: str) -> list[str]:
        if self.column is None:
            return [
                "No column's name suggests PV, so the PV is off. To switch it on, set its "
                "`profile` and `scale = 1`."
            ]
        notes = [f"The {subject} follows the column {self.column!r}."]
        if self.ignore_scaling:
            notes.append(f"The grid's `scaling` of the {subject} is 0, so its nameplates are used.")
        if self.scale < 1:
            notes.append(
                f"The grid cannot carry all of its {subject} within the limits, so the {subject} "
                f"is scaled to {100 * self.scale:g}%."
            )
        if self.scale < SUSPICIOUS_SCALE:
            notes.append(
                f"That is very little. Check that the grid gives its {subject} in MW, not kW."
            )
        return notes


@dataclass(frozen=True)
class Draft:
    """What differs from one new case to the next."""

    grid: str
    profiles: str
    reading: Mapping[str, str | int]
    voltage_pu: tuple[float, float]
    load: DraftGroup
    pv: DraftGroup | None
    base_mva: float = 1
    example_bus: int = 0

    @property
    def notes(self) -> list[str]:
        """The choices that the user should check."""
        notes = self.load.notes("load") + (self.pv.notes("PV") if self.pv else [])
        if self.voltage_pu != USUAL_VOLTAGE_PU:
            notes.append(
                "The grid's voltage set point and taps leave little or no room within {:g} to "
                "{:g} p.u., so the limits are {:g} to {:g}.".format(
                    *USUAL_VOLTAGE_PU, *self.voltage_pu
                )
            )
        return notes

    @property
    def text(self) -> str:
        notes = [line for note in self.notes for line in textwrap.wrap(note, 98)]
        pv = _NO_PV.format(bus=self.example_bus, p_mw=self.base_mva / 10)
        if self.pv:
            pv = _PV.format(keys=self.pv.keys(self.load.column))
        return _TEXT.format(
            notes="".join(f"# {line}\n" for line in notes) + "\n",
            format=FORMAT,
            grid=quoted(self.grid),
            profiles=quoted(self.profiles),
            reading="".join(
                f"{key} = {quoted(value) if isinstance(value, str) else value}\n"
                for key, value in self.reading.items()
            ),
            base_mva=self.base_mva,
            low=self.voltage_pu[0],
            high=self.voltage_pu[1],
            load=self.load.keys(None),
            pv=pv,
            bus=self.example_bus,
            generator_mw=self.base_mva / 10,
        )
