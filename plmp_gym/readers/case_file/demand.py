"""The case's groups, turned into each node's power and each step's coefficients.

A group's weight z responds to the standardised variable ψ_1 that it follows:

    linear:     z = profile · (1 + spread · ψ_1)
    lognormal:  z = profile · exp(spread · ψ_1) / E[exp(spread · ψ_1)]
    clipped:    z = min(profile · (1 + spread · ψ_1), 1)

Its coefficients are the projections E[z ψ_n], which for the last two are found by quadrature.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Demand
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file.groups import Part
from plmp_gym.readers.measurements.fit import NOTABLE_MISSED_VARIANCE


@dataclass(frozen=True, eq=False)
class Expansion:
    """One part in the basis."""

    terms: list[tuple[int, FloatArray, float]]
    """Each k that is not zero, with a series [day, step] and the factor on it."""
    missed_variance: float = 0.0
    measured: FloatArray | None = None
    """[day, step] The weight that it had, if it has a forecast."""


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


def expand(part: Part, values: Mapping[str, FloatArray], germ: Germ, notes: list[str]) -> Expansion:
    """A part that is certain, or follows a variable of `[germ]`."""
    group = part.table
    profile = values[part.column]
    if group.normalize:
        profile = profile / divisor(part, values, slice(None))
    response = "linear" if part.q_of and group.response == "clipped" else group.response
    if not (profile.any() or part.q_of):
        notes.append(f"{part.name} has no power: {part.column!r} is 0 throughout.")
    if response == "clipped" and profile.max() > 2:
        found = f"{part.name}: {part.column!r} reaches {profile.max():g}, but is clipped at 1"
        notes.append(f"{found}. If it is not a share of rated power, set `normalize = true`.")
    if not group.spread:
        certain = np.minimum(profile, 1) if response == "clipped" else profile
        return Expansion([(0, certain, 1)])

    index = germ.index(str(group.germ))
    terms = [0, *(germ.term(index, degree) for degree in range(1, germ.degree + 1))]
    if response == "linear":
        return Expansion([(0, profile, 1), (terms[1], profile, group.spread)])
    project = _lognormal if response == "lognormal" else _clipped
    coefficients, mean_square = project(profile, group.spread, germ.variables[index])
    missed = _missed_variance(coefficients, mean_square)
    if missed > NOTABLE_MISSED_VARIANCE:
        notes.append(
            f"{part.owner}: degree {germ.degree} misses {missed:.1%} of the variance of its "
            f"{response} response. A higher `degree` captures more."
        )
    return Expansion([(k, coefficients[..., n], 1) for n, k in enumerate(terms)], missed)


def _lognormal(
    profile: FloatArray, spread: float, variable: Variable
) -> tuple[FloatArray, FloatArray]:
    """The coefficients [day, step, n], and E[z²] [day, step]."""
    psi, weights = variable.basis_at_nodes()
    factor = np.exp(spread * (psi[:, 1] - psi[:, 1].max()))
    # For a gamma variable, E[z²] is finite only below a spread of √shape / 2.
    is_gamma = variable.distribution == "gamma"
    if (is_gamma and 4 * spread**2 >= variable.parameters[0]) or variable.diverges(factor**2):
        raise PLMPError(
            f"the tail of {variable.name!r} is too heavy for a lognormal response, which would "
            "have infinite variance. Lower `spread`, or choose a lighter tail."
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
    parts: Sequence[Part],
    constant: Sequence[tuple[int, complex]],
    expansions: Sequence[Expansion],
    feeder: Feeder,
    terms: int,
) -> Demand:
    """The net demand of the parts, and of the buses and powers that stay constant as the last."""
    power = np.zeros((len(expansions), len(feeder)), complex)
    for group, part in enumerate(parts):
        nodes = [feeder.node_of[bus] for bus in part.bus.tolist()]
        np.add.at(power[group], nodes, part.power if part.kind == "load" else -part.power)
    for bus, own_power in constant:
        power[-1, feeder.node_of[bus]] += own_power
    return Demand(
        names=(*(part.name for part in parts), "constant"),
        p_mw=power.real.copy(),
        q_mvar=power.imag.copy(),
        weights=_weights(expansions, terms),
        missed_variance=np.array([each.missed_variance for each in expansions]),
    )


def _weights(expansions: Sequence[Expansion], terms: int) -> Weights:
    """A series that several entries share is kept once."""
    entries = [(group, *term) for group, each in enumerate(expansions) for term in each.terms]
    group, term, series, factor = zip(*entries, strict=True)
    distinct = {id(values): values for values in series}
    column_of = {key: column for column, key in enumerate(distinct)}
    return Weights(
        series=np.ascontiguousarray(np.moveaxis(np.array([*distinct.values()]), 0, -1)),
        group=np.array(group),
        term=np.array(term),
        column=np.array([column_of[id(values)] for values in series]),
        factor=np.array(factor, float),
        groups=len(expansions),
        terms=terms,
    )
