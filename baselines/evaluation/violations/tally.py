"""Counting the violations of one run, batch by batch."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.limits import Limits
from plmp_gym.market.operation import Snapshot


@dataclass
class Tally:
    watched_node: int
    watched_step: int
    counts: Any = 0
    """[(linear, AC), row, step]"""
    broken: Array = field(default_factory=lambda: np.zeros(2, int))
    """[(linear, AC)] The steps of samples with any limit of the grid broken."""
    excess: float = 0.0
    """The sum, over those under AC, of the worst excess as a share of its limit's size."""
    error_pu: float = 0.0
    unsolved: int = 0
    profit: float = 0.0
    watched: list[Array] = field(default_factory=list)

    def add(self, steps: Iterable[Snapshot]) -> None:
        counts = []
        for step, snapshot in enumerate(steps):
            states = snapshot.linear(), snapshot.ac()
            violated = np.stack([snapshot.violated(state) for state in states])
            counts.append(np.count_nonzero(violated, axis=2))
            self.broken += violated[:, : snapshot.limits.grid_rows].any(axis=1).sum(axis=1)
            self.excess += _worst_excess(snapshot.limits, states[1], violated[1]).sum()
            linear, ac = map(snapshot.voltage_pu, states)
            solved = np.isfinite(ac[0])
            self.error_pu = float(np.abs(linear - ac).max(initial=self.error_pu, where=solved))
            self.unsolved += int((~solved).sum())
            if step == self.watched_step:
                self.watched.append(ac[self.watched_node].copy())
        self.counts = self.counts + np.stack(counts, axis=-1)


def _worst_excess(limits: Limits, state: Array, violated: Array) -> Array:
    """[sample] As a share of the limit's size, or 0."""
    rows = np.flatnonzero(violated[: limits.grid_rows].any(axis=1))
    node, weights = limits.on_state(rows)
    excess = np.einsum("rq,qrn->rn", weights, state[:, node]) - limits.bound[rows, None]
    return (excess / limits.size(rows)[:, None]).max(axis=0, initial=0, where=violated[rows])
