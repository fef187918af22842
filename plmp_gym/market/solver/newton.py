"""The main method: Newton's, on the `Dual`.

It begins with full steps, which end most problems within a few iterations. They may cycle where
many costs tie, so what they leave starts over, softened, and is hardened as it converges.
"""

from dataclasses import dataclass, fields

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import spread
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.dual import Dual, inner, largest, largest_of

FULL_STEPS = 12
SOFT_STEPS = 60
SOFTNESS = 5e-3
"""At first: the change of price over which a unit with a flat cost crosses a typical range."""
_ROW_SOFTNESS = 3.0
"""The rows' curvature during the full steps."""
_EXACT = (0.0, 1e-11)
"""No softness, but for the little that keeps the compliance of a slack row finite."""
_FLAT = 0.02
"""Where damping makes up this share of the curvature, a full step would overshoot."""
_HOPELESS = 1e5
"""Multipliers beyond this are left to the fallback."""
_WORTH_DROPPING = 1000
"""Finished steps stay in the batch while they have fewer unknowns."""


@dataclass(frozen=True)
class Outcome:
    """What became of each step. Where it is not solved, `point` is the start."""

    point: Point
    solved: Array
    infeasible: Array
    """[step] Whether that was proved."""

    @classmethod
    def unsolved(cls, start: Point) -> "Outcome":
        steps = len(start.y)
        return cls(start.take(np.arange(steps)), np.zeros(steps, bool), np.zeros(steps, bool))


def maximise(cones: Cones, start: Point, softness: float = SOFTNESS) -> Outcome:
    """Each step's optimum. A start that is near it calls for less `softness`."""
    steps, outcome = len(start.y), Outcome.unsolved(start)
    _run(_FullSteps.of(steps), Dual(cones, start), np.arange(steps), outcome, FULL_STEPS)
    if len(left := (~(outcome.solved | outcome.infeasible)).nonzero()[0]):
        cones, start = cones.take(left), start.take(left)
        _run(_SoftSteps.of(cones, start, softness), Dual(cones, start), left, outcome, SOFT_STEPS)
    return outcome


def verified(cones: Cones, point: Point, tolerance: float) -> Point | None:
    """A batch of one step's point, if it is optimal within the tolerance."""
    dual = Dual(cones, point)
    # A slack with a flat cost would answer the rounding in its multiplier with any import at all.
    dual.y[:, 0] = cones.values(point)[:, 0] * dual.families[0].curvature[:, :, point.x.shape[1]].T
    dual.reply(np.array([[cones.size, 1.0]]))
    return dual.point() if dual.is_optimal(tolerance)[0] else None


def _run(
    rule: "_FullSteps | _SoftSteps", dual: Dual, place: Array, outcome: Outcome, iterations: int
) -> None:
    """Iterate on the steps at these places of the outcome, and enter those that end."""
    going = np.ones(len(place), bool)
    unknowns = sum(family.centre[:, 0].size for family in dual.families)
    for number in range(1, iterations + 1):
        dual.reply(rule.softness)
        if len(done := (dual.is_optimal() & going).nonzero()[0]):
            outcome.point.put(place[done], dual.point().take(done))
            outcome.solved[place[done]], going[done] = True, False
        hopeless = going & ~(dual.height < _HOPELESS)
        if going.any() and ((number % 4 == 0 and number > 4) or hopeless.any()):
            outcome.infeasible[place[going & dual.is_infeasible()]] = True
            going &= ~(hopeless | outcome.infeasible[place])
        if not len(keep := going.nonzero()[0]):
            return
        ended = len(going) - len(keep)
        if hopeless.any() or (4 * ended > len(going) and ended * unknowns > _WORTH_DROPPING):
            rule = type(rule)(*(getattr(rule, each.name)[keep] for each in fields(rule)))
            dual, place, going = dual.take(keep), place[keep], going[keep]
        rule.step(dual, going)


@dataclass
class _FullSteps:
    """Each step aims at the true optimum, and the centres go where it leads.

    The softness then only decides which bound a unit is taken to be on.
    """

    softness: Array
    """[step, (columns, rows)]"""
    target: Array

    @classmethod
    def of(cls, steps: int) -> "_FullSteps":
        ones = np.ones((steps, 1))
        return cls(ones * (SOFTNESS, _ROW_SOFTNESS), ones * _EXACT)

    def step(self, dual: Dual, going: Array) -> None:
        change = dual.newton(self.target, [each.pull for each in dual.families], dual.height)
        prices, rise = [each.prices(change) for each in dual.families], inner(change, dual.gap)
        flat = inner(change, change) * dual.miss > _FLAT * rise * dual.height
        length = dual.length(change, prices, rise, flat & going, rough=True)[:, None]
        dual.y += length[..., None] * change
        for family, price in zip(dual.families, prices, strict=True):
            family.centre = family.value + length * family.move(price + family.pull)


_ROWS_SHARE = 0.3
"""The rows' softness, as a share of that which would carry the columns' over `span`."""
_NEAR = 0.03
"""A gap or a move below this share of a typical range is small."""
_HARDENING = (30, 1000)
"""The softness falls by the first factor, or by the second if the last fall needed no repair."""
_LAST_SOFTNESS = 1e-6
"""Times a typical range. In place of any less, the step aims at the true optimum."""


@dataclass
class _SoftSteps:
    """The proximal method of multipliers. All arrays begin with the step.

    A step *climbs* the softened function, with a line search. Near the top it *hardens*: the
    softness falls, the centres move to the replies, and y goes to where the new top should be.
    """

    softness: Array
    """[step, (columns, rows)]"""
    size: Array
    """A typical column's range."""
    span: Array
    """That, and how far the start breaks its rows."""
    settled: Array
    """Whether the last change was short."""
    hardened: Array
    """Whether the last step hardened."""

    @classmethod
    def of(cls, cones: Cones, start: Point, softness: float) -> "_SoftSteps":
        z, steps = cones.values(start)[:, 1:], len(start.y)
        span = cones.size + (z[..., 0] + cones.gamma[:, 1:] * spread(z)).max(axis=1, initial=0)
        no = np.zeros(steps, bool)
        rule = cls(np.zeros((steps, 2)), np.full(steps, cones.size), span, no, no)
        rule._soften(np.full(steps, softness), np.zeros(steps))
        return rule

    def step(self, dual: Dual, going: Array) -> None:
        hardens = self.settled & (dual.miss <= _NEAR * self.size)
        target = self._target(hardens, dual.bias)
        pulls = [each.pull * hardens[:, None] for each in dual.families] if hardens.any() else []
        felt = self.softness[:, 1] * self.span / _ROWS_SHARE
        radius = np.where(hardens, 1e4 * felt, dual.height)
        change = dual.newton(np.maximum(target, _EXACT), pulls, radius)
        prices = [each.prices(change) for each in dual.families]
        length = dual.length(change, prices, inner(change, dual.gap), going & ~hardens)
        dual.y += (length * going)[:, None, None] * change
        self.settled, self.hardened = largest(change) <= radius / 100, hardens
        stride = length * largest(change)
        # A long stride shows that the top is far, and a softer function leads there sooner.
        columns = np.maximum(self.softness[:, 0], stride / 100)
        if pulls:
            moves = [f.move(a + b) for f, a, b in zip(dual.families, prices, pulls, strict=True)]
            columns = np.where(hardens, self._recentre(dual, moves, target[:, 0]), columns)
            self.softness[hardens] = 0
        self._soften(columns, 0.3 * stride)

    def _target(self, hardens: Array, bias: Array) -> Array:
        """The softness that each step aims at."""
        lower = np.minimum(self.softness[:, 0] / np.where(self.hardened, *_HARDENING[::-1]), bias)
        lower *= lower >= _LAST_SOFTNESS * self.size
        harder = np.column_stack([lower, lower / (10 * self.size)])
        return np.where(hardens[:, None], harder, self.softness)

    def _recentre(self, dual: Dual, moves: list[Array], target: Array) -> Array:
        """Move the centres of the steps that harden, and give their columns' new softness."""
        reach, hardened = largest_of(moves) / self.size, self.hardened[:, None]
        # A long move would have crossed bounds, and says little. Rows have only one to cross.
        arrived = (target == 0) & (reach <= _NEAR)
        for family, move in zip(dual.families, moves, strict=True):
            trusted = arrived[:, None] | ((family.role[1] > 0) & (reach <= 1)[:, None])
            family.centre = np.where(hardened, family.value + trusted * move, family.centre)
        # Ties are too fine for the prices to tell, so the last steps need centres to hold them.
        softness = np.where(arrived, 1e-4 * self.size * (1 + largest(dual.y)), target)
        dual.y = np.where(hardened[..., None], dual.in_cones(), dual.y)
        return softness

    def _soften(self, columns: Array, least: Array) -> None:
        """Set the columns' softness. The rows' rises with it, or with `least` if that is more."""
        rows = np.maximum(_ROWS_SHARE * np.maximum(columns, least) / self.span, 1e-10)
        self.softness = np.column_stack([columns, np.maximum(self.softness[:, 1], rows)])
