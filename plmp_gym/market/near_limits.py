"""The few grid limits that storage, or the germ, can bring to their bound at each step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.cleared_grid import ClearedGrid
from plmp_gym.market.grid_model import spread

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
    numbers: Array
    """[entry, 2 + term] The reach, bound − z_0, and z's coefficients. One look-up reads them all.

    The reach is how far all storages together can move z; it is tiny, and not 0, if they cannot.
    """
    firm_room: Array
    """[entry] bound − z_0 − γσ"""
    back_off: Array | None
    """[entry] How far the true bound lies beyond the one that the rooms count from."""
    direction: Array
    """[entry] Its row of `slopes`."""
    slopes: Array
    """[direction, site] The slope of z in the power, per MW."""

    @cached_property
    def harm(self) -> Array:
        """[site, direction] What harms the limit: 0 for nothing, 1 charging and 2 discharging."""
        return ((self.slopes > 0) + 2 * (self.slopes < 0)).T.copy()

    @cached_property
    def sizes(self) -> Array:
        """[site, direction] The slopes' sizes; tiny in place of 0."""
        return np.abs(self.slopes).clip(1e-100).T.copy()

    def entries(self, steps: Array) -> tuple[Array, Array]:
        """Those of the steps [sample]: each one's sample, and its index here."""
        count = self.count.take(steps)
        sample = np.arange(len(steps)).repeat(count)
        index = (self._stop.take(steps) - count.cumsum()).take(sample)
        index += np.arange(len(sample))
        return sample, index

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
            room, margin = limits.target[rows] - z[..., 0], limits.gamma[rows] * spread(z)
            worst = np.maximum(z[..., 1:], 0) @ extent[1] + np.minimum(z[..., 1:], 0) @ extent[0]
            at = step, row = np.nonzero(
                room - np.maximum(worst, margin) < np.abs(slopes) @ power_mw
            )
            used, which = np.unique(step % len(slopes) * len(rows) + row, return_inverse=True)
            slopes, firm = slopes.reshape(-1, len(nodes))[used], room[at] - margin[at]
            parts.append(
                (grid.steps[step], rows[row], room[at], firm, z[at], directions + which, slopes)
            )
            directions += len(used)
    step, row, room, firm, z, direction, slopes = map(np.concatenate, zip(*parts, strict=True))
    count = np.bincount(step, minlength=cleared.case.days * cleared.case.steps)
    reach = (np.abs(slopes) @ power_mw).clip(1e-100)[direction]
    numbers = np.column_stack([reach, room, z[:, 1:]])
    back_off = limits.bound[row] - limits.target[row] if cleared.case.back_off else None
    return NearLimits(extent, count, numbers, firm, back_off, direction, slopes)
