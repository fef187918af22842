"""AC power flow on a radial feeder, for many samples at once."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.feeder import Feeder

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 200
CHUNK_VALUES = 8192
"""Nodes × samples in one chunk, so that a sweep's arrays stay in the processor's cache."""
MIN_CHUNK_SAMPLES = 24
"""With fewer, numpy spends more on each row than the cache saves."""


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

    def state(self) -> Array:
        """[3, node, sample] The squared voltage and the two flows."""
        return np.stack([self.voltage_pu**2, self.p_mw, self.q_mvar])


def power_flow(feeder: Feeder, p_mw: Array, q_mvar: Array) -> PowerFlow:
    """Solve for net demand `[node, sample]` of constant power, by backward/forward sweeps."""
    nodes, samples = p_mw.shape
    voltage_pu, flow = np.empty((nodes, samples)), np.empty((nodes, samples), complex)
    converged = np.empty(samples, bool)
    width = max(CHUNK_VALUES // nodes, MIN_CHUNK_SAMPLES)
    # A sample beyond the grid's capacity may overflow, which touches no other sample.
    with np.errstate(all="ignore"):
        for first in range(0, samples, width):
            chunk = np.s_[..., first : first + width]
            demand = p_mw[chunk] + 1j * q_mvar[chunk]
            voltage_pu[chunk], flow[chunk], converged[chunk] = _solve(feeder, demand)
    voltage_pu[:, ~converged] = np.nan
    flow[:, ~converged] = complex(np.nan, np.nan)
    return PowerFlow(voltage_pu, flow.real, flow.imag, converged)


def _solve(feeder: Feeder, demand: Array) -> tuple[Array, Array, Array]:
    """Voltage magnitudes, complex flows, and which samples converged."""
    # Referred to the slack's side of every transformer, the grid has no ratios left. Phase
    # shifts turn all that lies behind them alike, so on a tree they change no magnitude or flow.
    gain = feeder.gain[:, None]
    impedance = (feeder.resistance + 1j * feeder.reactance)[:, None] / gain
    shunt = feeder.shunt[:, None] * gain
    slack = feeder.slack_voltage_pu[:, None]

    voltage = np.broadcast_to(slack, demand.shape)
    for _ in range(MAX_SWEEPS):
        current = feeder.sum_behind(np.conj(demand / voltage) + shunt * voltage)
        drop = impedance * current
        previous, voltage = voltage, slack - feeder.sum_along_path(drop)
        change = np.abs(voltage - previous).max(axis=0)
        if not (change > TOLERANCE_PU).any():
            break
    flow = (voltage + drop) * np.conj(current)
    return np.abs(voltage) * np.sqrt(gain), flow, change <= TOLERANCE_PU
