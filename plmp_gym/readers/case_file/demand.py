"""The case's groups, turned into each node's power and each step's coefficients.

A group's weight z responds to the standardised variable ψ_1 that it follows:

    linear:     z = profile · (1 + spread · ψ_1)
    lognormal:  z = profile · exp(spread · ψ_1) / E[exp(spread · ψ_1)]
    clipped:    z = min(profile · (1 + spread · ψ_1), 1)

Its coefficients are the projections E[z ψ_n], which for the last two are found by quadrature.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Demand
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file.groups import Assignment, Part

NOTABLE_MISSED_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class Expansion:
    """One part in the basis."""

    terms: list[tuple[int, FloatArray, float]]
    """Each k that is not zero, with a series [day, step] and the factor on it."""
    missed_variance: float = 0.0
    notes: list[str] = field(default_factory=list)


def check_size(parts: Sequence[Part], steps: int, nodes: int, degree: int) -> None:
    series = sum(1 if part.table.response == "linear" else degree + 1 for part in parts)
    series += sum(part.is_measured for part in parts)
    size = max((series + 1) * steps, (len(parts) + 1) * nodes)
    if size > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{len(parts):,} groups need {size:,} numbers, above the limit of "
            f"{MAX_COEFFICIENTS:,}. Merge groups, shorten the profiles, or lower `degree`."
        )


def divisor(part: Part, values: Mapping[str, FloatArray], days: slice | IntArray) -> float:
    """What `normalize` divides the part's column by: its peak on these days."""
    if not part.table.normalize:
        return 1.0
    if part.q_of and part.table.p_mw is not None:  # Both columns are in one unit.
        return divisor(part.q_of, values, days)
    profile = values[part.column][days]
    if not profile.any() and (part.q_of or part.table.profile_by):
        return 1.0
    peak = np.abs(profile).max() if part.q_of else profile.max()
    if peak <= 0:
        raise PLMPError(
            f"`normalize` divides by the peak, but {part.column!r} is never above 0. "
            "Loads and PV both need positive profiles."
        )
    return float(peak)


def expand(part: Part, values: Mapping[str, FloatArray], germ: Germ) -> Expansion:
    """A part that is certain, or follows a variable of `[germ]`."""
    group = part.table
    profile = values[part.column]
    if group.normalize:
        profile = profile / divisor(part, values, slice(None))
    response = "linear" if part.q_of and group.response == "clipped" else group.response
    notes = _profile_notes(part, profile)
    if not group.spread:
        certain = np.minimum(profile, 1) if response == "clipped" else profile
        return Expansion([(0, certain, 1)], notes=notes)

    index = germ.index(str(group.germ))
    terms = [0, *(germ.term(index, degree) for degree in range(1, germ.degree + 1))]
    if response == "linear":
        return Expansion([(0, profile, 1), (terms[1], profile, group.spread)], notes=notes)
    project = _lognormal if response == "lognormal" else _clipped
    coefficients, mean_square = project(profile, group.spread, germ.variables[index])
    missed = _missed_variance(coefficients, mean_square)
    if missed > NOTABLE_MISSED_VARIANCE:
        notes.insert(
            0,
            f"{part.owner}: degree {germ.degree} misses {missed:.1%} of the variance of its "
            f"{response} response. A higher `degree` captures more.",
        )
    return Expansion([(k, coefficients[..., n], 1) for n, k in enumerate(terms)], missed, notes)


def _profile_notes(part: Part, profile: FloatArray) -> list[str]:
    if part.q_of:
        return []
    if not profile.any():
        return [f"{part.name} has no power: {part.column!r} is 0 throughout."]
    if part.table.response == "clipped" and profile.max() > 2:
        return [
            f"{part.name}: {part.column!r} reaches {profile.max():g}, but is clipped "
            "at 1. If it is not a share of rated power, set `normalize = true`."
        ]
    return []


def _lognormal(
    profile: FloatArray, spread: float, variable: Variable
) -> tuple[FloatArray, FloatArray]:
    """The coefficients [day, step, n], and E[z²] [day, step]."""
    if variable.distribution == "gamma":
        most = math.sqrt(variable.parameters[0]) / 2
        if spread >= most:
            raise PLMPError(
                f"a lognormal response to the gamma variable {variable.name!r} has infinite "
                f"variance from a `spread` of √shape / 2 = {most:.3g}. Lower `spread`, or raise "
                "`shape`."
            )
    psi, weights = variable.basis_at_nodes()
    factor = np.exp(spread * (psi[:, 1] - psi[:, 1].max()))
    if variable.diverges(factor**2):
        raise PLMPError(
            f"the tail of {variable.name!r} is too heavy for a lognormal response, whose variance "
            "it would make infinite. Truncate the distribution, or lower `spread`."
        )
    factor /= weights @ factor
    coefficients = profile[..., None] * ((weights * factor) @ psi)
    return coefficients, profile**2 * (weights @ factor**2)


def _clipped(
    profile: FloatArray, spread: float, variable: Variable
) -> tuple[FloatArray, FloatArray]:
    """The coefficients and E[z²] of the linear response, less those of its part above 1.

    The nodes at which a step is clipped are the highest few, so running sums from the top serve
    all steps, with no array of steps by nodes.
    """
    psi, weights = variable.basis_at_nodes()
    factor = 1 + spread * psi[:, 1]
    largest_factor = np.divide(1, profile, out=np.full(profile.shape, np.inf), where=profile > 0)
    first_clipped = np.searchsorted(factor, largest_factor)

    def over_clipped(values: FloatArray) -> FloatArray:
        """[node, n] -> [day, step, n] The weighted sum over the nodes that a step clips."""
        from_top = np.cumsum((weights[:, None] * values)[::-1], axis=0)[::-1]
        return np.vstack([from_top, np.zeros(values.shape[1])])[first_clipped]

    linear = np.zeros(variable.degree + 1)
    linear[:2] = 1, spread
    excess = profile[..., None] * over_clipped(factor[:, None] * psi) - over_clipped(psi)
    excess_square = profile**2 * over_clipped(factor[:, None] ** 2)[..., 0]
    excess_square -= over_clipped(psi[:, :1])[..., 0]
    return profile[..., None] * linear - excess, profile**2 * (1 + spread**2) - excess_square


def _missed_variance(coefficients: FloatArray, mean_square: FloatArray) -> float:
    """The share, over all steps, that lies above the basis's degree."""
    variance = np.sum(mean_square - coefficients[..., 0] ** 2)
    if variance <= 1e-12 * np.sum(mean_square):  # Only rounding is left.
        return 0.0
    return max(0.0, float(1 - np.sum(coefficients[..., 1:] ** 2) / variance))


def build_demand(
    assignment: Assignment,
    expansions: Sequence[Expansion],
    feeder: Feeder,
    shape: tuple[int, int],
    terms: int,
) -> Demand:
    """The net demand of the parts and of all that stays constant, over (days, steps)."""

    def by_node(buses: IntArray, power: Array) -> Array:
        total = np.zeros(len(feeder), complex)
        np.add.at(total, feeder.bus_node[np.searchsorted(feeder.buses, buses)], power)
        return total

    parts = assignment.parts
    power = np.empty((len(parts) + 1, len(feeder)), complex)
    for group, part in enumerate(parts):
        power[group] = by_node(part.bus, part.power if part.kind == "load" else -part.power)
    power[-1] = by_node(assignment.constant_bus, assignment.constant_power)
    expansions = [*expansions, Expansion([(0, np.ones(shape), 1)])]
    return Demand(
        names=(*(part.name for part in parts), "constant"),
        p_mw=power.real.copy(),
        q_mvar=power.imag.copy(),
        weights=_weights(expansions, terms),
        missed_variance=np.array([each.missed_variance for each in expansions]),
    )


def _weights(expansions: Sequence[Expansion], terms: int) -> Weights:
    """A series that several entries share is kept once."""
    column_of: dict[int, int] = {}
    series: list[FloatArray] = []
    entries = []
    factors = []
    for group, expansion in enumerate(expansions):
        for term, values, factor in expansion.terms:
            if id(values) not in column_of:
                column_of[id(values)] = len(series)
                series.append(values)
            entries.append((group, term, column_of[id(values)]))
            factors.append(factor)
    entry_group, entry_term, entry_column = np.array(entries).T.copy()
    return Weights(
        series=np.ascontiguousarray(np.moveaxis(np.stack(series), 0, -1)),
        group=entry_group,
        term=entry_term,
        column=entry_column,
        factor=np.array(factors, float),
        groups=len(expansions),
        terms=terms,
    )
