"""The variables of `[germ]`: named families, samples, and chaospy's or SciPy's distributions.

A distribution from a library is stored as a table of its quantiles at evenly spaced normal scores,
each with the probability of the values nearest to it. So a saved market needs neither the library
nor a pickle, and the polynomials are orthonormal under exactly what is drawn.
"""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.distributions import Variable
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.tables.samples import read_samples

_SCORES = np.linspace(-7, 7, 3501)
"""Beyond 7, a probability is too near 1 for a float to tell the quantiles apart."""
_KINDS = (
    "a table with a `distribution`, a list of samples, or from Python a chaospy distribution or a "
    "frozen SciPy one, such as scipy.stats.t(5)"
)


@runtime_checkable
class _Chaospy(Protocol):
    stochastic_dependent: bool
    interpret_as_integer: bool

    def __len__(self) -> int: ...

    def inv(self, probability: FloatArray, /) -> FloatArray: ...

    def fwd(self, value: FloatArray, /) -> FloatArray: ...


@dataclass(frozen=True)
class _Distribution:
    quantile: Callable[[FloatArray], FloatArray]
    cdf: Callable[[FloatArray], FloatArray]


def read_variables(
    settings: schema.Settings, mistakes: Mistakes
) -> tuple[list[Variable], list[str]]:
    """The variables in file order, and notes."""
    variables = []
    notes = []
    for name, given in settings.germ.items():
        with mistakes.under(f"germ.{name}"):
            if isinstance(given, schema.Samples):
                kind = "samples"
                parameters, left_out = read_samples(
                    given.file, given.column, decimal=settings.decimal, encoding=settings.encoding
                )
                notes += left_out
            elif isinstance(given, schema.Distribution):
                kind = given.distribution
                parameters = np.array(list(given.model_dump(exclude={"distribution"}).values()))
            elif distribution := _from_library(given):
                kind = "table"
                parameters = _tabulate(distribution)
            else:
                kind = "samples"
                parameters = _samples(given)
            variables.append(Variable.create(name, kind, parameters, settings.degree))
    return variables, notes


def _samples(given: object) -> FloatArray:
    try:
        samples = np.asarray(given)
    except ValueError:  # Rows of different lengths.
        samples = np.array(None)
    if samples.dtype.kind not in "fiu" or samples.ndim == 0:
        raise PLMPError(f"should be {_KINDS}, not {reprlib.repr(given)}.")
    if samples.ndim > 1:
        raise PLMPError(
            f"its samples have shape {samples.shape}. Give a flat array for each variable."
        )
    if (invalid := np.flatnonzero(~np.isfinite(samples))).size:
        raise PLMPError(
            f"sample {invalid[0]} is {samples[invalid[0]]}. Remove all that are not finite "
            f"({invalid.size:,} in all)."
        )
    return samples.astype(float)


def _from_library(given: object) -> _Distribution | None:
    """They are known by their methods, so that neither library has to be imported."""
    if hasattr(given, "fwd") and isinstance(given, _Chaospy):
        return _from_chaospy(given)
    for method in ("ppf", "icdf"):  # SciPy's frozen distributions, and its random variables.
        if hasattr(given, method) and hasattr(given, "cdf"):
            return _Distribution(getattr(given, method), given.cdf)
    return None


def _from_chaospy(given: _Chaospy) -> _Distribution:
    if len(given) != 1 or given.stochastic_dependent:
        raise PLMPError(
            "is a joint or a dependent distribution. Germ variables are independent: give each "
            "its own name and a distribution of one dimension."
        )
    if not given.interpret_as_integer:
        return _Distribution(given.inv, given.fwd)
    # chaospy spreads each integer's probability over the unit interval around it.
    ends = given.inv(np.array([0.0, 1.0]))

    def quantile(probability: FloatArray) -> FloatArray:
        return np.clip(given.inv(probability), ends[0] + 0.5, ends[1] - 0.5).round()

    return _Distribution(quantile, given.fwd)


def _tabulate(distribution: _Distribution) -> FloatArray:
    """[2, node] Ascending values, and their probabilities."""
    from scipy.special import ndtr

    try:
        is_scalar = np.size(distribution.quantile(np.array([0.5]))) == 1
        quantiles = np.asarray(distribution.quantile(ndtr(_SCORES)), float) if is_scalar else None
    except (TypeError, ValueError, ArithmeticError, AssertionError) as error:
        raise PLMPError(f"its quantiles cannot be computed ({error}). Give {_KINDS}.") from error
    if quantiles is None or not np.isfinite(quantiles).all():
        raise PLMPError(
            "its quantiles are not single, finite numbers. Check the distribution's parameters."
        )
    values = np.unique(quantiles)
    midpoints = (values[:-1] + values[1:]) / 2
    cumulative = np.maximum.accumulate(np.clip(distribution.cdf(midpoints), 0, 1))
    return np.stack([values, np.diff(cumulative, prepend=0, append=1)])
