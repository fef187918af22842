"""Correlated, standardised errors of several columns as uncorrelated variables.

Let X [column, step] hold the errors that count, each row of unit length, and let W scale them to MW
and append their sum. The variables are the leading right singular vectors of W X: the principal
components of power. The sum sets the price, and without it the first component would miss most of
that where many columns are nearly independent.

The exact decomposition takes time in the cube of the columns. Many columns therefore get randomised
subspace iteration (Halko, Martinsson and Tropp, 2011), which is linear in them.
"""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray

_ROUNDING = 1e-10
"""A variance below this share is rounding."""
_MOST_PERSISTENCE = 0.999
_MOST_EXACT_COLUMNS = 500
_OVERSAMPLING = 20
_ITERATIONS = 6


@dataclass(frozen=True, eq=False)
class ErrorSeries:
    """What one germ variable was measured to be."""

    values: FloatArray
    """[day, step]"""
    counts: BoolArray
    """[day, step] The steps that it is fitted to: those of training days at which it varies."""

    def samples(self) -> FloatArray:
        """Its distribution, which has a mean of 0."""
        values = self.values[self.counts]
        return values - values.mean()

    def persistence(self) -> float:
        """The correlation of its normal score from one step of a day to the next."""
        from scipy.special import ndtri

        _, place, ties = np.unique(self.samples(), return_inverse=True, return_counts=True)
        mid_rank = ties.cumsum() - ties / 2
        score = np.zeros(self.values.shape)
        score[self.counts] = ndtri(mid_rank / len(place))[place]
        pairs = self.counts[:, :-1] & self.counts[:, 1:]
        before = score[:, :-1][pairs]
        after = score[:, 1:][pairs]
        if not (pairs.any() and np.ptp(before) and np.ptp(after)):
            return 0.0
        correlation = np.corrcoef(before, after)[0, 1]
        return float(np.clip(correlation, -_MOST_PERSISTENCE, _MOST_PERSISTENCE))


@dataclass(frozen=True, eq=False)
class Component(ErrorSeries):
    """Over all components, the columns' errors are Σ loadings · values."""

    loadings: FloatArray
    """[column]"""
    explained: FloatArray
    """[column] The share of the column's variance that it carries."""
    power_variance: float
    """What it carries of the variance of the columns' power and of their sum's, in MW²."""


_Decomposition = tuple[FloatArray, FloatArray, FloatArray]
"""The mixing [column, component], which is each column's correlation with each component; the
unmixing, with which the components are unmixingᵀ X; and W X's singular values, descending."""


def principal_components(
    errors: FloatArray, counts: BoolArray, size_mw: FloatArray, sum_mw: FloatArray, most: int
) -> list[Component]:
    """Up to `most` components, those with the most variance of power first.

    Args:
        errors: [column, day, step] Standardised.
        counts: [column, day, step] Where an error counts in the fit.
        size_mw: [column] The power of a typical error of 1.
        sum_mw: [column] What that adds to the sum of active power.
        most: How many to keep.
    """
    counted = (errors * counts).reshape(len(errors), -1)
    steps = counts.sum(axis=(1, 2))
    if len(errors) <= max(_MOST_EXACT_COLUMNS, most + _OVERSAMPLING):
        products = counted @ counted.T
        norm = np.sqrt(np.diag(products))
        std = norm / np.sqrt(steps)
        found = _exact(products / np.outer(norm, norm), size_mw * std, sum_mw * std, most)
    else:
        norm = np.linalg.norm(counted, axis=1)
        std = norm / np.sqrt(steps)
        counted /= norm[:, None]
        found = _randomised(counted, size_mw * std, sum_mw * std, most)

    mixing, unmixing, singular_values = found
    # A component rises with the power of its columns.
    sign = np.where((size_mw * std) @ mixing < 0, -1, 1)
    mixing = sign * mixing
    values = np.tensordot((sign * unmixing).T / std, errors, 1)
    # A step counts for a component if it does for most of the columns that make it up.
    support = np.tensordot(mixing.T**2, counts, 1)
    return [
        Component(
            values=values[i],
            counts=support[i] > support[i].max() / 2,
            loadings=std * mixing[:, i],
            explained=mixing[:, i] ** 2,
            power_variance=float(singular_value**2),
        )
        for i, singular_value in enumerate(singular_values)
    ]


def _to_power(values: FloatArray, size_mw: FloatArray, sum_mw: FloatArray) -> FloatArray:
    """[column, n] -> W @ values, [column + 1, n]."""
    return np.vstack([size_mw[:, None] * values, sum_mw @ values])


def _exact(
    correlation: FloatArray, size_mw: FloatArray, sum_mw: FloatArray, most: int
) -> _Decomposition:
    """From X Xᵀ. Whitening comes first, so a column of very little power is still exact."""
    variances, axes = np.linalg.eigh(correlation)
    is_kept = variances > _ROUNDING
    axes = axes[:, is_kept]
    root = np.sqrt(variances[is_kept])
    # Any rotation of uncorrelated variables leaves them so. This one sorts them by their power.
    power = _to_power(axes * root, size_mw, sum_mw)
    _, singular_values, right = np.linalg.svd(power, full_matrices=False)
    rotation = right[:most].T
    return axes * root @ rotation, axes / root @ rotation, singular_values[:most]


def _randomised(
    errors: FloatArray, size_mw: FloatArray, sum_mw: FloatArray, most: int
) -> _Decomposition:
    """The components are exactly uncorrelated, and carry nearly the most power."""
    # Unlike a Generator's, this stream is the same in every version of numpy.
    series = np.random.RandomState(0).standard_normal((most + _OVERSAMPLING, errors.shape[1]))
    for _ in range(_ITERATIONS):
        subspace = np.linalg.qr(_to_power(errors @ series.T, size_mw, sum_mw)).Q
        weights = size_mw[:, None] * subspace[:-1] + np.outer(sum_mw, subspace[-1])
        series = weights.T @ errors
    left, singular_values, right = np.linalg.svd(series, full_matrices=False)
    count = min(most, int(np.sum(singular_values**2 > _ROUNDING * singular_values[0] ** 2)))
    unmixing = weights @ left[:, :count] / singular_values[:count]
    return errors @ right[:count].T, unmixing, singular_values[:count]
