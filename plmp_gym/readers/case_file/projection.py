"""How a profile responds to one germ variable, projected onto that variable's polynomials."""

import math

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.distributions import Variable
from plmp_gym.errors import PLMPError


def project(
    response: str, profile: Array, spread: float, variable: Variable
) -> tuple[Array, float]:
    """[..., degree + 1] E[z ψ_n] for each value of the profile, and the share of variance missed.

    lognormal:  z = profile · exp(spread · ψ_1) / E[exp(spread · ψ_1)]
    clipped:    z = min(profile · (1 + spread · ψ_1), 1)
    """
    nonlinear = _lognormal if response == "lognormal" else _clipped
    coefficients, mean_square = nonlinear(profile, spread, variable)
    variance = np.sum(mean_square - coefficients[..., 0] ** 2)
    if variance <= 1e-12 * np.sum(mean_square):  # Only rounding is left.
        return coefficients, 0.0
    return coefficients, max(0.0, float(1 - np.sum(coefficients[..., 1:] ** 2) / variance))


def _linear(profile: Array, spread: float, variable: Variable) -> Array:
    factor = np.zeros(variable.recurrence.shape[1])
    factor[:2] = 1, spread
    return profile[..., None] * factor


def _lognormal(profile: Array, spread: float, variable: Variable) -> tuple[Array, Array]:
    """The coefficients, and E[z²]."""
    if variable.distribution == "gamma" and spread >= (
        most := math.sqrt(variable.parameters[0]) / 2
    ):
        raise PLMPError(
            f"a lognormal response to the gamma variable {variable.name!r} has infinite variance "
            f"from a `spread` of √shape / 2 = {most:.3g}. Lower `spread`, or raise `shape`."
        )
    psi, weights = _rule(variable)
    factor = np.exp(spread * (psi[:, 1] - psi[:, 1].max()))
    factor /= weights @ factor
    return profile[..., None] * ((weights * factor) @ psi), profile**2 * (weights @ factor**2)


def _clipped(profile: Array, spread: float, variable: Variable) -> tuple[Array, Array]:
    """The coefficients, and E[z²]: the linear response's, less what lies above 1.

    The nodes at which a step is clipped are the highest few, so running sums from the top serve
    all steps, with no array of steps by nodes.
    """
    psi, weights = _rule(variable)
    factor = 1 + spread * psi[:, 1]
    ceiling = np.divide(1, profile, out=np.full(profile.shape, np.inf), where=profile > 0)
    first_clipped = np.searchsorted(factor, ceiling)

    def over_clipped(values: Array) -> Array:
        from_top = np.cumsum((weights[:, None] * values)[::-1], axis=0)[::-1]
        return np.vstack([from_top, np.zeros(values.shape[1])])[first_clipped]

    excess = profile[..., None] * over_clipped(factor[:, None] * psi) - over_clipped(psi)
    excess_square = profile**2 * over_clipped(factor[:, None] ** 2)[..., 0]
    excess_square -= over_clipped(psi[:, :1])[..., 0]
    return _linear(profile, spread, variable) - excess, profile**2 * (1 + spread**2) - excess_square


def _rule(variable: Variable) -> tuple[Array, Array]:
    """ψ_0 … ψ_degree at ascending quadrature nodes, [node, n], and the nodes' weights."""
    nodes, weights = variable.quadrature()
    return np.stack([np.ones_like(nodes), *variable.polynomials(nodes)], axis=-1), weights
