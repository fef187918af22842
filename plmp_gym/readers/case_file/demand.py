"""The case's groups, turned into each node's power and each step's coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Demand
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file.groups import Assignment, Part
from plmp_gym.readers.case_file.projection import project

NOTABLE_MISSED_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class Expansion:
    """One part in the basis."""

    terms: list[tuple[int, Array, float]]
    """Each k that is not zero, with a series [day, step] and the factor on it."""
    missed_variance: float = 0.0
    notes: list[str] = field(default_factory=list)


def check_size(parts: Sequence[Part], steps: int, nodes: int, degree: int) -> None:
    series = sum(1 if part.table.response == "linear" else degree + 1 for part in parts)
    series += sum(part.table.forecast is not None for part in parts)
    if (size := max((series + 1) * steps, (len(parts) + 1) * nodes)) > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{len(parts):,} groups need {size:,} numbers, above the limit of "
            f"{MAX_COEFFICIENTS:,}. Merge groups, shorten the profiles, or lower `degree`."
        )


def divisor(part: Part, values: Mapping[str, Array], days: slice | Array) -> float:
    """What `normalize` divides the part's column by: its peak on these days."""
    if not part.table.normalize:
        return 1.0
    if part.q_of and part.table.p_mw is not None:  # Both columns are in one unit.
        return divisor(part.q_of, values, days)
    profile = values[part.column][days]
    if not profile.any() and (part.q_of or part.table.profile_by):
        return 1.0
    if (peak := np.abs(profile).max() if part.q_of else profile.max()) <= 0:
        raise PLMPError(
            f"`normalize` divides by the peak, but {part.column!r} is never above 0. "
            "Loads and PV both need positive profiles."
        )
    return float(peak)


def expand(part: Part, values: Mapping[str, Array], germ: Germ) -> Expansion:
    """A part that is certain, or follows a variable of `[germ]`."""
    group, profile = part.table, values[part.column]
    if group.normalize:
        profile = profile / divisor(part, values, slice(None))
    response = "linear" if part.q_of and group.response == "clipped" else group.response
    notes = _profile_notes(part, profile)
    if not group.spread:
        certain = np.minimum(profile, 1) if response == "clipped" else profile
        return Expansion([(0, certain, 1)], notes=notes)
    index = [variable.name for variable in germ.variables].index(str(group.germ))
    ks = [0, *(germ.term(index, degree) for degree in range(1, germ.degree + 1))]
    if response == "linear":
        return Expansion([(0, profile, 1), (ks[1], profile, group.spread)], notes=notes)
    coefficients, missed = project(response, profile, group.spread, germ.variables[index])
    if missed > NOTABLE_MISSED_VARIANCE:
        notes.insert(
            0,
            f"{part.owner}: degree {germ.degree} misses {missed:.1%} of the variance of its "
            f"{response} response. A higher `degree` captures more.",
        )
    return Expansion([(k, coefficients[..., n], 1) for n, k in enumerate(ks)], missed, notes)


def build_demand(
    assignment: Assignment,
    expansions: Sequence[Expansion],
    feeder: Feeder,
    shape: tuple[int, int],
    terms: int,
) -> Demand:
    """The net demand of the parts and of all that stays constant, over (days, steps)."""
    parts = assignment.parts
    power = np.zeros((len(parts) + 1, len(feeder)), complex)
    placed = [(part.bus, part.power if part.kind == "load" else -part.power) for part in parts]
    placed.append((assignment.constant_bus, assignment.constant_power))
    for total, (buses, values) in zip(power, placed, strict=True):
        np.add.at(total, feeder.bus_node[np.searchsorted(feeder.buses, buses)], values)
    expansions = [*expansions, Expansion([(0, np.ones(shape), 1)])]
    return Demand(
        (*(part.name for part in parts), "constant"),
        power.real.copy(),
        power.imag.copy(),
        _weights(expansions, terms),
        np.array([each.missed_variance for each in expansions]),
    )


def _weights(expansions: Sequence[Expansion], terms: int) -> Weights:
    """A series that several entries share is kept once."""
    places: dict[int, int] = {}
    series: list[Array] = []
    entries, factors = [], []
    for group, expansion in enumerate(expansions):
        for term, values, factor in expansion.terms:
            if id(values) not in places:
                places[id(values)] = len(series)
                series.append(values)
            entries.append((group, term, places[id(values)]))
            factors.append(factor)
    groups, ks, columns = np.array(entries).T.copy()
    stacked = np.ascontiguousarray(np.moveaxis(np.stack(series), 0, -1))
    return Weights(stacked, groups, ks, columns, np.array(factors, float), len(expansions), terms)


def _profile_notes(part: Part, profile: Array) -> list[str]:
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
