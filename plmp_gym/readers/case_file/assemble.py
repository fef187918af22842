"""From a case file's settings to a `Case`."""

import math
from datetime import date, datetime, timedelta

import numpy as np

from plmp_gym.case.bounds import MAX_BASIS_TERMS
from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case, Generator, Slack
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.consistency import validate
from plmp_gym.readers.case_file.demand import build_demand, varying
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.tables.profiles import Profiles, read_profiles
from plmp_gym.readers.tables.samples import read_samples

# Arrays of germs need a variable, even in a case where nothing is uncertain.
_PLACEHOLDER_GERM = {"unused": schema.Normal(distribution="normal")}


def assemble(file: CaseFile) -> Case:
    """Read the grid and the profiles, and resolve every name."""
    mistakes = Mistakes(str(file.source.path))
    settings, grid = validate(file.table, mistakes)
    germ, germ_notes = _germ(settings, mistakes)
    with mistakes.under("profiles"):
        profiles = read_profiles(settings.profiles, settings.columns, **settings.reader_options)
        with mistakes.under("example_day"):
            example_day = _day_number(settings.example_day, profiles)
    mistakes.raise_any()
    with mistakes.under("load and pv"):
        demand, plants, notes = build_demand(settings, grid, profiles, germ, mistakes)
    generators = []
    for number, table in enumerate(settings.generator, 1):
        with mistakes.under(f"p_mw in generator {number}"):
            generators.append(_generator(table, profiles, settings.step_minutes))
    mistakes.raise_any()
    default_bus = settings.default_bus
    return Case(
        name=settings.name or file.name,
        feeder=grid.feeder,
        germ=germ,
        demand=demand,
        slack=_slack(settings.slack.cost, profiles, demand.weights.series.shape[:2]),
        generators=tuple(generators),
        base_mva=settings.base_mva,
        risk=settings.risk,
        margin=settings.margin,
        voltage_pu=settings.voltage_pu,
        flow_limit=settings.flow_limit,
        start=profiles.start,
        step_minutes=settings.step_minutes,
        example_day=example_day,
        default_bus=_remotest_bus(grid.feeder) if default_bus is None else default_bus,
        notes=tuple(dict.fromkeys([*grid.notes, *germ_notes, *profiles.notes, *notes])),
        network=settings.network,
        infeasible=settings.infeasible,
        curtailable=plants,
    )


def _germ(settings: schema.Settings, mistakes: Mistakes) -> tuple[Germ, list[str]]:
    tables, degree = settings.germ or _PLACEHOLDER_GERM, settings.degree
    if (terms := math.comb(len(tables) + degree, degree)) > MAX_BASIS_TERMS:
        mistakes.add(
            "degree",
            f"{degree} with {len(tables)} germ variables makes {terms:,} basis terms, above the "
            f"limit of {MAX_BASIS_TERMS}. Lower it, or use fewer variables.",
        )
        mistakes.raise_any()
    variables, notes = [], []
    for name, table in tables.items():
        with mistakes.under(f"germ.{name}"):
            if isinstance(table, schema.Samples):
                parameters, empty = read_samples(
                    table.file, table.column, decimal=settings.decimal, encoding=settings.encoding
                )
                notes += empty
            else:
                parameters = np.array(list(table.model_dump(exclude={"distribution"}).values()))
            variables.append(Variable.create(name, table.distribution, parameters, degree))
    return Germ(tuple(variables), degree), notes


def _day_number(day: int | date, profiles: Profiles) -> int:
    first = datetime.fromisoformat(profiles.start).date()
    number = (day - first).days if isinstance(day, date) else day
    if not 0 <= number < profiles.days:
        raise PLMPError(
            f"{day} is outside the profiles. Choose from days 0 to {profiles.days - 1}, which are "
            f"{first} to {first + timedelta(profiles.days - 1)}."
        )
    return number


def _slack(cost: schema.Cost, profiles: Profiles, shape: tuple[int, ...]) -> Slack:
    linear = np.full(shape, varying(cost.linear, profiles), float)
    return Slack(linear, cost.quadratic, cost.variance)


def _generator(table: schema.GeneratorTable, profiles: Profiles, step_minutes: int) -> Generator:
    low, high = (varying(end, profiles) for end in table.p_mw)
    if (crossed := np.flatnonzero(np.greater(low, high))).size:
        time = datetime.fromisoformat(profiles.start)
        time += timedelta(minutes=step_minutes * int(crossed[0]))
        raise PLMPError(
            f"{table.p_mw[0]!r} is above {table.p_mw[1]!r} at {crossed.size:,} steps, first at "
            f"{time:%Y-%m-%d %H:%M}. Write the lower limit first, and check the columns' signs."
        )
    cost = table.cost
    linear = varying(cost.linear, profiles)
    return Generator(table.bus, (low, high), table.q_mvar, linear, cost.quadratic, cost.variance)


def _remotest_bus(feeder: Feeder) -> int:
    """The bus with the largest resistance to its root; of several, the lowest."""
    resistance = feeder.sum_along_path(feeder.resistance)[feeder.bus_node]
    return int(feeder.buses[np.isclose(resistance, resistance.max(), 1e-9, 0).argmax()])
