"""Each demand group's coefficients at each step, kept without the zeros."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array

Steps = slice | Array
"""A range or an array of steps, counted through all days."""


@dataclass(frozen=True, eq=False)
class Weights:
    """An array [day, step, group, k] of which few (group, k) pairs are ever non-zero.

    Each such pair is an entry, and its value is `factor` times one of the `series`. So a group that
    is linear in the germ needs one series for all of its terms.
    """

    series: Array
    """[day, step, series]"""
    group: Array
    """[entry]"""
    term: Array
    """[entry] The k. No two entries share both group and term."""
    column: Array
    """[entry] Its place in `series`."""
    factor: Array
    """[entry]"""
    groups: int
    terms: int

    @classmethod
    def from_dense(cls, values: Array) -> "Weights":
        """From the whole array [day, step, group, k]."""
        group, term = np.nonzero(values.any(axis=(0, 1)))
        count = len(group)
        series = np.ascontiguousarray(values[:, :, group, term])
        return cls(series, group, term, np.arange(count), np.ones(count), *values.shape[2:])

    def to_dense(self) -> Array:
        """The whole array [day, step, group, k]."""
        return self.dense(slice(None)).reshape(*self.series.shape[:2], self.groups, self.terms)

    def select_days(self, days: slice) -> "Weights":
        return replace(self, series=self.series[days])

    @cached_property
    def used_terms(self) -> Array:
        """The k that have an entry, ascending."""
        return np.unique(self.term)

    def entries(self, steps: Steps, chosen: slice | Array = slice(None)) -> Array:
        """[step, entry] The values of all entries, or of the chosen ones."""
        return self._at(steps)[:, self.column[chosen]] * self.factor[chosen]

    def mean(self, steps: Steps) -> Array:
        """[step, group] The coefficient 0."""
        return self.dense(steps, np.zeros(1, int))[:, :, 0]

    def dense(self, steps: Steps, terms: Array | None = None) -> Array:
        """[step, group, k], for all k or for the ascending `terms`. It is large: take few steps."""
        terms = np.arange(self.terms) if terms is None else terms
        chosen = np.flatnonzero(np.isin(self.term, terms))
        values = self.entries(steps, chosen)
        dense = np.zeros((len(values), self.groups, len(terms)))
        dense[:, self.group[chosen], np.searchsorted(terms, self.term[chosen])] = values
        return dense

    def combine(self, slopes: Array, steps: Steps, terms: Array | None = None) -> Array:
        """Slopes [..., group] -> `slopes @ dense(steps, terms)`, without building the latter."""
        terms = np.arange(self.terms) if terms is None else terms
        series, rows = self._at(steps), slopes.reshape(-1, self.groups)
        total = np.zeros((len(terms), len(series), len(rows)), np.result_type(rows, series))
        for place in np.flatnonzero(np.isin(terms, self.used_terms)):
            chosen = np.flatnonzero(self.term == terms[place])
            per_series = rows[:, self.group[chosen]] * self.factor[chosen]
            np.matmul(series[:, self.column[chosen]], per_series.T, out=total[place])
        return np.moveaxis(total, 0, -1).reshape(len(series), *slopes.shape[:-1], len(terms))

    def _at(self, steps: Steps) -> Array:
        """[step, series]"""
        days, per_day, count = self.series.shape
        return self.series.reshape(days * per_day, count)[steps]
