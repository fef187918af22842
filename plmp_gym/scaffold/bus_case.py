"""A first case with no grid: one meter in its real size, a table of prices, or both."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from plmp_gym.case.clock import HOUR
from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.case_file.schema import HISTORY
from plmp_gym.readers.tables.catalog import Offer, TableGroup
from plmp_gym.readers.tables.names import as_words
from plmp_gym.readers.tables.resample import Signal, tariff_advice
from plmp_gym.readers.tables.series import read_signals
from plmp_gym.scaffold.draft import Draft, DraftGroup

METER_SIGNS = {"load": 1, "net": 1, "import": 1, "export": -1, "pv": 1}
"""The roles of a meter's columns, and how each counts toward the load."""
UNITS = {"W": 0.001, "kW": 1, "MW": 1000, "Wh": 0.001, "kWh": 1, "MWh": 1000}
"""In kW or kWh."""
_UNIT_IN_NAME = re.compile(r"(?<![^\W\d_])(?:([km]) ?)?w(?:atts?)?(h)?( ?/ ?h)?(?![^\W\d_])")
_MOST_FILLED_HOURS = 3
"""Enough for the holes that a clock change leaves. To fill more is the user's choice."""

_OPTIONS = """\
# The environment's options, for `-o`. The battery and the tariff are examples: put in your own.

# The efficiency is that of a round trip.
device = { name = "battery", capacity_kwh = 10, power_kw = 5, efficiency = 0.9 }

# All prices are per MWh, so 0.30 per kWh is 300.
[tariff]
"""
_TIME_OF_USE = """\
# What an imported MWh costs in each hour of the day, by the local clock.
price = [
    150, 150, 150, 150, 150, 150,  # from 0:00
    150, 300, 300, 300, 300, 300,  # from 6:00
    300, 300, 300, 300, 400, 400,  # from 12:00
    400, 400, 400, 300, 150, 150,  # from 18:00
]
export_price = 60  # what an exported MWh earns
"""
_DYNAMIC = """\
price = "real-time"  # the case's own price, for imports and exports
import_fee = 150  # network charges and taxes on top of it
"""


def options_text(*, has_prices: bool) -> str:
    """A meter's file of options."""
    return _OPTIONS + (_DYNAMIC if has_prices else _TIME_OF_USE)


def complete_for_bus(draft: Draft, tables: list[TableGroup], unit: str | None) -> None:
    signals = read_signals(tables, list(draft.chosen.values()), [])
    if "step_minutes" not in draft.keys:
        _keep_own_step(draft, signals.values())
    if "fill_gaps" not in draft.keys:
        _fill_short_gaps(draft, signals)
    meter = {role: signals[name] for role, name in draft.chosen.items() if role in METER_SIGNS}
    units = _units([signal.offer for signal in meter.values()], unit)
    to_kw = {}
    for role, signal in meter.items():
        offer = signal.offer
        remark = f"The column {offer.name!r} is taken in {units[offer]}"
        if units[offer].endswith("h") and signal.kind == "level":
            entry = draft.entries[offer.group.number]
            entry["energy"] = [*np.ravel(entry.get("energy", [])).tolist(), offer.name]
            remark += " per interval"
        to_kw[role] = UNITS[units[offer]]
        if role in ("export", "pv") and signal.values.sum() < 0:
            to_kw[role] *= -1
            remark += ", with its sign turned"
        draft.remarks.append(remark + (", and is positive for imports." if role == "net" else "."))

    # Where the meter is not the load itself, the load is what it reads plus the PV's output.
    load_roles = ["load"] if "load" in meter else [role for role in meter if meter.keys() - {"pv"}]
    sums = {
        "load": {meter[role].offer: METER_SIGNS[role] * to_kw[role] for role in load_roles},
        "PV": {meter[role].offer: to_kw[role] for role in meter.keys() & {"pv"}},
    }
    draft.groups = [_group(subject, terms, draft) for subject, terms in sums.items() if terms]


def _group(subject: str, terms: dict[Offer, float], draft: Draft) -> DraftGroup:
    """The group for a weighted sum of columns in kW, which is derived unless it is one column."""
    (first, weight), *others = terms.items()
    column = first.name
    if any(offer.group is not first.group for offer in terms):
        raise PLMPError(
            f"The load is made of {shortlist(offer.name for offer in terms)}, so put them in one "
            "table. A meter's bill is the same without --pv-column."
        )
    if others or weight < 0:
        weights: dict[str, float] = defaultdict(float)
        for offer, factor in terms.items():
            for index, share in offer.terms.items():
                weights[first.group.tables[0].names[index]] += factor * share
        entry = draft.entries[first.group.number]
        entry["derive"] = {**entry.get("derive", {}), f"own {subject}": dict(weights)}
        column = f"{first.group.entry.prefix}own {subject}"
        weight = 1
    keys = {"profile": column, "p_mw": weight / 1000, "forecast": HISTORY}
    return DraftGroup(subject, keys, [column])


def _units(offers: list[Offer], stated: str | None) -> dict[Offer, str]:
    """Each column's key of `UNITS`. A stated one is for those without one, or else for all."""
    spelled = {unit.lower(): unit for unit in UNITS}
    if stated is not None and stated.lower() not in spelled:
        raise PLMPError(f"--unit: there is no unit {stated!r}. {suggest(stated, UNITS)}")
    units = {}
    for offer in offers:
        parts = _UNIT_IN_NAME.findall(as_words(offer.heading))
        found = {f"{prefix}w{'' if per_hour else hour}" for prefix, hour, per_hour in parts}
        if len(found) == 1:
            units[offer] = spelled[found.pop()]
    unknown = [offer for offer in offers if offer not in units]
    if stated is not None:
        return units | dict.fromkeys(unknown or offers, spelled[stated.lower()])
    if unknown:
        raise PLMPError(
            f"{unknown[0]}: its name does not tell its unit. Give it with --unit: "
            "W, kW or MW for power, and Wh, kWh or MWh for the energy of each interval."
        )
    return units


def _keep_own_step(draft: Draft, signals: Iterable[Signal]) -> None:
    """Averaging would hide the spikes that storage lives on."""
    seconds = np.gcd.reduce(np.concatenate([np.diff(x.timeline.edges) for x in signals]))
    minutes = next(n for n in range(1, 1441) if 1440 % n == 0 and 60 * n >= seconds)
    own = "the finest in the table" if 60 * minutes == seconds else "which averages the table's"
    draft.keys["step_minutes"] = minutes
    draft.remarks.append(f"The step is {minutes} minutes, {own}.")


def _fill_short_gaps(draft: Draft, signals: dict[str, Signal]) -> None:
    """Prices are held, but not beside a register, whose whole rise would then come in one step."""
    gapped = [signal for signal in signals.values() if signal.gap_seconds.any()]
    if not gapped or not all(map(_has_only_short_gaps, gapped)):
        return
    draft.keys["fill_gaps"] = max(int(np.diff(signal.slots).max()) - 1 for signal in gapped)
    for role in draft.chosen.keys() - METER_SIGNS.keys():
        group = signals[draft.chosen[role]].offer.group
        if not group.entry.cumulative:
            draft.entries[group.number].setdefault("fill", "hold")


def _has_only_short_gaps(signal: Signal) -> bool:
    """The hours of another tariff, whose values are in another column, are no such gaps."""
    is_dense = 2 * len(signal.slots) > np.ptp(signal.slots)
    is_short = signal.gap_seconds.max() <= _MOST_FILLED_HOURS * HOUR
    return bool(is_dense and is_short and not tariff_advice(signal.offer))
