"""AC power flow on a radial feeder, for many samples at once."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.feeder import Feeder

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 200
CHUNK_VALUES = 60_000
"""Nodes × samples in one chunk, so that a sweep's arrays stay near the processor."""
MIN_CHUNK_SAMPLES = 256
"""With fewer, numpy spends more on each node than the cache saves."""
_NODE_BY_NODE = 64
"""From so many samples on, a loop over the nodes is quicker than the feeder's running sums."""


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The solution for each sample, NaN where the grid cannot carry it."""

    voltage_pu: Array
    """[node, sample] The magnitude."""
    p_mw: Array
    """[node, sample] Into the node's branch at its upstream end; at a root, the import."""
    q_mvar: Array
    """[node, sample] Likewise. A branch's shunt at that end counts as the upstream node's."""
    converged: Array
    """[sample]"""
    phasor: Array
    """[node, sample] The complex voltage, referred to the slack's side of every transformer."""

    def state(self) -> Array:
        """[3, node, sample] The squared voltage and the two flows."""
        return np.stack([self.voltage_pu**2, self.p_mw, self.q_mvar])


def power_flow(feeder: Feeder, p_mw: Array, q_mvar: Array, guess: Array | None = None) -> PowerFlow:
    """Solve for net demand `[node, sample]` of constant power, by backward/forward sweeps.

    `guess` is the `phasor` of a similar flow.
    """
    nodes, samples = p_mw.shape
    phasor, flow = np.empty((2, nodes, samples), complex)
    phasor[:] = feeder.slack_voltage_pu[:, None] if guess is None else guess
    converged = np.empty(samples, bool)
    width = max(CHUNK_VALUES // nodes, MIN_CHUNK_SAMPLES)
    # A sample beyond the grid's capacity may overflow, which touches no other sample.
    with np.errstate(all="ignore"):
        for first in range(0, samples, width):
            chunk = np.s_[..., first : first + width]
            demand = p_mw[chunk] - 1j * q_mvar[chunk]
            phasor[chunk], flow[chunk], converged[chunk] = _solve(feeder, demand, phasor[chunk])
    phasor[:, ~converged] = flow[:, ~converged] = complex(np.nan, np.nan)
    voltage_pu = np.sqrt(_square(phasor) * feeder.gain[:, None])
    return PowerFlow(voltage_pu, flow.real, flow.imag, converged, phasor)


def _solve(feeder: Feeder, demand: Array, voltage: Array) -> tuple[Array, Array, Array]:
    """From the demand's conjugate: complex voltages and flows, and which samples converged."""
    # Referred to the slack's side of every transformer, the grid has no ratios left. Phase
    # shifts turn all that lies behind them alike, so on a tree they change no magnitude or flow.
    gain = feeder.gain[:, None]
    impedance = (feeder.resistance + 1j * feeder.reactance)[:, None] / gain
    shunt, roots = feeder.shunt[:, None] * gain, feeder.parent < 0
    for _ in range(MAX_SWEEPS):
        current = demand * (1 / _square(voltage))
        current += shunt
        current *= voltage
        current = _sum_behind(feeder, current)
        rise = -impedance * current
        rise[roots] = feeder.slack_voltage_pu[roots, None]
        previous, voltage = voltage, _sum_along_path(feeder, rise)
        change = _square(voltage - previous).max(axis=0)
        if not (change > TOLERANCE_PU**2).any():
            break
    flow = (voltage + impedance * current) * np.conj(current)
    return voltage, flow, change <= TOLERANCE_PU**2


def _square(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2)


def _sum_behind(feeder: Feeder, values: Array) -> Array:
    """`Feeder.sum_behind`, which may overwrite `values` [node, sample]."""
    if values.shape[1] < _NODE_BY_NODE:
        return feeder.sum_behind(values)
    rows = list(values)
    for node, parent in reversed(branches(feeder)):
        rows[parent] += rows[node]
    return values


def _sum_along_path(feeder: Feeder, values: Array) -> Array:
    """`Feeder.sum_along_path`, likewise."""
    if values.shape[1] < _NODE_BY_NODE:
        return feeder.sum_along_path(values)
    rows = list(values)
    for node, parent in branches(feeder):
        rows[node] += rows[parent]
    return values


def branches(feeder: Feeder) -> list[tuple[int, int]]:
    """Each node but the roots, with its parent. Parents come first."""
    return [(node, parent) for node, parent in enumerate(feeder.parent.tolist()) if parent >= 0]
