"""What `validate` counts: a run's violations, and the published price against redispatch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.operation import Snapshot
from plmp_gym.market.redispatch import Redispatch

if TYPE_CHECKING:
    import pandas as pd

LINEAR, AC = range(2)
"""The model of the grid in which a violation is counted."""
_NO_PRICE = 1e-3
"""A delta price below this, per MWh, has no sign."""


class Tally:
    """The sums of one run, which is added batch by batch."""

    def __init__(self, limits: Limits, watched_node: int, watched_step: int) -> None:
        self._limits = limits
        self._watched_node = watched_node
        self._watched_step = watched_step
        self.violations: IntArray = np.zeros((2, len(limits.bound), limits.case.steps), int)
        """[model, row, step] The samples that break each limit."""
        self.broken_steps: IntArray = np.zeros(2, int)
        """[model] The steps of samples with any limit of the grid broken."""
        self.excess = 0.0
        """The sum, over those under AC, of the worst excess as a share of its limit's size."""
        self.voltage_error_pu = 0.0
        """The largest gap between the two models."""
        self.unsolved_steps = 0
        """The steps of samples with no AC power flow."""
        self.profit = 0.0
        self.watched_voltage_pu: list[FloatArray] = []
        """[sample] Under AC, for each batch."""

    def add(self, snapshots: Iterable[Snapshot]) -> None:
        """Count a batch's day."""
        for step, snapshot in enumerate(snapshots):
            linear_state = snapshot.linear()
            ac_state = snapshot.ac()
            violated = np.stack([snapshot.violated(linear_state), snapshot.violated(ac_state)])
            on_grid = violated[:, : self._limits.grid_rows]
            self.violations[..., step] += np.count_nonzero(violated, axis=2)
            self.broken_steps += on_grid.any(axis=1).sum(axis=1)
            self.excess += self._worst_excess(ac_state, on_grid[AC]).sum()

            ac_pu = snapshot.voltage_pu(ac_state)
            is_solved = np.isfinite(ac_pu[0])
            error_pu = np.abs(snapshot.voltage_pu(linear_state) - ac_pu)
            self.voltage_error_pu = float(
                error_pu.max(initial=self.voltage_error_pu, where=is_solved)
            )
            self.unsolved_steps += int(np.count_nonzero(~is_solved))
            if step == self._watched_step:
                self.watched_voltage_pu.append(ac_pu[self._watched_node].copy())

    def _worst_excess(self, state: FloatArray, violated: BoolArray) -> FloatArray:
        """[sample] As a share of the limit's size, or 0. `violated` is [grid row, sample]."""
        limits = self._limits
        rows = np.flatnonzero(violated.any(axis=1))
        node, weights = limits.on_state(rows)
        excess = np.einsum("rq,qrn->rn", weights, state[:, node]) - limits.bound[rows, None]
        return (excess / limits.size(rows)[:, None]).max(axis=0, initial=0, where=violated[rows])


def against_redispatch(
    market: Market, day: int, germ: FloatArray, buses: Sequence[int], binds: BoolArray
) -> pd.DataFrame:
    """At raw germs [sample, step, variable]. `binds` [step] is true where a grid limit does."""
    import pandas as pd

    case = market.case
    buses = sorted({int(bus) for bus in buses})
    coefficients = market.coefficients("active_price", day, buses)
    redispatch = Redispatch(market, buses)
    no_storage_mw = np.zeros((len(germ), len(buses)))
    published = np.empty((len(buses), case.steps, len(germ)))
    redispatched = np.empty_like(published)
    for step in range(case.steps):
        basis = case.germ.basis(germ[:, step])
        published[:, step] = coefficients[step, :, 1:] @ basis[:, 1:].T
        steps = np.full(len(germ), day * case.steps + step)
        redispatched[:, step] = redispatch.solve(steps, germ[:, step], no_storage_mw).delta_price.T

    sets = {"all": np.ones_like(binds)}
    if binds.any():
        sets |= {"binding": binds, "free": ~binds}
    rows = [
        {"bus": bus, "steps": name}
        | _agreement(published[site, chosen], redispatched[site, chosen])
        for site, bus in enumerate(buses)
        for name, chosen in sets.items()
        if chosen.any()
    ]
    return pd.DataFrame(rows).set_index(["bus", "steps"])


def _agreement(published: FloatArray, redispatched: FloatArray) -> dict[str, float]:
    """Of two delta prices [step, sample]."""
    pair = np.stack([published.ravel(), redispatched.ravel()])
    both_vary = pair.std(axis=1).min() > _NO_PRICE
    signs = np.sign(pair) * (np.abs(pair) > _NO_PRICE)
    return {
        "count": len(published),
        "correlation": np.corrcoef(pair)[0, 1] if both_vary else np.nan,
        "bias": float((redispatched - published).mean()),
        "sign_differs": float(np.mean(signs[0] * signs[1] < 0)),
    }
