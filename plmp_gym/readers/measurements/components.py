"""Correlated, standardised errors of several columns as uncorrelated variables."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array

_NOTHING = 1e-10
"""An eigenvalue of the errors' correlation below this is rounding."""
_MOST_PERSISTENCE = 0.999


@dataclass(frozen=True, eq=False)
class Component:
    """One variable. Over all components, the errors are Σ loadings · values."""

    values: Array
    """[day, step]"""
    counts: Array
    """[day, step] The steps of training days at which it has a spread."""
    loadings: Array
    """[column]"""
    explained: Array
    """[column] The share of the column's variance that it carries."""
    power_variance: float
    """What it carries of the variance of the columns' power and of their sum's, in MW²."""

    def samples(self) -> Array:
        """Its distribution. The bias is in the forecast already, so the mean is 0."""
        values = self.values[self.counts]
        return values - values.mean()

    def persistence(self) -> float:
        """The correlation of its normal score from one step of a day to the next."""
        from scipy.special import ndtri

        _, place, ties = np.unique(self.samples(), return_inverse=True, return_counts=True)
        score = np.zeros(self.values.shape)
        score[self.counts] = ndtri((ties.cumsum() - ties / 2) / len(place))[place]
        pairs = self.counts[:, :-1] & self.counts[:, 1:]
        now, then = score[:, :-1][pairs], score[:, 1:][pairs]
        if not (pairs.any() and np.ptp(now) and np.ptp(then)):
            return 0.0
        return float(np.clip(np.corrcoef(now, then)[0, 1], -_MOST_PERSISTENCE, _MOST_PERSISTENCE))


def principal_components(
    errors: Array, counts: Array, size_mw: Array, sum_mw: Array, most: int
) -> list[Component]:
    """Up to `most` components, those with the most variance of power first.

    The columns' sum counts as one more column. It sets the price, and the first component would
    otherwise miss most of it where many columns are nearly independent.

    Args:
        errors: [column, day, step] Standardised.
        counts: [column, day, step] Where an error counts in the fit.
        size_mw: [column] The power of a typical error of 1.
        sum_mw: [column] What that adds to the sum of active power.
    """
    counted = (errors * counts).reshape(len(errors), -1)
    products, steps = counted @ counted.T, counts.sum(axis=(1, 2))
    norm = np.sqrt(np.diag(products))
    std = norm / np.sqrt(steps)
    variances, axes = np.linalg.eigh(products / np.outer(norm, norm))
    axes, root = axes[:, variances > _NOTHING], np.sqrt(variances[variances > _NOTHING])

    # Any rotation of uncorrelated variables leaves them so. This one sorts them by their power.
    mixing = axes * root
    power = np.vstack([(size_mw * std)[:, None] * mixing, (sum_mw * std) @ mixing])
    _, carried, rotation = np.linalg.svd(power, full_matrices=False)
    rotation = rotation[:most].T
    rotation *= np.where((size_mw * std) @ mixing @ rotation < 0, -1, 1)
    shares = mixing @ rotation
    values = np.tensordot((axes / root @ rotation).T / std, errors, 1)
    # A step counts for a component if it does for most of the columns that make it up.
    support = np.tensordot(shares.T**2, counts, 1)
    return [
        Component(
            values[i],
            support[i] > support[i].max() / 2,
            std * shares[:, i],
            shares[:, i] ** 2,
            float(carried[i] ** 2),
        )
        for i in range(rotation.shape[1])
    ]
