"""The circuit that every branch is reduced to, and those of lines, impedances and switches."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.grids.cells import SMALLEST, GridTables, Row

SWITCH_R_OVER_X = 2.0
"""How `runpp` splits a switch's `z_ohm`."""


@dataclass(frozen=True)
class Branch:
    """An ideal transformer at `start`, then an impedance, and an admittance to ground at each end.

    Values are per unit on 1 MVA and the buses' nominal voltages. An end is a bus index, or a
    negative number for the star point of a three-winding transformer.
    """

    row: Row
    start: int
    end: int
    impedance: complex
    ratio: complex = 1
    start_shunt: complex = 0
    end_shunt: complex = 0
    rating_mva: float = math.inf

    def __str__(self) -> str:
        return f"{self.row} (bus {' to '.join(str(end) for end in self.buses)})"

    @property
    def buses(self) -> list[int]:
        return [end for end in (self.start, self.end) if end >= 0]

    @property
    def name(self) -> str:
        """As in `Feeder.branch_name`."""
        if self.start == self.end:
            return f"external grid at bus {self.start}"
        if self.row.table == "trafo3w":
            buses = "-".join(str(self.row.whole(f"{side}_bus")) for side in ("hv", "mv", "lv"))
            return f"transformer {buses}, winding at bus {self.buses[0]}"
        kind = "transformer" if self.row.table == "trafo" else self.row.table
        return f"{kind} {self.start}-{self.end}"

    @property
    def admittance(self) -> complex:
        return 1 / (self.impedance or SMALLEST)

    @property
    def no_load_admittance(self) -> complex:
        """What `start` sees when `end` is open."""
        beyond = self.end_shunt / (1 + self.impedance * self.end_shunt or SMALLEST)
        return self.start_shunt + beyond / abs(self.ratio) ** 2

    def reversed(self) -> "Branch":
        """The same circuit seen from its other end."""
        return replace(
            self,
            start=self.end,
            end=self.start,
            impedance=self.impedance * abs(self.ratio) ** 2,
            ratio=1 / self.ratio,
            start_shunt=self.end_shunt,
            end_shunt=self.start_shunt,
        )


def line(tables: GridTables, row: Row) -> Branch:
    start = tables.referred(row, "from_bus")
    end = tables.referred(row, "to_bus")
    kv = _common_kv(row, start, end)
    length_km = row.number("length_km", low=0)
    parallel = row.whole("parallel", low=1)
    ohm_per_km = complex(row.number("r_ohm_per_km", low=0), row.number("x_ohm_per_km"))
    siemens_per_km = complex(
        1e-6 * row.number("g_us_per_km", 0, low=0),
        1e-9 * row.number("c_nf_per_km") * 2 * math.pi * tables.f_hz,
    )
    half_shunt = siemens_per_km * length_km * parallel * kv**2 / 2
    return Branch(
        row,
        start.index,
        end.index,
        impedance=ohm_per_km * length_km / parallel / kv**2,
        start_shunt=half_shunt,
        end_shunt=half_shunt,
        rating_mva=_rating_mva(row, "max_i_ka", kv) * row.positive("df") * parallel,
    )


def impedance(tables: GridTables, row: Row) -> Branch:
    base_mva = row.positive("sn_mva")
    forward = complex(row.number("rft_pu"), row.number("xft_pu"))
    if not cmath.isclose(forward, complex(row.number("rtf_pu"), row.number("xtf_pu"))):
        raise row.error(
            "an impedance that depends on the direction cannot be modelled. "
            "Make rtf_pu and xtf_pu equal to rft_pu and xft_pu."
        )
    return Branch(
        row,
        tables.referred(row, "from_bus").index,
        tables.referred(row, "to_bus").index,
        impedance=forward / base_mva,
        start_shunt=complex(row.number("gf_pu", 0), row.number("bf_pu", 0)) * base_mva,
        end_shunt=complex(row.number("gt_pu", 0), row.number("bt_pu", 0)) * base_mva,
    )


def bus_switch(tables: GridTables, row: Row) -> Branch:
    start = tables.referred(row, "bus")
    end = tables.referred(row, "element")
    kv = _common_kv(row, start, end)
    if "z_ohm" in row.cells and not row.has("z_ohm"):
        tables.note(row, "z_ohm is empty, and taken as 0. Without numba, `runpp` leaves it open.")
    ohm = cmath.rect(row.number("z_ohm", 0, low=0), math.atan2(1, SWITCH_R_OVER_X))
    rating_mva = _rating_mva(row, "in_ka", kv) if ohm else math.inf
    return Branch(row, start.index, end.index, ohm / kv**2, rating_mva=rating_mva)


def _common_kv(row: Row, start: Row, end: Row) -> float:
    """The nominal voltage of two buses that are joined without a transformer."""
    start_kv = start.positive("vn_kv")
    end_kv = end.positive("vn_kv")
    if not math.isclose(start_kv, end_kv, rel_tol=1e-6):
        raise row.error(
            f"it joins {start} at {start_kv:g} kV to {end} at {end_kv:g} kV. "
            "Correct vn_kv, or use a transformer."
        )
    return start_kv


def merge_parallel(tables: GridTables, branches: Sequence[Branch]) -> Branch:
    """One branch that behaves at its ends like several with a common start and end."""
    first = branches[0]
    if len(branches) == 1:
        return first
    names = shortlist(branch.row for branch in branches)
    mismatches = [branch.ratio / first.ratio for branch in branches]
    if any(abs(cmath.phase(mismatch)) > 1e-6 for mismatch in mismatches):
        raise PLMPError(
            f"{tables.origin}: {names} are in parallel but shift the phase differently. "
            "Give them the same shift_degree and tap position, or take one out of service."
        )
    if any(abs(mismatch - 1) > 1e-6 for mismatch in mismatches):
        tables.note(names, "in parallel at different ratios, with a current that no rating counts.")
    # The two-port admittances of parallel branches add up.
    at_start = sum(branch.admittance / abs(branch.ratio) ** 2 for branch in branches)
    across = sum(branch.admittance / abs(branch.ratio) for branch in branches)
    at_end = sum(branch.admittance for branch in branches)
    if not (across and at_end):
        raise first.row.error("it cancels the impedance in parallel with it. Correct one of them.")
    ratio = abs(at_end / across)
    series = across * ratio
    return replace(
        first,
        impedance=1 / series,
        ratio=ratio,
        start_shunt=sum(branch.start_shunt for branch in branches) + (at_start - series / ratio**2),
        end_shunt=sum(branch.end_shunt for branch in branches) + (at_end - series),
        # Each takes a share of the flow in proportion to its admittance.
        rating_mva=min(branch.rating_mva * abs(at_end / branch.admittance) for branch in branches),
    )


def _rating_mva(row: Row, column: str, kv: float) -> float:
    """0 stands for no rating, as in MATPOWER and the grids converted from it."""
    if row.cells.get(column) == math.inf or row.number(column, 0, low=0) == 0:
        return math.inf
    return math.sqrt(3) * kv * row.positive(column)
