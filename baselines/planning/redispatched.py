"""One prosumer's price under redispatch, as a curve in its own power."""

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from baselines.solvers.curve import Curve, lattice_of_shares
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec

JUMP = 0.02
"""In spreads, the least that is worth finding."""
_TRIALS = 256
_HALVINGS = 18
_usable: WeakKeyDictionary[Prosumer, float] = WeakKeyDictionary()


def small_action(prosumer: Prosumer) -> float:
    """The least share of rated power that is worth resolving.

    A typical hour's tangent tells it, unless the storage's own trades run into a limit first.
    """
    impact = np.median(prosumer.market.price_response([prosumer.prices.bus]))
    by_tangent = 0.1 * prosumer.prices.scale / (impact * prosumer.storage.power_mw + 1e-100)
    return min(by_tangent, usable_share(prosumer) / 5) if usable_share(prosumer) < 1 else by_tangent


def usable_share(prosumer: Prosumer) -> float:
    """How much of the rated power the market has room for: four times a typical trade, up to 1.

    Those are the trades of a storage that never fills, at the worth of energy that balances them.
    """
    if prosumer not in _usable:
        case, size = prosumer.market.case, 0.5 ** np.arange(_HALVINGS)
        steps = np.random.default_rng(0).integers(case.days * case.steps, size=_TRIALS)
        shares = np.concatenate([[0], size, -size])
        price = prices(prosumer, steps, case.germ.quasi_random(_TRIALS), shares)
        worth = np.linspace(np.quantile(price[0], 0.02), np.quantile(price[0], 0.98), 65)
        earned = shares[:, None] * (worth[:, None, None] - price)
        # By duality, the worth at which the best trades earn least is the one that balances them.
        trades = shares[earned[earned.max(axis=1).sum(axis=1).argmin()].argmax(axis=0)]
        _usable[prosumer] = min(4 * float(np.abs(trades).mean()), 1.0) or 1.0
    return _usable[prosumer]


def shares_of(prosumer: Prosumer) -> Array:
    """[level] Those at which its curves are sampled."""
    return lattice_of_shares(small_action(prosumer), 1 / prosumer.storage.rise)


def prices(prosumer: Prosumer, steps: Any, germ: Array, shares: Array) -> Array:
    """[alternative, ...] At steps [...], counted through all days, and raw germs [..., variable].

    `shares` are [alternative], or [alternative, sample] for one axis of samples.
    """
    assert prosumer.redispatch is not None
    steps, germ, shape = _samples(steps, germ)
    power_mw = shares.reshape(len(shares), -1, 1) * prosumer.storage.power_mw
    return prosumer.redispatch.solve(steps, germ, power_mw).delta_price.reshape(-1, *shape)


def offers(prosumer: Prosumer, steps: Array, germ: Array) -> Offer:
    """[...] For a prosumer that is alone, at steps and germs as for `prices`."""
    steps, germ, shape = _samples(steps, germ)

    def price_at(row: Array, shares: Array) -> Array:
        return prices(prosumer, steps[row], germ[row], shares)

    return _traced(prosumer, price_at, shape)


def offers_among(
    spec: EnvironmentSpec, agent: int, steps: Array, germ: Array, power_mw: Array
) -> Offer:
    """[...] For one agent, while the others keep their power [..., agent]."""
    redispatch, prosumer, site = spec.redispatch, spec.prosumers[agent], spec.site[agent]
    assert redispatch is not None
    steps, germ, shape = _samples(steps, germ)
    others = (power_mw * (np.arange(len(spec)) != agent)).reshape(len(steps), -1) @ spec.at_site
    own = spec.at_site[agent] * prosumer.storage.power_mw

    def price_at(row: Array, shares: Array) -> Array:
        power = others[row] + shares[..., None] * own
        return redispatch.solve(steps[row], germ[row], power).delta_price[..., site]

    return _traced(prosumer, price_at, shape)


def _traced(
    prosumer: Prosumer, price_at: Callable[[Array, Array], Array], shape: tuple[int, ...]
) -> Offer:
    jump = JUMP * prosumer.prices.scale
    curve = Curve.trace(shares_of(prosumer), price_at, math.prod(shape), jump)
    return Offer.along(curve.map(lambda values: values.reshape(*shape, -1)))


def _samples(steps: Array, germ: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """Steps [sample] and germs [sample, variable], and the shape that the two broadcast to."""
    shape = np.broadcast_shapes(np.shape(steps), germ.shape[:-1])
    germ = np.broadcast_to(germ, (*shape, germ.shape[-1])).reshape(-1, germ.shape[-1])
    return np.broadcast_to(steps, shape).ravel(), germ, shape
