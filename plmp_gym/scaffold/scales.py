"""The voltage limits that a grid can keep, and how much of its power it carries within them."""

import bisect
import math
from collections.abc import Callable

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.model import Case
from plmp_gym.market.network.cleared import steps_at_once
from plmp_gym.market.network.limits import ROUNDING, Limits
from plmp_gym.market.network.lindistflow import LinDistFlow
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.market.units import source_demand
from plmp_gym.progress import progress

USUAL_VOLTAGE_PU = (0.95, 1.05)
CLEARANCE_PU = 0.02
"""What a widened limit leaves beside the voltage at no load."""

SCALES = [1, *(round(n / 10**digits, digits) for digits in range(2, 7) for n in range(95, 5, -5))]
"""Round numbers, descending: 1, 0.95 … 0.1, 0.095 … 0.00001."""
_MOST_TRIALS = 1 + len(SCALES).bit_length()

# The time in which limits may be widened is the less of these two.
MOST_SHARE_OF_TIME = 0.05
MOST_HOURS = 200
MOST_EXCESS = 3
"""In a limit's own size. Beyond that, the AC power flow may have no solution."""


def voltage_limits(feeder: Feeder) -> tuple[float, float]:
    """The usual ones, widened where set point and taps use them up, or shunts break them."""
    is_fed = feeder.parent >= 0
    without_shunts = np.sqrt(feeder.gain) * feeder.slack_voltage_pu
    low, high = _widened(USUAL_VOLTAGE_PU, without_shunts[is_fed])
    idle = _idle_voltage(feeder)[is_fed]
    return _widened((low, high), idle[(idle < low) | (idle > high)])


def _widened(limits: tuple[float, float], voltage_pu: FloatArray) -> tuple[float, float]:
    """The limits, moved out to whole percents that stay clear of these voltages."""
    percent = np.round(100 * np.append(voltage_pu, 1), 6)
    clearance = 100 * CLEARANCE_PU
    low = math.floor(percent.min() - clearance) / 100
    high = math.ceil(percent.max() + clearance) / 100
    return min(low, limits[0]), max(high, limits[1])


def _idle_voltage(feeder: Feeder) -> FloatArray:
    """[node] Under the AC power flow with no load, or 1 where that gives nothing plausible."""
    nothing = np.zeros((len(feeder), 1))
    voltage_pu = power_flow(feeder, nothing, nothing).voltage_pu[:, 0]
    return np.where(np.abs(voltage_pu - 1) < 0.5, voltage_pu, 1)


def fitting_scales(case: Case) -> tuple[float, float]:
    """As much load as the grid carries alone, then as much of the plants as it carries beside that.

    The case must have no generator, so that nothing is left to dispatch.
    """
    is_load = np.char.startswith(case.demand.names, "load")
    is_plant = np.char.startswith(case.demand.names, "pv")
    is_constant = ~(is_load | is_plant)
    is_constant_load = is_constant * (case.demand.p_mw[is_constant].sum() > 0)
    with progress("Finding what the grid carries", 2 * _MOST_TRIALS) as advance:
        loads = _largest_scale(case, is_load, is_constant_load, advance)
        plants = _largest_scale(case, is_plant, loads * is_load + is_constant, advance)
    return loads, plants


def _largest_scale(
    case: Case, scaled: BoolArray, others: Array, advance: Callable[[int], None]
) -> float:
    """Of some groups, beside factors on the others. What those break alone does not count."""
    before = _worst_excess(case, others)
    most_steps = min(MOST_SHARE_OF_TIME * len(before), MOST_HOURS * 60 / case.step_minutes)
    most_excess = max(MOST_EXCESS, before.max() + 1)

    def fits(scale: float) -> bool:
        excess = _worst_excess(case, scale * scaled + others)
        advance(1)
        is_new = (excess > ROUNDING) & (before <= ROUNDING)
        return bool(is_new.sum() <= most_steps and excess.max() <= most_excess)

    if fits(1):
        return 1
    return SCALES[bisect.bisect_left(SCALES, True, lo=1, hi=len(SCALES) - 1, key=fits)]


def _worst_excess(case: Case, factors: FloatArray) -> FloatArray:
    """[step] In the linear model, with a factor on each group, as a share of the limit's size."""
    limits = Limits(case)
    steps = np.arange(case.days * case.steps)
    # The case will be cleared under AC, where shunts count. They join the constant group, the last.
    demand = source_demand(case) * factors
    shunts = case.feeder.shunt.conj() * _idle_voltage(case.feeder) ** 2
    demand[..., -1] += shunts.real, shunts.imag
    grid = LinDistFlow(limits, demand, steps)
    width = steps_at_once(case, grid.pattern, len(case.germ.terms))
    worst = []
    for chunk in np.split(steps, range(width, len(steps), width)):
        rows, over = grid.take(chunk).excess(case.demand.weights.dense(chunk))
        worst.append((over / limits.size(rows)).max(axis=1, initial=0))
    return np.concatenate(worst)
