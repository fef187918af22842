"""The power and the price that count as 1, and the costs in those terms."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case, Varying
from plmp_gym.market.solution import TIE_BREAK
from plmp_gym.market.units import Units

TIE_CURVATURE = 1e-7
"""The curvature given to costless unknowns. It moves prices by about this share."""
_TIE_WITH_LOSSES = 1e-4
"""The same for the deviation of Q under AC. With less, Q would spend its whole range on hedging
the import, through a loss factor of next to nothing."""


@dataclass(frozen=True)
class Scale:
    """It depends on the case alone, so all steps break ties alike."""

    power: float
    """In MW."""
    price: float
    """Per MWh."""
    size: float
    """A typical unit's range of P or Q, scaled."""
    slack: Array
    """[2] The curvature of the import's cost, in its mean and in its deviation."""
    curvature: Array
    """[2, steered source] The same for the units. It is 0 for every Q."""
    ties: Array
    """[steered source] The weights of the tie-break."""

    @classmethod
    def of(cls, units: Units, power: float | None = None) -> "Scale":
        """`power` is by default the peak demand, or the largest unit if that is within reason."""
        case = units.case
        peak, sizes = _sizes(case)
        power = power or max(peak, min(max(sizes, default=0), case.base_mva)) or case.base_mva
        slack = 2 * power / case.base_mva * np.array([case.slack.quadratic, case.slack.variance])
        curvature = np.zeros((2, units.sources.size))
        curvature[:, units.sources[0]] = [units.quadratic, units.variance]
        curvature *= 2 * power / case.base_mva
        linear: list[Varying] = [case.slack.linear, *(each.linear for each in units.all)]
        if case.slack.real_time is not None:
            linear.append(case.slack.real_time.std)
        price = float(max(*map(_typical, linear), *slack) or curvature.max(initial=0) or 1)
        ties = np.empty(units.sources.size)
        ties[units.sources[0]], ties[units.sources[1]] = TIE_BREAK
        size = min(median(sizes) / power, 1) if sizes else 1
        return cls(power, price, size, slack / price, curvature / price, ties)

    def with_ties(self, lossless: bool) -> Array:
        """`curvature`, with the tie-break's wherever it is 0."""
        ties = np.outer([TIE_CURVATURE, TIE_CURVATURE], self.ties)
        if not lossless:
            ties[1, self.ties == TIE_BREAK[1]] = _TIE_WITH_LOSSES
        return np.where(self.curvature > 0, self.curvature, ties)


def _sizes(case: Case) -> tuple[float, list[float]]:
    """The most that all groups can demand, and how far each unit's P and Q reach, if at all."""
    weights = case.demand.weights
    means = np.flatnonzero(weights.term == 0)
    series = np.maximum(weights.series.max(axis=(0, 1)), -weights.series.min(axis=(0, 1)))
    peaks = np.zeros(weights.groups)
    peaks[weights.group[means]] = series[weights.column[means]] * np.abs(weights.factor[means])
    ends = [end for each in case.generators for end in (each.p_mw, each.q_mvar)]
    sizes = [max(_largest(low), _largest(high)) for low, high in ends]
    sizes += [each.p_mw * peaks[each.group] for each in case.curtailable]
    return float(peaks @ np.abs(case.demand.p_mw).sum(axis=1)), [size for size in sizes if size > 0]


def _largest(value: Varying) -> float:
    return float(np.abs(value).max()) if isinstance(value, np.ndarray) else abs(value)


def _typical(value: Varying) -> float:
    return float(np.median(np.abs(value))) if isinstance(value, np.ndarray) else abs(value)
