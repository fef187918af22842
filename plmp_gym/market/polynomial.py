"""A polynomial-chaos expansion as a chaospy polynomial, with the germ's joint distribution."""

from __future__ import annotations

from collections import defaultdict
from itertools import product
from math import prod
from typing import TYPE_CHECKING, cast

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.distributions import Variable
from plmp_gym.case.germ import Germ
from plmp_gym.errors import require

if TYPE_CHECKING:
    import chaospy


def to_chaospy(germ: Germ, coefficients: FloatArray) -> tuple[chaospy.ndpoly, chaospy.J]:
    """Σ_k coefficients[k] · Ψ_k(q0, q1, …) in the raw germ, and the distribution of that germ."""
    library = require("chaospy", "chaospy")
    powers = [_power_series(variable) for variable in germ.variables]
    monomials: dict[tuple[int, ...], float] = defaultdict(float)
    for coefficient, degrees in zip(coefficients.tolist(), germ.terms, strict=True):
        factors = [series[degrees.get(i, 0)] for i, series in enumerate(powers)]
        for exponents in product(*(range(len(factor)) for factor in factors)):
            parts = (factor[power] for factor, power in zip(factors, exponents, strict=True))
            monomials[exponents] += coefficient * prod(parts)
    marginals = [_marginal(variable) for variable in germ.variables]
    return library.polynomial(dict(monomials)), library.J(*marginals)


def _power_series(variable: Variable) -> list[FloatArray]:
    """For ψ_0 … ψ_degree, the factors on 1, x, x², …"""
    # The recurrence needs only arithmetic, so it runs on the polynomial x as on an array.
    x = cast(FloatArray, np.polynomial.Polynomial([0, 1]))
    higher = cast(list[np.polynomial.Polynomial], variable.polynomials(x))
    return [np.ones(1), *(psi.coef.astype(float) for psi in higher)]


def _marginal(variable: Variable) -> chaospy.Distribution:
    import chaospy

    families = {
        "normal": chaospy.Normal,
        "beta": chaospy.Beta,
        "uniform": chaospy.Uniform,
        "gamma": chaospy.Gamma,
    }
    if variable.distribution in families:
        return families[variable.distribution](*variable.parameters.tolist())
    values, probabilities = variable.quadrature()
    cumulative = np.append(0, probabilities.cumsum())
    return chaospy.UserDistribution(
        cdf=lambda x: cumulative[np.searchsorted(values, x, "right")],
        ppf=lambda chance: variable.quantile(np.asarray(chance, float)),
        mom=lambda order: probabilities @ values ** int(np.ravel(order)[0]),
        lower=lambda: values[0],
        upper=lambda: values[-1],
    )
