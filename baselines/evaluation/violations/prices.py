"""The published real-time price against the marginal cost of dispatching again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.market import Market
from plmp_gym.market.redispatch import Redispatch

if TYPE_CHECKING:
    import pandas as pd

_NO_PRICE = 1e-3
"""A delta price below this, per MWh, has no sign."""


def against_redispatch(
    market: Market, day: int, germ: Array, buses: Sequence[int], binds: Array
) -> pd.DataFrame:
    """At raw germs [sample, step, variable]. `binds` [step] is true where a grid limit does."""
    import pandas as pd

    case, buses = market.case, sorted({int(bus) for bus in buses})
    coefficients = market.coefficients("active_price", day, buses)
    redispatch, at_rest = Redispatch(market, buses), np.zeros((len(germ), len(buses)))
    published, again = np.empty((2, len(buses), case.steps, len(germ)))
    for step in range(case.steps):
        published[:, step] = coefficients[step, :, 1:] @ case.germ.basis(germ[:, step])[:, 1:].T
        steps = np.full(len(germ), day * case.steps + step)
        again[:, step] = redispatch.solve(steps, germ[:, step], at_rest).delta_price.T
    sets = {"all": np.ones_like(binds)} | (
        {"binding": binds, "free": ~binds} if binds.any() else {}
    )
    rows = [
        {"bus": bus, "steps": name, **_agreement(published[site, chosen], again[site, chosen])}
        for site, bus in enumerate(buses)
        for name, chosen in sets.items()
        if chosen.any()
    ]
    return pd.DataFrame(rows).set_index(["bus", "steps"])


def _agreement(published: Array, again: Array) -> dict[str, float]:
    """Of two delta prices [step, sample]."""
    pair = np.stack([published.ravel(), again.ravel()])
    signs = np.sign(pair) * (np.abs(pair) > _NO_PRICE)
    return {
        "count": len(published),
        "correlation": np.corrcoef(pair)[0, 1] if pair.std(axis=1).min() > _NO_PRICE else np.nan,
        "bias": (again - published).mean(),
        "sign_differs": np.mean(signs[0] * signs[1] < 0),
    }
