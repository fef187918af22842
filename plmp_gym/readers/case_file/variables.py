"""The variables of `[germ]`: named families, samples, and chaospy's or SciPy's distributions.

A distribution from a library is stored as a table of its quantiles at evenly spaced normal scores,
each with the probability of the values nearest to it. A discrete one thus keeps its own values. A
saved market needs neither the library nor a pickle, and the polynomials are orthonormal under
exactly what is drawn.
"""

import reprlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.distributions import Variable
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.findings import Findings
from plmp_gym.readers.tables.samples import read_samples

_SCORES = np.linspace(-7, 7, 3501)
"""Beyond 7, a probability is too near 1 for a float to tell the quantiles apart."""
_FEW_VALUES = 1000
"""A distribution with fewer is discrete, and is searched for values between those quantiles."""
_LEAST_PROBABILITY = 1e-11
"""That of the rarest value which the search finds."""
_KINDS = (
    "a table with a `distribution`, a list of samples, or from Python a chaospy distribution or a "
    "frozen SciPy one, such as scipy.stats.t(5)"
)
_Function = Callable[[FloatArray], FloatArray]


def read_variables(settings: schema.Settings, findings: Findings) -> list[Variable]:
    """In the file's order."""
    variables = []
    for name, given in settings.germ.items():
        with findings.under(f"germ.{name}"):
            kind = getattr(given, "distribution", None)
            if isinstance(given, schema.Samples):
                values = read_samples(given.file, given.column, settings, findings.notes)
            elif isinstance(given, schema.Distribution):
                values = np.array(list(given.model_dump(exclude={"distribution"}).values()))
            elif (table := _from_library(given)) is not None:
                kind = "table"
                values = table
            else:
                kind = "samples"
                values = _samples(given)
            variables.append(Variable.create(name, str(kind), values, settings.degree))
    return variables


def _samples(given: object) -> FloatArray:
    try:
        samples = np.asarray(given)
    except ValueError:  # Rows of different lengths.
        samples = np.array(None)
    if samples.dtype.kind not in "fiu" or samples.ndim == 0:
        raise PLMPError(f"should be {_KINDS}, not {reprlib.repr(given)}.")
    if samples.ndim > 1:
        raise PLMPError(f"its samples have shape {samples.shape}. Give each variable a flat array.")
    if (invalid := np.flatnonzero(~np.isfinite(samples))).size:
        raise PLMPError(f"sample {invalid[0]} is {samples[invalid[0]]}. Keep only finite ones.")
    return samples.astype(float)


def _from_library(given: Any) -> FloatArray | None:
    """Its table. Distributions are known by their methods, so neither library is imported."""
    try:
        if hasattr(given, "fwd"):
            return _from_chaospy(given)
        if hasattr(given, "ppf") and hasattr(given, "cdf"):  # SciPy's frozen distributions.
            return _tabulate(given.ppf, given.cdf)
        if hasattr(given, "icdf") and hasattr(given, "cdf"):  # SciPy's random variables.
            return _tabulate(given.icdf, partial(_stepped_cdf, given))
    except (TypeError, ValueError, ArithmeticError, AssertionError, AttributeError) as error:
        raise PLMPError(f"its quantiles cannot be computed ({error}). Give {_KINDS}.") from error
    return None


def _stepped_cdf(given: Any, values: FloatArray) -> FloatArray:
    """SciPy's discrete random variables lie on integers, and may interpolate their cdf between."""
    is_discrete = hasattr(given, "pmf") and given.pmf(given.icdf(0.5)) > 0
    return given.cdf(np.floor(values) if is_discrete else values)


def _from_chaospy(given: Any) -> FloatArray:
    if len(given) != 1 or given.stochastic_dependent:
        raise PLMPError(
            "is a joint or a dependent distribution. Germ variables are independent: give each "
            "its own name and a distribution of one dimension."
        )
    integers = _integer_part(given)
    if integers is None:
        return _tabulate(given.inv, given.fwd)

    # chaospy spreads each integer's probability over the unit interval around it.
    lowest, highest = integers.inv(np.array([0.0, 1.0]))

    def quantile(probability: FloatArray) -> FloatArray:
        return np.clip(integers.inv(probability), lowest + 0.5, highest - 0.5).round()

    table = _tabulate(quantile, integers.fwd)
    return table if integers is given else _transformed(given, table)


def _integer_part(given: Any) -> Any:
    """The distribution of integers that this one is or is made from, as in `2 * Binomial(5, p)`."""
    if given.interpret_as_integer:
        return given
    for part in [*vars(given).values(), *getattr(given, "_parameters", {}).values()]:
        if hasattr(part, "fwd") and (integers := _integer_part(part)) is not None:
            return integers
    return None


def _transformed(given: Any, integers: FloatArray) -> FloatArray:
    """The table of a rising or falling function of integers, from the table of those.

    chaospy's quantiles of it are spread too, and are right only in the middle of each integer's
    probability. Its moments are not spread, so they tell which way the function goes.
    """
    moments = given.mom([1, 2, 3])
    for probabilities in integers[1], integers[1, ::-1]:
        middles = probabilities.cumsum() - probabilities / 2
        values = np.asarray(given.inv(middles), float)
        powers = values ** np.array([[1], [2], [3]])
        error = np.abs(powers @ probabilities - moments)
        if (error <= 1e-6 * np.abs(powers) @ probabilities).all():
            return np.stack([values, probabilities])
    raise PLMPError(
        "is made from a discrete distribution, which chaospy blurs into a continuous one here. "
        "Give its values and their probabilities as scipy.stats.rv_discrete(values=(x, p))."
    )


def _tabulate(quantile: _Function, cdf: _Function) -> FloatArray:
    """[2, node] Ascending values, and their probabilities."""
    from scipy.special import ndtr

    levels = ndtr(_SCORES)
    is_scalar = np.size(quantile(np.array([0.5]))) == 1
    quantiles = np.asarray(quantile(levels), float) if is_scalar else None
    if quantiles is None or not np.isfinite(quantiles).all():
        raise PLMPError("its quantiles are not single, finite numbers. Check its parameters.")
    values = np.unique(quantiles)
    while True:
        midpoints = (values[:-1] + values[1:]) / 2
        cumulative = np.maximum.accumulate(np.clip(cdf(midpoints), 0, 1))
        if not 1 < len(values) < _FEW_VALUES:
            break
        # A rare value can hide between two quantiles. Look on both sides of each midpoint.
        beside = np.append(cumulative - _LEAST_PROBABILITY, cumulative + _LEAST_PROBABILITY)
        found = np.union1d(values, quantile(beside.clip(levels[0], levels[-1])))
        if len(found) == len(values):
            break
        values = found
    return np.stack([values, np.diff(cumulative, prepend=0, append=1)])
