"""Where to linearise next. The aim is a centre c at which clearing returns the means x = c.

Linearised, losses have no curvature, so units with flat costs would jump from bound to bound. Each
round therefore adds ½ weight · ρ_u · (x_u − c_u)² for every steered source u, where ρ is half the
diagonal of the losses' curvature H, and the weight is about the size of the price. That term
vanishes at the end. What H has off its diagonal is made up for between the rounds, in the move

    c ← c + α (H + ρ)⁻¹ ρ (x − c),

which is the alternating direction method of multipliers. Anderson's extrapolation shortens it.
"""

from dataclasses import dataclass, fields

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.units import Units

_REACTIVE_LOSSES = 0.05
"""Limits bend with reactive losses too, so this share of |impedance| is added to the resistance."""
_RELAXATION = 1.6
"""α"""
_MEMORY = 6
"""Rounds that the extrapolation looks back."""
_RIDGE = 1e-3
_LEAST_WEIGHT = 0.1
"""As a share of the typical price."""
_STIFFENING = 3.0
"""The weight grows by this factor when the means swing. Binding limits add curvature to H."""


class Losses:
    """The losses' curvature in the steered sources, per MW, and the move that follows from it."""

    def __init__(self, units: Units, price: float) -> None:
        """`price` is the case's typical one."""
        case, feeder = units.case, units.case.feeder
        ranges = [g.p_mw for g in case.generators] + [g.q_mvar for g in case.generators]
        free = [bool(np.any(low < high)) for low, high in ranges]
        free += [p.p_mw != 0 for p in case.curtailable] + [p.q_mvar != 0 for p in case.curtailable]
        impedance = np.hypot(feeder.resistance, feeder.reactance)
        resistance = feeder.resistance + _REACTIVE_LOSSES * impedance
        flows = np.stack([feeder.sum_behind(part) for part in units.pattern() * free])
        self.price = price
        self.curvature = 2 * (flows.mT @ (resistance[:, None] * flows)).sum(axis=0)
        """[source, source] H"""
        self.diagonal = np.diag(self.curvature) / 2
        """[source] ρ"""
        # A source whose own cost is much more curved than the losses goes straight to its mean.
        own = np.where(self.diagonal > 0, 0.0, 1.0)
        own[units.sources[0]] += 2 * units.quadratic / (case.base_mva * price)
        self.move = np.linalg.solve(
            self.curvature + np.diag(own + self.diagonal),
            np.diag(own + _RELAXATION * self.diagonal),
        ).T
        """[source, source] From x − c to the change of c."""


@dataclass
class Search:
    """The state of each step that has not settled."""

    centre: Array
    """[step, source] In MW and Mvar."""
    ends: Array
    """[step, 2, source] The lowest and highest mean."""
    price: Array
    """[step] The size of the upstream price, per MWh."""
    weight: Array
    """[step] Per MWh."""
    targets: Array
    """[step, round, source] Where the last rounds' plain moves led; NaN if forgotten."""
    residuals: Array
    """[step, round, source] Their √ρ · (x − c)."""
    extrapolated: Array
    """[step] Whether `centre` was."""

    @classmethod
    def start(cls, losses: Losses, means: Array, ends: Array, upstream: Array) -> "Search":
        price = np.maximum(np.abs(upstream), _LEAST_WEIGHT * losses.price)
        targets = np.full((len(means), 1, means.shape[1]), np.nan)
        residuals, extrapolated = np.zeros_like(targets), np.zeros(len(means), bool)
        return cls(means, ends, price, price.copy(), targets, residuals, extrapolated)

    def take(self, steps: Array) -> "Search":
        return Search(*(getattr(self, each.name)[steps] for each in fields(self)))

    def curvature(self, losses: Losses) -> Array:
        """[step, source] Of the added cost per hour."""
        return np.outer(self.weight, losses.diagonal)

    def error(self, losses: Losses, means: Array) -> Array:
        """[step] The share of the price by which these means may be off the AC optimum's."""
        away = means - self.centre
        pull = self.curvature(losses) * away / self.price[:, None]
        return np.abs(np.hstack([pull, away @ losses.curvature])).max(axis=1, initial=0)

    def advance(self, losses: Losses, means: Array) -> None:
        """Choose the next centre, from the means that the last one gave."""
        away, (low, high) = means - self.centre, self.ends.swapaxes(0, 1)
        target = self.centre + away @ losses.move
        residual, last = away * np.sqrt(losses.diagonal), self.residuals[:, -1]
        size, last_size = (np.linalg.norm(each, axis=1) for each in (residual, last))
        # A plain move never raises the residual, unless the weight is too low.
        swings = ~self.extrapolated & (size > 0.9 * last_size) & ((residual * last).sum(1) < 0)
        self.weight[swings] *= _STIFFENING
        target[swings] = (self.centre + (target - self.centre) / _STIFFENING)[swings]
        misled = self.extrapolated & (size > last_size)
        target[misled], residual[misled] = self.targets[misled, -1], last[misled]
        self.targets[swings | misled] = np.nan
        self.targets = np.hstack([self.targets[:, -_MEMORY:], target[:, None]])
        self.residuals = np.hstack([self.residuals[:, -_MEMORY:], residual[:, None]])
        leap, self.extrapolated = self._extrapolate(target - self.centre)
        self.centre = np.clip(target + leap, 2 * low - high, 2 * high - low)
        self.targets[swings, -1] = np.nan  # It belongs to the old weight.

    def retreat(self, steps: Array, centre: Array) -> None:
        """Go half the way back to an earlier centre [step, source], at these steps."""
        self.centre[steps] = (self.centre[steps] + centre[steps]) / 2
        self.targets[steps], self.extrapolated[steps] = np.nan, False

    def _extrapolate(self, move: Array) -> tuple[Array, Array]:
        """What to add to the last target [step, source], and whether it is anything [step]."""
        targets = self.targets[:, -1:] - self.targets[:, :-1]
        known = np.isfinite(targets).all(axis=2, keepdims=True)
        last = self.residuals[:, -1:]
        changes = (last - self.residuals[:, :-1]) * known
        ridge = _RIDGE * ((changes**2).sum(axis=2) + (last**2).sum(axis=2)) + 1e-300
        normal = changes @ changes.mT + ridge[..., None] * np.eye(ridge.shape[1])
        shares = np.linalg.solve(normal, changes @ last.mT)
        leap = -(shares.mT @ np.where(known, targets, 0))[:, 0]
        # At a negative price losses pay. Going back would then lead to the worst point.
        onward = known.any(axis=(1, 2)) & (((move + leap) * move).sum(axis=1) > 0)
        return leap * onward[:, None], onward
