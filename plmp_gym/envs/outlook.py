"""What one step's germ says about the delta prices of the later steps."""

from collections.abc import Sequence

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.scores import germ_at

_WIDEST, _SPACING = 4.4, 0.02
_SCORES = np.linspace(-_WIDEST, _WIDEST, round(2 * _WIDEST / _SPACING) + 1)


class Outlook:
    """E[π_Δ of a later step | normal scores z], for some buses of one market.

    j steps later, a variable's score is ρ^j·z plus normal noise of variance 1 − ρ^2j. So the mean
    of each of its polynomials is that polynomial, as a function of the score, smoothed by the
    noise and read at ρ^j·z. It is tabulated over z and j. Each input follows its variables one by
    one, so no price has a term that mixes two.
    """

    def __init__(self, sites: Sequence[BusPrices], correlation: Array) -> None:
        market, delta = sites[0].market, np.stack([each.delta for each in sites], axis=1)
        germ, used = market.case.germ, delta.any(axis=(0, 1, 2))
        terms = [k for k, term in enumerate(germ.terms) if len(term) == 1 and used[k - 1]]
        self._variable = np.array([next(iter(germ.terms[k])) for k in terms])
        self._delta = delta[..., np.array(terms) - 1].swapaxes(2, 3).astype(np.float32, order="C")
        """[day, site, term, step]"""
        raw = germ_at(market, _SCORES[:, None].repeat(len(germ.variables), axis=1))
        pairs = zip(germ.evaluate(raw, terms), correlation[self._variable], strict=True)
        mean = np.stack([_later_means(psi, rho, market.case.steps) for psi, rho in pairs])
        self._mean = mean[:, :-1].reshape(-1, market.case.steps).astype(np.float32)
        """[term·score, j]"""
        self._rise = np.diff(mean, axis=1).reshape(self._mean.shape).astype(np.float32)
        self._first = np.arange(len(terms)) * (len(_SCORES) - 1)

    def expected(self, day: Array, step: int, score: Array, age: int = 0) -> Array:
        """[batch, site, step after `step`] Per MWh, from the days [batch] and the scores
        [batch, variable] of `age` steps before."""
        position = np.minimum(np.maximum(score[:, self._variable], -_WIDEST), _WIDEST - 1e-9)
        position = (position + _WIDEST) / _SPACING
        node = position.astype(np.intp)
        at = node + self._first, slice(1 + age, self._mean.shape[1] - step + age)
        mean = self._rise[at] * (position - node).astype(np.float32)[..., None]
        mean += self._mean[at]
        return np.einsum("btj,bstj->bsj", mean, self._delta[day, :, :, step + 1 :])


def _later_means(psi: Array, correlation: float, steps: int) -> Array:
    """A polynomial's values at `_SCORES` -> its mean [score, j], j steps after that score."""

    def mean(kept: float) -> Array:
        noise = max(np.sqrt(1 - kept**2) / _SPACING, 1e-3)
        kernel = np.exp(-0.5 * (np.arange(-round(6 * noise), round(6 * noise) + 1) / noise) ** 2)
        smooth = np.convolve(np.pad(psi, len(kernel) // 2, "edge"), kernel / kernel.sum(), "valid")
        return np.interp(kept * _SCORES, _SCORES, smooth)

    # The true mean is 0, and with no correlation the forecast should say exactly that.
    return (np.array([mean(correlation**j) for j in range(steps)]) - mean(0)).T
