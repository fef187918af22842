"""Operating envelopes: how much of its rated power each storage may use without harm to the grid.

A limit's *reach* is Σ_j |s_j|·P_j, how far all storages together can move it, where s_j is its
slope in storage j's power and P_j the rated power. In a direction, a storage may use the share

    min over the limits that the direction harms of  max(room, 0) / reach,  and at most 1.

The firm envelope has room = bound − z_0 − γσ, and the live one room = bound − z(ξ). The wider of
the two is in force. Generators follow their cleared response, and the slack supplies the storage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.checks import check_list, check_number, for_each_bus
from plmp_gym.errors import PLMPError
from plmp_gym.market.cleared_grid import ClearedGrid
from plmp_gym.market.grid_model import spread
from plmp_gym.market.limits import ROUNDING

if TYPE_CHECKING:
    from plmp_gym.market.market import Market

_NUMBERS_AT_ONCE = 1_000_000
_NO_SLOPE = 1e-12
"""The sweeps of the tree leave less than this, per MW, where a bus does not move a limit."""
_STEPS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class NearLimits:
    """An entry for each step and near limit, in the order of the steps."""

    extent: Array
    """[(lowest, highest), term] No other limit can be reached while the basis is within this."""
    count: Array
    """[step] Its entries. Steps are counted through all days."""
    mean_room: Array
    """[entry] bound − z_0"""
    firm_room: Array
    """[entry] bound − z_0 − γσ"""
    coefficients: Array
    """[term, entry] Those of z, for k ≥ 1."""
    reach: Array
    """[entry] How far all storages together can move z; tiny, and not 0, if they cannot."""
    direction: Array
    """[entry] Its row of `slopes`."""
    slopes: Array
    """[direction, site] The slope of z in the power, per MW."""

    @cached_property
    def signs(self) -> Array:
        return np.sign(self.slopes).astype(np.int8)

    def entries(self, steps: Array) -> tuple[Array, Array]:
        """Those of the steps [sample]: each one's sample, and its index here."""
        count = self.count[steps]
        sample = np.repeat(np.arange(len(steps)), count)
        return sample, (self._stop[steps] - count.cumsum())[sample] + np.arange(len(sample))

    @cached_property
    def _stop(self) -> Array:
        return self.count.cumsum()


def find_near_limits(
    cleared: ClearedGrid, steps: Array, nodes: Array, power_mw: Array, terms: Array, extent: Array
) -> NearLimits:
    """At these ascending steps, for the rated power at each of `nodes` and these k ≥ 1."""
    limits, parts, directions = cleared.limits, [], 0
    sigmas = float(np.linalg.norm(np.abs(extent).max(axis=0)))
    for block in np.split(steps, range(_STEPS_AT_ONCE, len(steps), _STEPS_AT_ONCE)):
        for _, grid, amounts in cleared.chunks(block):
            amounts = amounts[..., [0, *terms]]
            size = np.stack([power_mw, 0 * power_mw])
            rows, over = grid.excess(amounts, grid.reach(nodes, size), sigmas)
            rows = rows[(over > 0).any(axis=0)]
            z, slopes = grid.values(rows, amounts), grid.demand_slopes(rows, nodes)[:, :, 0]
            slopes = slopes[:1] if grid.constant else slopes
            slopes = np.where(np.abs(slopes) < _NO_SLOPE, 0, slopes)
            room, margin = limits.bound[rows] - z[..., 0], limits.gamma[rows] * spread(z)
            worst = np.maximum(z[..., 1:], 0) @ extent[1] + np.minimum(z[..., 1:], 0) @ extent[0]
            at = step, row = np.nonzero(
                room - np.maximum(worst, margin) < np.abs(slopes) @ power_mw
            )
            used, which = np.unique(step % len(slopes) * len(rows) + row, return_inverse=True)
            slopes, firm = slopes.reshape(-1, len(nodes))[used], room[at] - margin[at]
            parts.append((grid.steps[step], room[at], firm, z[at], directions + which, slopes))
            directions += len(used)
    step, room, firm, z, direction, slopes = map(np.concatenate, zip(*parts, strict=True))
    count = np.bincount(step, minlength=cleared.case.days * cleared.case.steps)
    reach = (np.abs(slopes) @ power_mw).clip(1e-100)[direction]
    return NearLimits(extent, count, room, firm, z.T[1:].copy(), reach, direction, slopes)


class Envelope(NamedTuple):
    """The shares of the rated power that may be used, each from 0 to 1."""

    charge: Array
    discharge: Array


@dataclass(frozen=True)
class Rooms:
    """What is left of the near limits in some samples. Entries are in the order of the samples."""

    near: NearLimits
    samples: int
    sample: Array
    """[entry]"""
    index: Array
    """[entry] In `near`."""
    room: Array
    """[entry] In the limit's own unit."""

    def envelope(self, sites: Array) -> Envelope:
        """Each [sample, site]."""
        share = np.maximum(self.room, 0) / self.near.reach[self.index]
        least = self._least(share, sites, 1.0)
        return Envelope(least[2], least[0])

    def safe_range(self, site: int) -> tuple[Array, Array]:
        """[sample] The lowest and the highest power in MW at one site that breaks no limit.

        The range is empty where a limit is broken that the site does not move.
        """
        size = np.abs(self.near.slopes[:, site]).clip(1e-100)[self.near.direction[self.index]]
        least = self._least((self.room + ROUNDING) / size, np.array([site]), np.inf)[..., 0]
        return -least[0], np.where(least[1] < 0, -np.inf, least[2])

    def broken(self, samples: slice, sites: Array, power_mw: Array) -> Array:
        """[sample] Whether power_mw [sample, site] breaks any limit in these samples."""
        entries = slice(*np.searchsorted(self.sample, [samples.start, samples.stop]))
        sample = self.sample[entries] - samples.start
        slopes = self.near.slopes[self.near.direction[self.index[entries]]][:, sites]
        over = np.einsum("ns,ns->n", slopes, power_mw[sample]) > self.room[entries] + ROUNDING
        return np.bincount(sample[over], minlength=len(power_mw)) > 0

    def _least(self, values: Array, sites: Array, start: float) -> Array:
        """[sign + 1, sample, site] The least of the values [entry], by the sign of their slope."""
        least = np.full((3, self.samples, len(sites)), start)
        place = (self.near.signs[:, sites] + np.intp(1)) * least[0].size + np.arange(len(sites))
        size = max(1, _NUMBERS_AT_ONCE // len(sites))
        for part in (slice(first, first + size) for first in range(0, len(values), size)):
            at = place.take(self.near.direction[self.index[part]], axis=0)
            at += self.sample[part, None] * len(sites)
            np.minimum.at(least.reshape(-1), at.ravel(), values[part].repeat(len(sites)))
        return least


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
    def firm(self) -> Envelope:
        """Each [day, step, site]."""
        near, case = self._near, self.market.case
        # What clearing leaves of a binding limit's room is rounding.
        room = np.where(near.firm_room > ROUNDING, near.firm_room, 0)
        rooms = Rooms(near, len(near.count), *near.entries(np.arange(len(near.count))), room)
        shares = rooms.envelope(np.arange(len(self._nodes)))
        return Envelope(*(each.reshape(case.days, case.steps, -1) for each in shares))

    def rooms(self, steps: Array, germ: Array) -> Rooms:
        """The live rooms at steps [...], counted through all days, and raw germs [..., variable].

        The two broadcast, and their leading axes are flattened into samples.
        """
        near, shape = self._near, np.broadcast_shapes(steps.shape, germ.shape[:-1])
        basis = self._basis(germ)
        extent = np.array([[each.min() for each in basis], [each.max() for each in basis]])
        if (extent[0] < near.extent[0]).any() or (extent[1] > near.extent[1]).any():
            near = self._find(np.unique(steps), extent)
        sample, index = near.entries(np.broadcast_to(steps, shape).ravel())
        room = near.mean_room[index]
        for coefficient, psi in zip(near.coefficients, basis, strict=True):
            room -= coefficient[index] * np.broadcast_to(psi, shape).ravel()[sample]
        return Rooms(near, int(np.prod(shape)), sample, index, room)

    def in_force(self, steps: Array, rooms: Rooms, sites: Array) -> Envelope:
        """Each [..., site], from the `rooms` at these steps [...]."""
        firm = (each.reshape(-1, len(self._nodes)) for each in self.firm)
        at = steps.reshape(-1, 1) * len(self._nodes) + sites
        wider = map(np.maximum, rooms.envelope(sites), (each.take(at) for each in firm))
        return Envelope(*(each.reshape(*steps.shape, -1) for each in wider))

    def out_of_reach(self, steps: Array) -> float:
        """The share of these steps at which rated power can take a limit's mean past its bound."""
        near = self._find(steps, np.zeros((2, len(self._terms))))
        sample, index = near.entries(steps)
        moved = near.signs.any(axis=1)[near.direction[index]]
        return len(np.unique(sample[moved & (near.mean_room < near.reach)[index]])) / len(steps)

    @cached_property
    def _terms(self) -> Array:
        """The k ≥ 1 that any quantity has."""
        return np.setdiff1d(self.market.case.demand.weights.used_terms, [0])

    @cached_property
    def _near(self) -> NearLimits:
        case, extent = self.market.case, np.zeros((2, len(self._terms)))
        if self._usual is not None:
            basis = np.array(self._basis(np.linspace(*self._usual, 1001)))
            extent = 1.01 * np.array([basis.min(axis=1), basis.max(axis=1)])
        return self._find(np.arange(case.days * case.steps), extent)

    def _basis(self, germ: Array) -> list[Array]:
        return list(self.market.case.germ.evaluate(germ, self._terms.tolist()))

    def _find(self, steps: Array, extent: Array) -> NearLimits:
        return find_near_limits(
            self.market._grid, steps, self._nodes, self._power_mw, self._terms, extent
        )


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
    charge, discharge = (each[..., envelopes.sites(buses)] * rated for each in envelopes.firm)
    return np.stack([0 - discharge, charge], axis=-1)
