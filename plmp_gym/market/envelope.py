"""Operating envelopes: how much of its rated power each storage may use without harm to the grid.

A limit's *reach* is Σ_j |s_j|·P_j, how far all storages together can move it, where s_j is its
slope in storage j's power and P_j the rated power. In a direction, a storage may use the share

    min over the limits that the direction harms of  max(headroom, 0) / reach,  and at most 1.

The *firm* envelope has the headroom target − z_0 − γσ, which is known a day ahead. The *live* one
has target − z(ξ). The wider of the two is in force. A target is the true limit less the back-off.
Generators follow their cleared response, and the slack supplies the storage.

Under AC power flow, losses grow with the square of the power. The share then leaves room for them
as well: see `loss_room.py`.

Few of a grid's limits can be reached at any one step. So those *near limits* are found once, and
an environment's step then looks at them alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.checks import check_list, check_number, for_each_bus
from plmp_gym.errors import PLMPError
from plmp_gym.market.network.limits import ROUNDING
from plmp_gym.market.solution import std_of

if TYPE_CHECKING:
    from plmp_gym.market.loss_room import LossRoom
    from plmp_gym.market.network.cleared import ClearedGrid
    from plmp_gym.market.network.curvature import ErrorBound
    from plmp_gym.market.network.model import GridModel

_HARMLESS, _CHARGING, _DISCHARGING = range(3)
"""The direction of a storage's power that harms a limit."""
_NO_SLOPE = 1e-12
"""The sweeps of the tree leave less than this, per MW, where a bus does not move a limit."""
_TINY = 1e-100
"""Stands for 0 in a divisor."""
_STEPS_AT_ONCE = 512
_AC_NUMBERS_AT_ONCE = 1_000_000
"""Steps × nodes × sites. Under AC power flow, each site has its own slopes at each step."""


class ClearedMarket(Protocol):
    """What envelopes need of a `Market`."""

    case: Case

    @property
    def _grid(self) -> ClearedGrid: ...


class Envelope(NamedTuple):
    """The shares of the rated power that may be used, each from 0 to 1."""

    charge: FloatArray
    discharge: FloatArray


class Envelopes:
    """The envelopes of storages with these rated powers. Those at one bus share a *site*.

    The near limits are found once for the germs within `usual` [(lowest, highest), variable], and
    anew for a call with any other germ. Steps are counted through all days.
    """

    def __init__(
        self,
        market: ClearedMarket,
        buses: Sequence[int],
        power_mw: Sequence[float],
        usual: FloatArray | None = None,
    ) -> None:
        self.market = market
        self._usual = usual
        self._site = {bus: site for site, bus in enumerate(dict.fromkeys(buses))}
        self._nodes = np.array([market.case.feeder.node(bus) for bus in self._site])
        self._power_mw: FloatArray = np.bincount(self.sites(buses), power_mw).astype(float)

    def sites(self, buses: Sequence[int]) -> IntArray:
        return np.array([self._site[bus] for bus in buses])

    @cached_property
    def firm(self) -> FloatArray:
        """[(charge, discharge), day, step, site]"""
        case = self.market.case
        every_step = np.arange(case.days * case.steps)
        headroom = Headroom(self._near, every_step, np.arange(len(self._nodes)), basis=None)
        return headroom.envelope().reshape(2, case.days, case.steps, -1).copy()

    def in_force(
        self, steps: IntArray, germ: FloatArray, sites: IntArray, is_usual: bool = False
    ) -> tuple[FloatArray, Headroom]:
        """The envelope [(charge, discharge), ..., site], and the live headroom behind it.

        Args:
            steps: [...]
            germ: [..., variable] Raw.
            sites: Those whose envelopes are wanted.
            is_usual: Spares the check of germs that are known to lie within `usual`.
        """
        samples = steps.ravel()
        basis = self._basis(germ)
        near = self._near
        if not is_usual:
            extent = _extent(basis)
            if ((extent[0] < near.extent[0]) | (extent[1] > near.extent[1])).any():
                near = self._find_near_limits(np.unique(samples), extent)
        headroom = Headroom(near, samples, sites, basis)

        place = samples[:, None] * len(self._nodes) + sites
        firm = self.firm.reshape(2, -1).take(place, axis=1)
        wider = np.maximum(firm, headroom.envelope(), out=firm)
        return wider.reshape(2, *steps.shape, -1), headroom

    def out_of_reach(self, steps: IntArray) -> float:
        """The share of these steps at which rated power can take a limit's mean past its target."""
        near = self._find_near_limits(steps, np.zeros((2, len(self._terms))))
        sample, entry = near.entries(steps)
        reach, headroom = near.table[entry, :2].T
        is_moved = near.harmed_by[:, near.direction[entry]].any(axis=0)
        return len(np.unique(sample[is_moved & (headroom < reach)])) / len(steps)

    @cached_property
    def _terms(self) -> IntArray:
        """The k ≥ 1 that any quantity has."""
        return self.market.case.used_terms[1:]

    @cached_property
    def _near(self) -> NearLimits:
        case = self.market.case
        extent: FloatArray = np.zeros((2, len(self._terms)))
        if self._usual is not None:
            germs = np.linspace(self._usual[0], self._usual[1], 1001)
            extent = 1.01 * _extent(self._basis(germs))
        return self._find_near_limits(np.arange(case.days * case.steps), extent)

    def _basis(self, germ: FloatArray) -> list[FloatArray]:
        """For each term, Ψ [sample]."""
        return [psi.ravel() for psi in self.market.case.germ.evaluate(germ, self._terms.tolist())]

    def _find_near_limits(self, steps: IntArray, extent: FloatArray) -> NearLimits:
        """At these ascending steps, while each term's Ψ is within `extent`."""
        cleared = self.market._grid
        case = cleared.case
        width = _STEPS_AT_ONCE
        if case.network == "ac":
            width = 1 + _AC_NUMBERS_AT_ONCE // (len(case.feeder) * len(self._nodes))
        parts = []
        errors = []
        directions = 0
        for block in np.split(steps, range(width, len(steps), width)):
            for _, grid, amounts in cleared.chunks(block):
                part, error = self._near_entries(grid, amounts[..., [0, *self._terms]], extent)
                parts.append(part._replace(direction=directions + part.direction))
                directions += len(part.slopes)
                errors += [error] if error else []
        found = _NearEntries(*map(np.concatenate, zip(*parts, strict=True)))

        limits = cleared.limits
        reach = (np.abs(found.slopes) @ self._power_mw).clip(_TINY)[found.direction]
        back_off = limits.bound[found.row] - limits.target[found.row]
        loss_room = None
        if case.network == "ac":
            from plmp_gym.market.loss_room import LossRoom

            loss_room = LossRoom.of(errors, found.slopes * self._power_mw, back_off)
        return NearLimits(
            extent=extent,
            count=np.bincount(found.step, minlength=case.days * case.steps),
            row=found.row,
            table=np.column_stack([reach, found.headroom, found.z[:, 1:]]),
            firm_headroom=found.firm_headroom,
            back_off=back_off if case.back_off else None,
            direction=found.direction,
            slopes=found.slopes,
            loss_room=loss_room,
        )

    def _near_entries(
        self, grid: GridModel, amounts: FloatArray, extent: FloatArray
    ) -> tuple[_NearEntries, ErrorBound | None]:
        """Those of a grid's steps, and under AC the error of each."""
        # First the rows that may be near at any of the steps. z(ξ) − z_0 is at most ‖Ψ‖·σ.
        sigmas = float(np.linalg.norm(np.abs(extent).max(axis=0)))
        size = np.stack([self._power_mw, np.zeros(len(self._nodes))])
        farthest = grid.reach(self._nodes, size)
        curvature = None
        if not grid.is_constant:
            from plmp_gym.market.network.curvature import Curvature

            curvature = Curvature(grid, amounts, self._nodes, self._power_mw)
            farthest += curvature.highest()
        rows, excess = grid.excess(amounts, farthest, sigmas)
        rows = rows[(excess > 0).any(axis=0)]

        # Then the steps at which each of them is.
        z = grid.values(rows, amounts)
        slopes = grid.demand_slopes(rows, self._nodes)[:, :, 0]
        if grid.is_constant:
            slopes = slopes[:1]
        slopes = np.where(np.abs(slopes) < _NO_SLOPE, 0, slopes)
        headroom = grid.limits.target[rows] - z[..., 0]
        margin = grid.limits.gamma[rows] * std_of(z)
        by_germ = np.maximum(z[..., 1:], 0) @ extent[1] + np.minimum(z[..., 1:], 0) @ extent[0]
        reach = np.abs(slopes) @ self._power_mw
        error = curvature.bound(rows) if curvature else None
        if error:
            reach += error.by_germ + (error.linear + error.quadratic).sum(axis=2)
        is_near = headroom - np.maximum(by_germ, margin) < reach
        step, slot = np.nonzero(is_near)

        # Where slopes are the same at all steps, a row's entries share one direction.
        used, direction = np.unique(step % len(slopes) * len(rows) + slot, return_inverse=True)
        entries = _NearEntries(
            step=grid.steps[step],
            row=rows[slot],
            headroom=headroom[is_near],
            firm_headroom=headroom[is_near] - margin[is_near],
            z=z[is_near],
            direction=direction,
            slopes=slopes.reshape(-1, len(self._nodes))[used],
        )
        return entries, error.take(is_near) if error else None


class _NearEntries(NamedTuple):
    """The near limits of a chunk of steps, as in `NearLimits`."""

    step: IntArray
    row: IntArray
    headroom: FloatArray
    firm_headroom: FloatArray
    z: FloatArray
    direction: IntArray
    slopes: FloatArray


@dataclass(frozen=True, eq=False)
class NearLimits:
    """An entry for each step and near limit, in the order of the steps."""

    extent: FloatArray
    """[(lowest, highest), term] No other limit can be reached while the basis is within this."""
    count: IntArray
    """[step] Its entries."""
    row: IntArray
    """[entry] In `Limits`."""
    table: FloatArray
    """[entry, 2 + term] The reach, target − z_0, and z's coefficients, for one look-up."""
    firm_headroom: FloatArray
    """[entry] target − z_0 − γσ"""
    back_off: FloatArray | None
    """[entry] How far the true limit lies beyond the target, if the case has a back-off."""
    direction: IntArray
    """[entry] Its row of `slopes`."""
    slopes: FloatArray
    """[direction, site] The slope of z in the power, per MW."""
    loss_room: LossRoom | None
    """Under AC power flow."""

    @cached_property
    def harmed_by(self) -> IntArray:
        """[site, direction] _HARMLESS, _CHARGING or _DISCHARGING."""
        return (_CHARGING * (self.slopes > 0) + _DISCHARGING * (self.slopes < 0)).T.copy()

    @cached_property
    def absolute_slopes(self) -> FloatArray:
        """[site, direction]"""
        return np.abs(self.slopes).clip(_TINY).T.copy()

    def entries(self, steps: IntArray) -> tuple[IntArray, IntArray]:
        """Those of the steps [sample]: each one's sample, and its index here."""
        count = self.count.take(steps)
        sample = np.arange(len(steps)).repeat(count)
        shift = self._stop.take(steps) - count.cumsum()  # From a place in the result to one here.
        index = shift.take(sample)
        index += np.arange(len(sample))
        return sample, index

    @cached_property
    def _stop(self) -> IntArray:
        return self.count.cumsum()


class Headroom:
    """What is left of the near limits in some samples, as seen from some sites.

    This runs at every step of an environment, so it uses `take` and works in place.
    """

    def __init__(
        self, near: NearLimits, steps: IntArray, sites: IntArray, basis: list[FloatArray] | None
    ) -> None:
        """At steps [sample] and each term's Ψ [sample]. Without a basis, it is the firm one."""
        self._near = near
        self._sites = sites
        self._samples = len(steps)
        self._sample, self._entry = near.entries(steps)
        self._direction = near.direction.take(self._entry)
        self._first_sites_slots = self._slots(sites[0])
        self._reach, headroom, *coefficients = near.table.take(self._entry, axis=0).T
        if basis is None:
            # What clearing leaves of a binding limit is rounding.
            headroom = np.where(near.firm_headroom > ROUNDING, near.firm_headroom, 0)[self._entry]
        else:
            for coefficient, psi in zip(coefficients, basis, strict=True):
                term = psi.take(self._sample, mode="wrap")
                term *= coefficient
                headroom = np.subtract(headroom, term, out=term)
        self._headroom: FloatArray = headroom

    def envelope(self) -> FloatArray:
        """[(charge, discharge), sample, site]"""
        if self._near.loss_room is not None:
            return self._envelope_with_losses(self._near.loss_room)
        share = np.maximum(self._headroom, 0) / self._reach
        least = np.ones((len(self._sites), 3, self._samples))
        np.minimum.at(least[0].ravel(), self._first_sites_slots, share)
        for place in range(1, len(self._sites)):
            np.minimum.at(least[place].ravel(), self._slots(self._sites[place]), share)
        return least[:, _CHARGING:].transpose(1, 2, 0)

    def safe_power(self) -> FloatArray:
        """[(charge, discharge), sample] For one site, the most MW that break no true limit.

        It is negative where only power in the other direction keeps a limit, or none does.
        """
        slope = self._near.absolute_slopes[self._sites[0]].take(self._direction)
        least = np.full((3, self._samples), np.inf)
        np.minimum.at(
            least.ravel(), self._first_sites_slots, self._to_violation(slice(None)) / slope
        )
        np.copyto(least[_CHARGING], -np.inf, where=least[_HARMLESS] < 0)
        return least[_CHARGING:]

    def broken(self, first: int, power_mw: FloatArray) -> BoolArray:
        """[sample] Whether power_mw [sample, site] breaks a true limit, from sample `first` on."""
        entries = slice(*np.searchsorted(self._sample, [first, first + len(power_mw)]))
        sample = self._sample[entries] - first
        slopes = self._near.slopes[self._direction[entries, None], self._sites]
        is_over = np.einsum("ns,ns->n", slopes, power_mw[sample]) > self._to_violation(entries)
        return np.bincount(sample[is_over], minlength=len(power_mw)) > 0

    def _envelope_with_losses(self, room: LossRoom) -> FloatArray:
        share = room.share(self._entry, self._headroom)
        least = np.ones((len(self._sites), 2, self._samples))
        for by_direction, site in zip(least, self._sites, strict=True):
            for out, free in zip(by_direction, room.free_share[site], strict=True):
                np.minimum.at(out, self._sample, np.maximum(share, free.take(self._entry)))
        return least.transpose(1, 2, 0)

    def _to_violation(self, entries: slice) -> FloatArray:
        """[entry] How far z may rise before the true limit counts as broken."""
        distance = self._headroom[entries] + ROUNDING
        if self._near.back_off is not None:
            distance += self._near.back_off.take(self._entry[entries])
        return distance

    def _slots(self, site: int) -> IntArray:
        """[entry] Its place in a flat array [harmful direction, sample], for this site."""
        return self._near.harmed_by[site].take(self._direction) * self._samples + self._sample


def _extent(basis: list[FloatArray]) -> FloatArray:
    """[(lowest, highest), term]"""
    return np.array([[psi.min() for psi in basis], [psi.max() for psi in basis]])


def firm_power(
    market: ClearedMarket, buses: Sequence[int], power_mw: float | Sequence[float]
) -> FloatArray:
    """[day, step, storage, 2] The firm envelope as the lowest and the highest power, in MW."""
    buses = check_list("buses", buses)
    if not buses:
        raise PLMPError("buses must list one bus for each storage, and is empty.")
    for bus in buses:
        market.case.feeder.position(bus)  # It raises for a bus that the grid lacks.
    rated_mw = [
        check_number("power_mw", each, "above 0", lambda value: value > 0)
        for each in for_each_bus("power_mw", power_mw, len(buses))
    ]
    envelopes = Envelopes(market, buses, rated_mw)
    charge, discharge = envelopes.firm[..., envelopes.sites(buses)] * rated_mw
    return np.stack([0 - discharge, charge], axis=-1)  # 0 − x is never −0.
