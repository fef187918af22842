"""Operating envelopes: how much of its rated power each storage may use without harm to the grid.

A limit's *reach* is Σ_j |s_j|·P_j, how far all storages together can move it, where s_j is its
slope in storage j's power and P_j the rated power. In a direction, a storage may use the share

    min over the limits that the direction harms of  max(room, 0) / reach,  and at most 1.

The firm envelope has room = bound − z_0 − γσ, and the live one room = bound − z(ξ). The wider of
the two is in force. Generators follow their cleared response, and the slack supplies the storage.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.checks import check_list, check_number, for_each_bus
from plmp_gym.errors import PLMPError
from plmp_gym.market.limits import ROUNDING

if TYPE_CHECKING:
    from plmp_gym.market.market import Market
    from plmp_gym.market.near_limits import NearLimits


class Envelope(NamedTuple):
    """The shares of the rated power that may be used, each from 0 to 1."""

    charge: Array
    discharge: Array


class Rooms:
    """What is left of the near limits in some samples, as seen from some sites."""

    def __init__(
        self, near: NearLimits, steps: Array, sites: Array, basis: list[Array] | None
    ) -> None:
        """At steps [sample] and each term's basis [sample]; without one, the firm rooms."""
        self._near, self._sites, self.samples = near, sites, len(steps)
        self._sample, index = near.entries(steps)
        self._direction = near.direction.take(index)
        self._reach, room, *coefficients = near.numbers.take(index, axis=0).T
        self._first_places, self._index = self._places(0), index
        if basis is None:
            # What clearing leaves of a binding limit's room is rounding.
            self._room = np.where(near.firm_room > ROUNDING, near.firm_room, 0)[index]
        else:
            self._room = room
            for coefficient, psi in zip(coefficients, basis, strict=True):
                term = psi.take(self._sample, mode="wrap")
                term *= coefficient
                self._room = np.subtract(self._room, term, out=term)

    def envelope(self) -> Array:
        """[(charge, discharge), sample, site]"""
        share = np.maximum(self._room, 0) / self._reach
        least = np.ones((len(self._sites), 3, self.samples))
        for i, by_harm in enumerate(least):
            np.minimum.at(by_harm.ravel(), self._places(i) if i else self._first_places, share)
        return least[:, 1:].transpose(1, 2, 0)

    def safe_power(self) -> Array:
        """[(charge, discharge), sample] For one site, the most MW that break no limit.

        It is negative where only power in the other direction keeps a limit, or none does.
        """
        size = self._near.sizes[self._sites[0]].take(self._direction)
        least = np.full((3, self.samples), np.inf)
        np.minimum.at(least.ravel(), self._first_places, self._true_room / size)
        np.copyto(least[1], -np.inf, where=least[0] < 0)
        return least[1:]

    def broken(self, first: int, power_mw: Array) -> Array:
        """[sample] Whether power_mw [sample, site] breaks any limit, from the sample `first` on."""
        entries = slice(*np.searchsorted(self._sample, [first, first + len(power_mw)]))
        sample = self._sample[entries] - first
        slopes = self._near.slopes[self._direction[entries, None], self._sites]
        over = np.einsum("ns,ns->n", slopes, power_mw[sample]) > self._true_room[entries]
        return np.bincount(sample[over], minlength=len(power_mw)) > 0

    @cached_property
    def _true_room(self) -> Array:
        """[entry] What is left before the limit counts as broken."""
        if self._near.back_off is None:
            return self._room + ROUNDING
        return self._room + ROUNDING + self._near.back_off.take(self._index)

    def _places(self, i: int) -> Array:
        """[entry] Its place in a flat array [harm, sample], for the i-th of the sites."""
        return self._near.harm[self._sites[i]].take(self._direction) * self.samples + self._sample


class Envelopes:
    """The envelopes of storages with these rated powers. Those at one bus share a *site*.

    Only limits that the storages can reach cost time. They are found once for the germs within
    `usual` [(lowest, highest), variable], and anew for a call with any other germ.
    """

    def __init__(
        self,
        market: Market,
        buses: Sequence[int],
        power_mw: Sequence[float],
        usual: Array | None = None,
    ) -> None:
        self.market, self._usual = market, usual
        self._site = {bus: site for site, bus in enumerate(dict.fromkeys(buses))}
        self._nodes = np.array([market.case.feeder.node(bus) for bus in self._site])
        self._power_mw = np.bincount(self.sites(buses), power_mw)

    def sites(self, buses: Sequence[int]) -> Array:
        return np.array([self._site[bus] for bus in buses])

    @cached_property
    def firm(self) -> Array:
        """[(charge, discharge), day, step, site]"""
        case, sites = self.market.case, np.arange(len(self._nodes))
        shares = Rooms(self._near, np.arange(case.days * case.steps), sites, None).envelope()
        return shares.reshape(2, case.days, case.steps, -1).copy()

    def in_force(
        self, steps: Array, germ: Array, sites: Array, is_usual: bool = False
    ) -> tuple[Array, Rooms]:
        """The envelope [(charge, discharge), ..., site], and the live rooms behind it.

        The steps [...] are counted through all days, and the germs [..., variable] are raw.
        `is_usual` spares the check of germs that are known to lie within `usual`.
        """
        near, basis, flat = self._near, self._basis(germ), steps.ravel()
        if not is_usual:
            low, high = extent = _extent(basis)
            if ((low < near.extent[0]) | (high > near.extent[1])).any():
                near = self._find(np.unique(flat), extent)
        rooms = Rooms(near, flat, sites, basis)
        at = flat[:, None] if len(self._nodes) == 1 else flat[:, None] * len(self._nodes) + sites
        firm = self.firm.reshape(2, -1).take(at, axis=1)
        return np.maximum(firm, rooms.envelope(), out=firm).reshape(2, *steps.shape, -1), rooms

    def out_of_reach(self, steps: Array) -> float:
        """The share of these steps at which rated power can take a limit's mean past its bound."""
        near = self._find(steps, np.zeros((2, len(self._terms))))
        sample, index = near.entries(steps)
        reach, room = near.numbers[index, :2].T
        moved = near.harm[:, near.direction[index]].any(axis=0)
        return len(np.unique(sample[moved & (room < reach)])) / len(steps)

    @cached_property
    def _terms(self) -> Array:
        """The k ≥ 1 that any quantity has."""
        return self.market.case.used_terms[1:]

    @cached_property
    def _near(self) -> NearLimits:
        case, extent = self.market.case, np.zeros((2, len(self._terms)))
        if self._usual is not None:
            extent = 1.01 * _extent(self._basis(np.linspace(self._usual[0], self._usual[1], 1001)))
        return self._find(np.arange(case.days * case.steps), extent)

    def _basis(self, germ: Array) -> list[Array]:
        """For each term, [sample]."""
        return [psi.ravel() for psi in self.market.case.germ.evaluate(germ, self._terms.tolist())]

    def _find(self, steps: Array, extent: Array) -> NearLimits:
        from plmp_gym.market.near_limits import find_near_limits

        return find_near_limits(
            self.market._grid, steps, self._nodes, self._power_mw, self._terms, extent
        )


def _extent(basis: list[Array]) -> Array:
    """[(lowest, highest), term]"""
    return np.array([[psi.min() for psi in basis], [psi.max() for psi in basis]])


def firm_power(market: Market, buses: Any, power_mw: Any) -> Array:
    """[day, step, storage, 2] The firm envelope as the lowest and the highest power, in MW."""
    if not (buses := check_list("buses", buses)):
        raise PLMPError("buses must list one bus for each storage, and is empty.")
    for bus in buses:
        market.case.feeder.position(bus)
    rated = [
        check_number("power_mw", each, "above 0", lambda value: value > 0)
        for each in for_each_bus("power_mw", power_mw, len(buses))
    ]
    envelopes = Envelopes(market, buses, rated)
    charge, discharge = envelopes.firm[..., envelopes.sites(buses)] * rated
    return np.stack([0 - discharge, charge], axis=-1)
