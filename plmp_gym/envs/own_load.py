"""A prosumer's own load and PV: its shares of those at its bus, as polynomials in the germ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from plmp_gym.arrays import FloatArray, compact
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, shortlist

_KINDS = ("load", "pv")


@dataclass(frozen=True, eq=False)
class OwnLoad:
    """The two *parts*, load and PV, in MW. Each is cut off at 0, unless it was measured below."""

    coefficients: FloatArray
    """[part, time, k]"""
    floor: FloatArray
    """[part] 0, or −∞ for a part that goes below on training days. Forecasts and plans use it."""
    floor_at: FloatArray
    """[time or 1, part] The same, but also open wherever a test day was measured below 0."""
    measured: FloatArray
    """[part, time] Without measurements, the profile itself."""

    @classmethod
    def at(cls, case: Case, bus: int, load_share: float, pv_share: float) -> Self:
        node = case.feeder.node(bus)
        slopes = np.zeros((2, len(case.demand.names)))
        for part, share in enumerate((load_share, pv_share)):
            power_mw = _nameplates_mw(case)[part]
            if share and not power_mw[:, node].any():
                kind = _KINDS[part]
                buses = case.feeder.buses
                others = [int(each) for each in buses if power_mw[:, case.feeder.node(each)].any()]
                cure = (
                    f"Choose one of the buses {shortlist(others)}" if others else "Add such a group"
                )
                raise PLMPError(
                    f"{kind}_share is {share:g}, and bus {bus} of case {case.name!r} has no "
                    f"[[{kind}]]. {cure}, or leave {kind}_share out."
                )
            slopes[part] = share * power_mw[:, node]
        coefficients = case.demand.weights.combine(slopes, slice(None)).swapaxes(0, 1)

        given = coefficients[..., 0].T.reshape(case.days, case.steps, 2)
        if case.measurements is not None:
            given = case.measurements.weight @ slopes.T
        is_below = given < -1e-12
        floor = np.where(is_below[case.split_days("train")].any(axis=(0, 1)), -np.inf, 0.0)
        floor_at = np.where(is_below.reshape(-1, 2), -np.inf, floor)
        return cls(coefficients, floor, compact(floor_at), given.reshape(-1, 2).T)

    def missed(self, case: Case) -> FloatArray:
        """[part, time] What no variable carries, such as the first PV at some time of day."""
        assert case.measurements is not None
        basis = case.germ.basis(case.measurements.germ).reshape(self.coefficients.shape[1:])
        return self.measured - np.vecdot(self.coefficients, basis)

    def net(self, parts: FloatArray) -> FloatArray:
        """[part, ...] -> the load less the PV."""
        load_floor, pv_floor = self.floor.tolist()
        return parts[0].clip(load_floor, np.inf) - parts[1].clip(pv_floor, np.inf)

    @property
    def mean(self) -> FloatArray:
        """[time] The net load as it is forecast a day ahead."""
        return self.net(self.coefficients[..., 0])

    @property
    def can_export(self) -> bool:
        return bool(self.coefficients[1].any() or self.floor[0] < 0)


def default_shares(case: Case, bus: int) -> dict[str, float]:
    """A case without a grid is the household: all load and PV that it has are the prosumer's."""
    if case.has_grid:
        return {}
    at_bus = _nameplates_mw(case)[..., case.feeder.node(bus)]
    return {f"{kind}_share": float(own.any()) for kind, own in zip(_KINDS, at_bus, strict=True)}


def _nameplates_mw(case: Case) -> FloatArray:
    """[part, group, node] PV counts as positive. Constant elements that draw power are load."""
    demand = case.demand
    is_pv = np.array([name.startswith("pv") for name in demand.names], bool)[:, None]
    is_load = np.array([name.startswith("load") for name in demand.names], bool)[:, None]
    is_load = is_load | (~is_pv & (demand.p_mw > 0))
    return np.array([demand.p_mw * is_load, -demand.p_mw * is_pv])
