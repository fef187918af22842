"""Perfect foresight for any site and any number of days, as one sparse linear program.

Each device has its charging, discharging and energy at each step. The meter has its import and
export within the limits, the excess beyond each, and the own load, which curtailing PV raises. Each
month has its peak:

    e′ = retention · e − drain + gain · charging − loss · discharging
    import + its excess − export − its excess = own load + Σ (charging − discharging)
    import + its excess ≤ peak

Doing two opposite things at once can pay: with losses at a negative price, or where an export earns
more than an import costs. There the two must share the step's time. Only where a plan still does
both, a binary variable bars it, and HiGHS solves the program again.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.stage import store_of
from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.store import energy_before, within_envelope

_LEAST_SECONDS = 2.0
_SECONDS_A_STEP = 0.002
"""The time limit on the binaries of one plan."""
_ROUNDING = 1e-7
_QUIET_METER_NOW = 1e-4
_QUIET_STORES_NOW = 1e-5
_URGENT_FIRST = 3e-6
_QUIET_STORES = 1e-8
"""Small costs that settle ties, as shares of a typical price."""
_Pair = tuple[IntArray, IntArray]
"""Two sets of columns, of which a plan may use only one."""


class Plan(NamedTuple):
    """In MW and MWh."""

    power: FloatArray
    energy: FloatArray
    """Each [step, device]."""
    curtailed: FloatArray
    """[step]"""
    shortfall: float
    """The most by which a better plan may beat it, after the time limit. Otherwise 0."""


class _Columns:
    """Where the unknowns stand.

    Attributes:
        charge, discharge, energy: [step, device]
        imports, exports: [step, (within the limit, excess)]
        kept: [device] What the first step keeps of the energy at the start.
        own_load: [step] Less the PV that is not curtailed.
        peak: [month]
    """

    def __init__(self, steps: int, devices: int, months: int) -> None:
        self.count = 0
        self.charge = self._next(steps, devices)
        self.discharge = self._next(steps, devices)
        self.energy = self._next(steps, devices)
        self.imports = self._next(steps, 2)
        self.exports = self._next(steps, 2)
        self.kept = self._next(devices)
        self.own_load = self._next(steps)
        self.peak = self._next(months)

    def _next(self, *shape: int) -> IntArray:
        first = self.count
        self.count += int(np.prod(shape))
        return np.arange(first, self.count, dtype=np.int32).reshape(shape)


class Program:
    """The program of some stages [step, device]. It stays warm from one plan to the next.

    Its unknowns are in units of each device's rated power, or of a step at that power.
    """

    def __init__(self, stages: Array, salvage: FloatArray) -> None:
        self._stages = stages
        self._rates = rates = stages[:, 0]
        self._store = store_of(stages)
        self._first_store = store_of(stages[0])
        self._salvage = salvage
        self._has_losses = stages["gain"] != stages["loss"]
        rated_mw = np.maximum(stages["power_max"], -stages["power_min"]).max(axis=0)
        self._unit_mw = float(rated_mw.max()) or 1e-3
        self._rated_mw = np.where(rated_mw > 0, rated_mw, self._unit_mw)
        self._step_mwh = self._rated_mw * rates["hours"][0]

        month = np.cumsum(np.append(0, rates["peak_kept"][1:] == 0))
        months = month[-1] + 1 if rates["peak_price"].any() else 0
        self._peak_price = rates["peak_price"][np.searchsorted(month, np.arange(months))]
        self._columns = _Columns(len(stages), len(rated_mw), months)
        self._highs = self._new_model(month)
        self._lasting_rows = self._highs.getNumRow()

    def solve(
        self,
        outcomes: Array,
        energy: FloatArray,
        *,
        peak_mw: float = 0.0,
        energy_cost: FloatArray | None = None,
        acts_now: bool = False,
    ) -> Plan:
        """The best plan.

        Args:
            outcomes: [step]
            energy: [device] At the start.
            peak_mw: The running peak at the start.
            energy_cost: [step, device] A further cost of each MWh that a step leaves.
            acts_now: Whether only the first step will be played. Then that one alone gets binaries,
                and ties are settled for it.
        """
        columns = self._columns
        cost, money = self._costs(outcomes, energy_cost)
        if acts_now:
            self._settle_ties(cost, energy)
        lower, upper = self._bounds(outcomes, energy, peak_mw)
        every = np.arange(len(cost), dtype=np.int32)
        self._highs.changeColsCost(len(every), every, cost)
        self._highs.changeColsBounds(len(every), every, lower, upper)
        self._share_steps(cost, upper)
        self._highs.run()
        status = self._highs.getModelStatus().name
        if status != "kOptimal":
            raise PLMPError(f"HiGHS found no plan ({status}). Check the devices' sizes.")
        values = np.array(self._highs.getSolution().col_value)
        values, shortfall = self._unopposed(values, cost, upper, 1 if acts_now else len(outcomes))

        power = (values[columns.charge] - values[columns.discharge]) * self._rated_mw
        curtailed = values[columns.own_load] * self._unit_mw - outcomes["own_load"]
        return Plan(power, values[columns.energy] * self._step_mwh, curtailed, shortfall * money)

    def _new_model(self, month: IntArray) -> Any:
        """The rows, which are the same for all plans."""
        from scipy.sparse import csr_array

        stages = self._stages
        columns = self._columns
        balance = np.arange(stages.size).reshape(stages.shape)
        meter = stages.size + np.arange(len(stages))[:, None]
        peak = meter + len(stages)
        share = self._rated_mw / self._unit_mw
        entries: list[tuple[Any, Any, Any]] = [
            (balance, columns.energy, 1.0),
            (balance[0], columns.kept, -1.0),
            (balance[1:], columns.energy[:-1], -stages["retention"][1:]),
            (balance, columns.charge, -stages["gain"] / stages["hours"]),
            (balance, columns.discharge, stages["loss"] / stages["hours"]),
            (meter, columns.charge, -share),
            (meter, columns.discharge, share),
            (meter, columns.imports, 1.0),
            (meter, columns.exports, -1.0),
            (meter, columns.own_load[:, None], -1.0),
        ]
        if len(columns.peak):
            entries += [(peak, columns.imports, 1.0), (peak, columns.peak[month, None], -1.0)]
        flat = [[each.ravel() for each in np.broadcast_arrays(*entry)] for entry in entries]
        row, column, value = map(np.concatenate, zip(*flat, strict=True))
        matrix = csr_array((value, (row, column)))

        most = np.zeros(matrix.shape[0])
        most[balance] = -stages["drain"] / self._step_mwh
        least = np.where(np.arange(len(most)) < peak.min(), most, -np.inf)
        highs = _solver(presolve="off")
        highs.addVars(columns.count, np.zeros(columns.count), np.zeros(columns.count))
        highs.addRows(
            len(most), least, most, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        return highs

    def _costs(self, outcomes: Array, energy_cost: FloatArray | None) -> tuple[FloatArray, float]:
        """The objective [column], and its unit in currency."""
        rates = self._rates
        columns = self._columns
        unit_mwh = self._unit_mw * rates["hours"][0]
        buy = rates["buy"] + outcomes["price"]
        sell = rates["sell"] + rates["sell_follows"] * outcomes["price"]
        typical = float(np.abs([buy, sell]).mean()) or 1.0
        excess = np.outer(rates["excess_price"], [0, 1])
        cost = np.zeros(columns.count)
        moved = (self._stages["wear_cost"] + _QUIET_STORES * typical) * self._step_mwh
        cost[columns.charge] = moved
        cost[columns.discharge] = moved
        cost[columns.imports] = (excess + buy[:, None]) * unit_mwh
        cost[columns.exports] = (excess - sell[:, None]) * unit_mwh
        cost[columns.peak] = self._peak_price * self._unit_mw
        cost[columns.energy[-1]] = -self._salvage * self._step_mwh
        if energy_cost is not None:
            cost[columns.energy] += energy_cost * self._step_mwh
        return cost / (typical * unit_mwh), float(typical * unit_mwh)

    def _settle_ties(self, cost: FloatArray, energy: FloatArray) -> None:
        """Exchange least now, then move the stores least, then serve first who can wait least."""
        columns = self._columns
        cost[[*columns.imports[0], *columns.exports[0], columns.own_load[0]]] += _QUIET_METER_NOW
        can_wait = np.logical_and.accumulate(self._stages["energy_min"] <= energy).sum(axis=0)
        rank = np.argsort(np.argsort(can_wait, kind="stable"))
        urgency = _URGENT_FIRST * (1 - rank / len(rank))
        share = self._rated_mw / self._unit_mw
        cost[columns.charge[0]] += (_QUIET_STORES_NOW - urgency) * share
        cost[columns.discharge[0]] += (_QUIET_STORES_NOW + urgency) * share

    def _bounds(
        self, outcomes: Array, energy: FloatArray, peak_mw: float
    ) -> tuple[FloatArray, FloatArray]:
        stages = self._stages
        columns = self._columns
        shares = (outcomes["up"][:, None], outcomes["down"][:, None])
        lowest, highest = np.array(within_envelope(self._store, *shares, stages["flexible_mw"]))
        lower = np.zeros(columns.count)
        upper = np.full(columns.count, np.inf)

        def bound(unknowns: IntArray, least: Any, most: Any, unit: Any) -> None:
            lower[unknowns] = least / unit
            upper[unknowns] = most / unit

        bound(columns.charge, np.maximum(lowest, 0), np.maximum(highest, 0), self._rated_mw)
        bound(columns.discharge, np.maximum(-highest, 0), np.maximum(-lowest, 0), self._rated_mw)
        bound(columns.energy, stages["energy_min"], stages["energy_max"], self._step_mwh)
        bound(columns.peak[:1], peak_mw, np.inf, self._unit_mw)
        least_load = outcomes["own_load"]
        most_load = least_load + outcomes["curtailable"]
        bound(columns.own_load, least_load, most_load, self._unit_mw)

        # An energy that was read from an observation may lie a hair outside the feasible range.
        first = self._first_store
        least = energy_before(first, first.energy_min, highest[0])
        most = energy_before(first, first.energy_max, lowest[0])
        kept = first.retention * np.clip(energy, least, most)
        bound(columns.kept, kept, kept, self._step_mwh)

        # The meter's bounds are as tight as can be, since a binary switches them.
        most_import = most_load + highest.sum(axis=1)
        most_export = -least_load - lowest.sum(axis=1)
        upper[columns.imports] = self._split(most_import, "import_limit")
        upper[columns.exports] = self._split(most_export, "export_limit")
        return lower, upper

    def _split(self, flow_mw: FloatArray, limit: str) -> FloatArray:
        """[step] -> [step, (within the limit, excess)] Its positive part, in the program's unit."""
        flow_mw = np.maximum(flow_mw, 0)
        within = np.minimum(flow_mw, self._rates[limit])
        return np.array([within, flow_mw - within]).T / self._unit_mw

    def _share_steps(self, cost: FloatArray, upper: FloatArray) -> None:
        """Where two opposite things pay at once, let them gain no more than by taking turns.

        That leaves little for the binaries to settle. Without it, `mpc`'s later steps would seem to
        earn most while the stores rest, so it would put their work off for ever.
        """
        highs = self._highs
        columns = self._columns
        if highs.getNumRow() > self._lasting_rows:
            earlier = np.arange(self._lasting_rows, highs.getNumRow(), dtype=np.int32)
            highs.deleteRows(len(earlier), earlier)
        resells = self._reselling_pays(cost)
        is_negative = (cost[columns.imports[:, 0]] < 0) | (cost[columns.exports[:, 0]] > 0)
        both_may_pay = resells[:, None] | (is_negative[:, None] & self._has_losses)
        if not both_may_pay.any():
            return
        imports = columns.imports[resells]
        _take_turns(highs, imports, columns.exports[resells], upper)
        charge = columns.charge[both_may_pay, None]
        _take_turns(highs, charge, columns.discharge[both_may_pay, None], upper)
        # No more is imported than the devices and the own load take.
        weights = np.append([1, 1], -self._rated_mw / self._unit_mw)
        most_load = upper[columns.own_load[resells]].clip(0)
        _add_rows(highs, np.hstack([imports, columns.charge[resells]]), weights, most_load)

    def _reselling_pays(self, cost: FloatArray) -> BoolArray:
        """[step]"""
        return cost[self._columns.imports[:, 0]] + cost[self._columns.exports[:, 0]] < -1e-12

    def _unopposed(
        self, values: FloatArray, cost: FloatArray, upper: FloatArray, steps: int
    ) -> tuple[FloatArray, float]:
        """The best plan that does no two opposite things in its first steps, and its shortfall."""
        pairs = self._opposed(values, cost, steps)
        if not pairs:
            return values, 0.0
        deadline = time.monotonic() + _LEAST_SECONDS + _SECONDS_A_STEP * len(self._stages)
        least_cost = float(cost @ values)
        highs = _solver(mip_rel_gap=0.0, mip_abs_gap=1e-8, mip_feasibility_tolerance=1e-8)
        highs.passModel(self._highs.getLp())
        while pairs:
            for pair in pairs:
                _bar(highs, pair, upper)
            highs.setOptionValue("time_limit", max(deadline - time.monotonic(), 0.01))
            highs.run()
            least_cost = max(least_cost, highs.getInfo().mip_dual_bound)
            if highs.getSolution().value_valid:
                values = np.array(highs.getSolution().col_value)[: len(cost)]
            if highs.getModelStatus().name != "kOptimal":
                return values, max(float(cost @ self._netted(values)) - least_cost, 1e-12)
            pairs = self._opposed(values, cost, steps)
        return values, 0.0

    def _opposed(self, values: FloatArray, cost: FloatArray, steps: int) -> list[_Pair]:
        """The columns that a plan uses at once in its first steps, where that gains."""
        columns = self._columns
        charge = columns.charge[:steps]
        discharge = columns.discharge[:steps]
        has_losses = self._has_losses[:steps]
        wastes = has_losses & (np.minimum(values[charge], values[discharge]) > _ROUNDING)
        imports = columns.imports[:steps]
        exports = columns.exports[:steps]
        both = np.minimum(values[imports].sum(axis=1), values[exports].sum(axis=1))
        resells = self._reselling_pays(cost)[:steps] & (both > _ROUNDING)
        wastes[resells] = False  # The meter's binary takes their reason away.
        of_stores = zip(charge[wastes, None], discharge[wastes, None], strict=True)
        return [*of_stores, *zip(imports[resells], exports[resells], strict=True)]

    def _netted(self, values: FloatArray) -> FloatArray:
        """The same plan as the meter reads it, with no import beside an export."""
        columns = self._columns
        net_mw = (values[columns.imports] - values[columns.exports]).sum(axis=1) * self._unit_mw
        netted = values.copy()
        netted[columns.imports] = self._split(net_mw, "import_limit")
        netted[columns.exports] = self._split(-net_mw, "export_limit")
        return netted


def _solver(**options: Any) -> Any:
    import highspy

    highs = highspy.Highs()
    for name, value in {
        "output_flag": False,
        "dual_feasibility_tolerance": 1e-9,
        **options,
    }.items():
        highs.setOptionValue(name, value)
    return highs


def _add_rows(highs: Any, columns: IntArray, weights: FloatArray, most: FloatArray) -> None:
    """Keep each weighted sum of columns [row, entry] to its `most` [row]."""
    starts = np.arange(len(columns), dtype=np.int32) * columns.shape[1]
    values = np.broadcast_to(weights, columns.shape).ravel()
    least = np.full(len(most), -np.inf)
    highs.addRows(len(most), least, most, columns.size, starts, columns.ravel(), values)


def _take_turns(highs: Any, first: IntArray, second: IntArray, upper: FloatArray) -> None:
    """For columns [pair, entry]: the two sums, as shares of their most, add up to 1 or less."""
    most = np.column_stack([upper[first].sum(axis=1), upper[second].sum(axis=1)])
    can_do_both = most.min(axis=1) > _ROUNDING
    weights = 1 / most[can_do_both].repeat(first.shape[1], axis=1)
    _add_rows(highs, np.hstack([first, second])[can_do_both], weights, np.ones(len(weights)))


def _bar(highs: Any, pair: _Pair, upper: FloatArray) -> None:
    """Add a binary b, with  first ≤ its most · b  and  second ≤ its most · (1 − b)."""
    binary = highs.addBinary().index
    for columns, sign in zip(pair, (-1, 1), strict=True):
        most = sign * upper[columns].sum()
        weights = np.append(np.ones(len(columns)), most)
        highs.addRow(-np.inf, max(most, 0), len(weights), np.append(columns, binary), weights)
