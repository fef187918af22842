"""AC power flow on a radial feeder, for many samples at once.

The method is the backward/forward sweep of Shirmohammadi et al. (1988). With the complex voltage V,
the constant-power demand S, the shunt admittance Y and the branch impedance Z, it repeats

    backward:  I_j = Σ over j and all nodes behind it of  conj(S / V) + Y·V
    forward:   V_j = V_parent − Z_j·I_j

until no voltage moves. All is referred to the slack's side of every transformer, which leaves no
turns ratios. A phase shift turns all that lies behind it alike, so on a tree it changes no
magnitude and no flow.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.case.feeder import Feeder

ComplexArray = NDArray[np.complex128]

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 200
CHUNK_VALUES = 60_000
"""Nodes × samples in one chunk, so that a sweep's arrays stay in the processor's cache."""
MIN_CHUNK_SAMPLES = 256
"""With fewer, numpy spends more on each node than the cache saves."""
_NODE_BY_NODE = 64
"""From so many samples on, a loop over the nodes is quicker than the feeder's running sums."""


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The solution for each sample, NaN where the grid cannot carry it."""

    voltage_pu: FloatArray
    """[node, sample] The magnitude."""
    p_mw: FloatArray
    """[node, sample] Into the node's branch at its upstream end; at a root, the import."""
    q_mvar: FloatArray
    """[node, sample] Likewise. A branch's shunt at that end counts as the upstream node's."""
    converged: BoolArray
    """[sample]"""
    phasor: ComplexArray
    """[node, sample] The complex voltage, referred to the slack's side of every transformer."""

    def state(self) -> FloatArray:
        """[3, node, sample] The squared voltage and the two flows."""
        return np.stack([self.voltage_pu**2, self.p_mw, self.q_mvar])


def power_flow(
    feeder: Feeder, p_mw: FloatArray, q_mvar: FloatArray, guess: ComplexArray | None = None
) -> PowerFlow:
    """Solve for the net demand [node, sample]. `guess` is the `phasor` of a similar flow."""
    nodes, samples = p_mw.shape
    phasor = np.empty((nodes, samples), complex)
    phasor[:] = feeder.slack_voltage_pu[:, None] if guess is None else guess
    flow = np.empty((nodes, samples), complex)
    converged = np.empty(samples, bool)
    width = max(CHUNK_VALUES // nodes, MIN_CHUNK_SAMPLES)
    # A sample beyond the grid's capacity may overflow, which touches no other sample.
    with np.errstate(all="ignore"):
        for first in range(0, samples, width):
            chunk = np.s_[..., first : first + width]
            conjugate = p_mw[chunk] - 1j * q_mvar[chunk]
            phasor[chunk], flow[chunk], converged[chunk] = _sweep(feeder, conjugate, phasor[chunk])
    phasor[:, ~converged] = complex(np.nan, np.nan)
    flow[:, ~converged] = complex(np.nan, np.nan)
    voltage_pu = np.sqrt(_squared_magnitude(phasor) * feeder.gain[:, None])
    return PowerFlow(voltage_pu, flow.real, flow.imag, converged, phasor)


def branches(feeder: Feeder) -> list[tuple[int, int]]:
    """Each node but the roots, with its parent. Parents come first."""
    return [(node, parent) for node, parent in enumerate(feeder.parent.tolist()) if parent >= 0]


def _sweep(
    feeder: Feeder, conjugate_demand: ComplexArray, voltage: ComplexArray
) -> tuple[ComplexArray, ComplexArray, BoolArray]:
    """From a first voltage: the last one, the complex flows, and which samples converged."""
    gain = feeder.gain[:, None]
    impedance = (feeder.resistance + 1j * feeder.reactance)[:, None] / gain
    shunt = feeder.shunt[:, None] * gain
    is_root = feeder.parent < 0
    for _ in range(MAX_SWEEPS):
        admittance = conjugate_demand * (1 / _squared_magnitude(voltage))
        admittance += shunt
        current = _sum_behind(feeder, np.multiply(admittance, voltage, out=admittance))
        rise = -impedance * current
        rise[is_root] = feeder.slack_voltage_pu[is_root, None]
        previous = voltage
        voltage = _sum_along_path(feeder, rise)
        squared_change = _squared_magnitude(voltage - previous).max(axis=0)
        if not (squared_change > TOLERANCE_PU**2).any():
            break
    upstream_voltage = voltage + impedance * current
    return voltage, upstream_voltage * np.conj(current), squared_change <= TOLERANCE_PU**2


def _squared_magnitude(values: ComplexArray) -> FloatArray:
    return values.real**2 + values.imag**2


def _sum_behind(feeder: Feeder, values: ComplexArray) -> ComplexArray:
    """`Feeder.sum_behind`, which may overwrite `values` [node, sample]."""
    if values.shape[1] < _NODE_BY_NODE:
        return feeder.sum_behind(values)
    rows = list(values)
    for node, parent in reversed(branches(feeder)):
        rows[parent] += rows[node]
    return values


def _sum_along_path(feeder: Feeder, values: ComplexArray) -> ComplexArray:
    """`Feeder.sum_along_path`, likewise."""
    if values.shape[1] < _NODE_BY_NODE:
        return feeder.sum_along_path(values)
    rows = list(values)
    for node, parent in branches(feeder):
        rows[node] += rows[parent]
    return values
