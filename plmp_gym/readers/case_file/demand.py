"""The case's groups, turned into each node's power and each step's coefficients."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Demand, Plant, Varying
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.case_file.projection import project
from plmp_gym.readers.case_file.schema import Group, PVGroup, Settings
from plmp_gym.readers.grids.grid import Elements, Grid
from plmp_gym.readers.tables.profiles import Profiles

NOTABLE_MISSED_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class _Members:
    """One group with the grid's elements that it takes."""

    name: str
    group: Group
    elements: Elements
    sign: int
    """1 for demand, -1 for generation."""


def build_demand(
    settings: Settings, grid: Grid, profiles: Profiles, germ: Germ, mistakes: Mistakes
) -> tuple[Demand, tuple[Plant, ...], list[str]]:
    """The net demand of the groups and of all that stays constant, with notes."""
    loads, other_loads = _assign("load", settings.load, grid.loads, 1)
    plants, other_plants = _assign("pv", settings.pv, grid.static_generators, -1)
    members, feeder = loads + plants, grid.feeder
    count, steps = len(members) + 1, 24 * 60 // settings.step_minutes
    _check_size(count, profiles.days * steps * len(germ.terms), len(feeder))

    power = np.zeros((count, len(feeder)), complex)
    shape = np.zeros((profiles.days, steps, count, len(germ.terms)))
    missed, notes = np.zeros(count), []
    for i, each in enumerate(members):
        power[i] = each.sign * _at_nodes(feeder, *_element_power(each))
        with mistakes.under(each.name):
            profile = _profile(each.group, profiles)
            shape[:, :, i], missed[i] = _coefficients(each.group, profile, germ)
            notes += _power_notes(each, power[i]) + _shape_notes(each, profile, missed[i], germ)
    for sign, elements in ((1, other_loads), (-1, other_plants), (1, grid.fixed)):
        power[-1] += sign * _at_nodes(feeder, elements.bus, _nameplate(elements) * elements.scaling)
    shape[:, :, -1, 0] = 1
    names = (*(each.name for each in members), "constant")
    demand = Demand(names, power.real.copy(), power.imag.copy(), Weights.from_dense(shape), missed)
    curtailable = [plant for i, each in enumerate(members) for plant in _plants(i, each, profiles)]
    return demand, tuple(curtailable), notes


def varying(value: float | str, profiles: Profiles) -> Varying:
    """A number as it is, and a column's name as its values."""
    return profiles.values[value] if isinstance(value, str) else value


def _plants(index: int, members: _Members, profiles: Profiles) -> list[Plant]:
    if not isinstance(members.group, PVGroup) or not (cost := members.group.curtailment_cost):
        return []
    costs = varying(cost.linear, profiles), cost.quadratic, cost.variance
    buses, power = _element_power(members)
    return [
        Plant(bus, each.real, each.imag, index, index, *costs)
        for bus, each in zip(buses.tolist(), power.tolist(), strict=True)
        if each.real > 0
    ]


def _check_size(groups: int, coefficients: int, nodes: int) -> None:
    if (size := groups * max(coefficients, nodes)) > MAX_COEFFICIENTS:
        raise PLMPError(
            f"{groups - 1:,} groups need {size:,} numbers, above the limit of "
            f"{MAX_COEFFICIENTS:,}. Merge groups, shorten the profiles, or lower `degree`."
        )


def _assign(
    kind: str, groups: list[Group], elements: Elements, sign: int
) -> tuple[list[_Members], Elements]:
    """Each group's elements, and those that no group takes."""
    unnamed = ~np.isin(elements.bus, [bus for group in groups for bus in group.buses or ()])
    members, left = [], np.ones(len(elements.bus), bool)
    for number, group in enumerate(groups, 1):
        taken = unnamed if group.buses is None else np.isin(elements.bus, group.buses)
        members.append(_Members(f"{kind} {number}", group, _select(elements, taken), sign))
        left &= ~taken
    return members, _select(elements, left)


def _select(elements: Elements, chosen: Array) -> Elements:
    return Elements(
        elements.bus[chosen],
        elements.p_mw[chosen],
        elements.q_mvar[chosen],
        elements.scaling[chosen],
    )


def _nameplate(elements: Elements) -> Array:
    """[element] P + jQ in MVA."""
    return elements.p_mw + 1j * elements.q_mvar


def _at_nodes(feeder: Feeder, buses: Array, power: Array) -> Array:
    total = np.zeros(len(feeder), complex)
    np.add.at(total, feeder.bus_node[np.searchsorted(feeder.buses, buses)], power)
    return total


def _element_power(members: _Members) -> tuple[Array, Array]:
    """[element] Its bus, and its P + jQ in MVA where the profile is 1."""
    group, elements = members.group, members.elements
    if group.p_mw is None:
        scaling = elements.scaling if group.scaling is None else group.scaling
        return elements.bus, group.scale * _nameplate(elements) * scaling
    buses = np.unique(elements.bus if group.buses is None else group.buses)
    existing = np.zeros(len(buses), complex)
    np.add.at(existing, np.searchsorted(buses, elements.bus), _nameplate(elements))
    q_per_p = np.divide(
        existing.imag, existing.real, np.zeros(len(buses)), where=existing.real != 0
    )
    return buses, group.scale * group.p_mw * (1 + 1j * q_per_p)


def _profile(group: Group, profiles: Profiles) -> Array:
    profile = profiles.values[group.profile]
    if not group.normalize:
        return profile
    if (peak := profile.max()) <= 0:
        raise PLMPError(
            f"`normalize` divides by the peak, but {group.profile!r} is never above 0. "
            "Loads and PV both need positive profiles."
        )
    return profile / peak


def _coefficients(group: Group, profile: Array, germ: Germ) -> tuple[Array, float]:
    """[day, step, k] and the share of the variance that the basis misses."""
    coefficients = np.zeros((*profile.shape, len(germ.terms)))
    if not group.spread:
        coefficients[..., 0] = np.minimum(profile, 1) if group.response == "clipped" else profile
        return coefficients, 0.0
    index = [variable.name for variable in germ.variables].index(str(group.germ))
    terms = [0, *(germ.term(index, degree) for degree in range(1, germ.degree + 1))]
    coefficients[..., terms], missed = project(
        group.response, profile, group.spread, germ.variables[index]
    )
    return coefficients, missed


def _power_notes(members: _Members, power: Array) -> list[str]:
    group, elements = members.group, members.elements
    element = "load" if members.sign > 0 else "static generator"
    bare = [] if group.p_mw is not None else sorted(set(group.buses or ()) - set(elements.bus))
    if power.any() or 0 in (group.scale, group.scaling, group.p_mw):
        lacking = f"the grid has no {element} at bus {shortlist(bare)}. Set `p_mw` to add one."
        return [f"{members.name}: {lacking}"] if bare else []
    if len(elements.bus) == 0:
        cause = f"it takes no {element} of the grid. Set `buses` and `p_mw` to add some."
    elif _nameplate(elements).any():
        cause = "the grid's `scaling` is 0. Set `scaling = 1` in the group to use the nameplates."
    else:
        cause = "its nameplates are 0. Set `p_mw`."
    return [f"{members.name} has no power: {cause}"]


def _shape_notes(members: _Members, profile: Array, missed: float, germ: Germ) -> list[str]:
    notes = []
    if missed > NOTABLE_MISSED_VARIANCE:
        notes.append(
            f"{members.name}: degree {germ.degree} misses {missed:.1%} of the variance of its "
            f"{members.group.response} response. A higher `degree` captures more."
        )
    if not profile.any():
        notes.append(f"{members.name} has no power: {members.group.profile!r} is 0 throughout.")
    if members.group.response == "clipped" and profile.max() > 2:
        notes.append(
            f"{members.name}: {members.group.profile!r} reaches {profile.max():g}, but is clipped "
            "at 1. If it is not a share of rated power, set `normalize = true`."
        )
    return notes
