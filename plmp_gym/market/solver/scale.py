"""The power and the price that count as 1 in the solver, and the costs in those terms.

A case's cost a·P², with P in per unit, is ½ h·x² in the scaled power x, with the *curvature*

    h = 2 a · power_mw / (base_mva · price).
"""

from dataclasses import dataclass
from statistics import median

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.model import Case, Varying
from plmp_gym.market.solution import TIE_BREAK
from plmp_gym.market.units import Units

TIE_CURVATURE = 1e-7
"""The curvature given to costless unknowns. It moves prices by about this share."""
_TIE_CURVATURE_WITH_LOSSES = 1e-4
"""The same for the deviation of Q under AC. With less, Q would spend its whole range on hedging
the import, through a loss factor of next to nothing."""


@dataclass(frozen=True)
class Scale:
    """It depends on the case alone, so all steps break ties alike."""

    power_mw: float
    price: float
    """Per MWh."""
    typical_range: float
    """Of a unit's P or Q, scaled."""
    import_curvature: FloatArray
    """[2] Of the import's cost, in its mean and in its deviation."""
    curvature: FloatArray
    """[2, steered source] The same for the units. It is 0 for every Q."""
    tie_weights: FloatArray
    """[steered source] Each one's weight in the tie-break."""

    @classmethod
    def of(cls, units: Units, power_mw: float | None = None) -> "Scale":
        """`power_mw` is by default the peak demand, or the largest unit, within reason."""
        case = units.case
        peak_mw, ranges_mw = _sizes(case)
        if power_mw is None:
            largest_unit_mw = min(max(ranges_mw, default=0), case.base_mva)
            power_mw = max(peak_mw, largest_unit_mw) or case.base_mva
        typical_range = min(median(ranges_mw) / power_mw, 1) if ranges_mw else 1

        active, reactive = units.sources
        per_cost = 2 * power_mw / case.base_mva
        of_import = per_cost * np.array([case.slack.quadratic, case.slack.variance])
        of_units = np.zeros((2, units.sources.size))
        of_units[0, active] = units.quadratic * per_cost
        of_units[1, active] = units.variance * per_cost

        prices: list[Varying] = [case.slack.linear, *(each.linear for each in units.all)]
        if case.slack.real_time is not None:
            prices.append(case.slack.real_time.std)
        price = float(max(*map(_typical, prices), *of_import) or of_units.max(initial=0) or 1)

        tie_weights = np.empty(units.sources.size)
        tie_weights[active] = TIE_BREAK[0]
        tie_weights[reactive] = TIE_BREAK[1]
        return cls(power_mw, price, typical_range, of_import / price, of_units / price, tie_weights)

    def with_ties(self, *, lossless: bool) -> FloatArray:
        """`curvature`, with the tie-break's wherever it is 0."""
        ties = np.outer([TIE_CURVATURE, TIE_CURVATURE], self.tie_weights)
        if not lossless:
            is_reactive = self.tie_weights == TIE_BREAK[1]
            ties[1, is_reactive] = _TIE_CURVATURE_WITH_LOSSES
        return np.where(self.curvature > 0, self.curvature, ties)


def _sizes(case: Case) -> tuple[float, list[float]]:
    """The most MW that all groups can demand, and how far each unit's P and Q reach, if at all."""
    weights = case.demand.weights
    series_peaks = np.maximum(weights.series.max(axis=(0, 1)), -weights.series.min(axis=(0, 1)))
    means = np.flatnonzero(weights.term == 0)
    peaks = np.zeros(weights.groups)
    peaks[weights.group[means]] = series_peaks[weights.column[means]] * abs(weights.factor[means])
    peak_mw = float(peaks @ np.abs(case.demand.p_mw).sum(axis=1))

    ranges = [ends for each in case.generators for ends in (each.p_mw, each.q_mvar)]
    sizes = [max(_largest(low), _largest(high)) for low, high in ranges]
    sizes += [each.p_mw * peaks[each.group] for each in case.curtailable]
    return peak_mw, [size for size in sizes if size > 0]


def _largest(value: Varying) -> float:
    return float(np.abs(value).max()) if isinstance(value, np.ndarray) else abs(value)


def _typical(value: Varying) -> float:
    return float(np.median(np.abs(value))) if isinstance(value, np.ndarray) else abs(value)
