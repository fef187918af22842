"""Each demand group's coefficients at each step, kept without the zeros."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray

Steps = slice | IntArray
"""A range or an array of steps, counted through all days."""


@dataclass(frozen=True, eq=False)
class Weights:
    """An array [day, step, group, k] of which few (group, k) pairs are ever non-zero.

    Each such pair is an entry, and its value is `factor` times one of the `series`. So a group that
    is linear in the germ needs one series for all of its terms.
    """

    series: FloatArray
    """[day, step, series]"""
    group: IntArray
    """[entry]"""
    term: IntArray
    """[entry] The k. No two entries share both group and term."""
    column: IntArray
    """[entry] Its place in `series`."""
    factor: FloatArray
    """[entry]"""
    groups: int
    """How many there are, as with `terms`."""
    terms: int

    @classmethod
    def from_dense(cls, values: FloatArray) -> "Weights":
        """From the whole array [day, step, group, k]."""
        group, term = np.nonzero(values.any(axis=(0, 1)))
        count = len(group)
        series = np.ascontiguousarray(values[:, :, group, term])
        groups, terms = values.shape[2:]
        return cls(series, group, term, np.arange(count), np.ones(count), groups, terms)

    def to_dense(self) -> FloatArray:
        """The whole array [day, step, group, k]."""
        return self.dense(slice(None)).reshape(*self.series.shape[:2], self.groups, self.terms)

    def select_days(self, days: slice) -> "Weights":
        return replace(self, series=self.series[days])

    @cached_property
    def used_terms(self) -> IntArray:
        """The k that have an entry, ascending."""
        return np.unique(self.term)

    def entries(self, steps: Steps, chosen: slice | IntArray = slice(None)) -> FloatArray:
        """[step, entry] The values of all entries, or of the chosen ones."""
        return self._at(steps)[:, self.column[chosen]] * self.factor[chosen]

    def mean(self, steps: Steps) -> FloatArray:
        """[step, group] The coefficient 0."""
        return self.dense(steps, np.zeros(1, int))[:, :, 0]

    def dense(self, steps: Steps, terms: IntArray | None = None) -> FloatArray:
        """[step, group, k], for all k or for the ascending `terms`. It is large: take few steps."""
        terms = np.arange(self.terms) if terms is None else terms
        chosen = np.flatnonzero(np.isin(self.term, terms))
        values = self.entries(steps, chosen)
        dense = np.zeros((len(values), self.groups, len(terms)))
        dense[:, self.group[chosen], np.searchsorted(terms, self.term[chosen])] = values
        return dense

    def combine(self, slopes: Array, steps: Steps, terms: IntArray | None = None) -> Array:
        """Slopes [..., group] -> `slopes @ dense(steps, terms)`, without building the latter."""
        terms = np.arange(self.terms) if terms is None else terms
        series = self._at(steps)
        rows = slopes.reshape(-1, self.groups)
        total = np.zeros((len(terms), len(series), len(rows)), np.result_type(rows, series))
        for place in np.flatnonzero(np.isin(terms, self.used_terms)):
            chosen = np.flatnonzero(self.term == terms[place])
            per_series = rows[:, self.group[chosen]] * self.factor[chosen]
            np.matmul(series[:, self.column[chosen]], per_series.T, out=total[place])
        return np.moveaxis(total, 0, -1).reshape(len(series), *slopes.shape[:-1], len(terms))

    def _at(self, steps: Steps) -> FloatArray:
        """[step, series]"""
        days, per_day, count = self.series.shape
        return self.series.reshape(days * per_day, count)[steps]
