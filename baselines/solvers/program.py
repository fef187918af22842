"""Perfect foresight for any site and any number of days, as one sparse linear program.

Each device has its charging, discharging and energy at each step. The meter has its import and
export within the limits, the excess beyond each, and the curtailed PV. Each month has its peak:

    e′ = retention · e − drain + gain · charging − loss · discharging
    import + its excess − export − its excess = own load + curtailed + Σ (charging − discharging)
    import + its excess ≤ peak

Doing two opposite things at once can pay, as with losses at a negative price. Only where a plan does
that, a binary variable bars it, and HiGHS solves the program again.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.errors import PLMPError
from plmp_gym.store import Store, energy_before, within_envelope

_LEAST_SECONDS = 2.0
_SECONDS_A_STEP = 0.002
"""The time limit on the binaries of one plan."""
_ROUNDING = 1e-7
_QUIET_METER = 1e-5
_QUIET_STORES = 1e-7
"""Against ties, as shares of a typical price: the costs of any exchange now, and of any move."""


class Plan(NamedTuple):
    """In MW and MWh."""

    power: FloatArray
    energy: FloatArray
    """Each [step, device]."""
    curtailed: FloatArray
    """[step]"""
    shortfall: float
    """The most by which a better plan may beat it, after the time limit. Otherwise 0."""


class Program:
    """The program of some stages [step, device]. It stays warm from one plan to the next.

    Its unknowns are in units of each device's rated power, or of a step at that power.
    """

    def __init__(self, stages: Array, salvage: FloatArray) -> None:
        import highspy
        from scipy import sparse

        self._stages = stages
        self._rates = rates = stages[:, 0]
        self._store = Store._make(stages[name] for name in Store._fields)
        self._salvage = salvage
        steps, devices = stages.shape
        rated_mw = np.maximum(stages["power_max"], -stages["power_min"]).max(axis=0)
        self._unit_mw = float(rated_mw.max()) or 1e-3
        self._rated_mw = np.where(rated_mw > 0, rated_mw, self._unit_mw)
        self._step_mwh = self._rated_mw * rates["hours"][0]

        period = np.cumsum(np.append(0, rates["peak_kept"][1:] == 0))
        periods = (period[-1] + 1) * rates["peak_price"].any()
        self._peak_price = rates["peak_price"][np.searchsorted(period, np.arange(periods))]
        sizes = [stages.size] * 3 + [steps] * 5
        *columns, self._peak = np.split(
            np.arange(sum(sizes) + periods, dtype=np.int32), np.cumsum(sizes)
        )
        self._charge, self._discharge, self._energy = (x.reshape(stages.shape) for x in columns[:3])
        self._import, self._import_excess, self._export, self._export_excess, self._curtailed = (
            columns[3:]
        )
        self._columns = sum(sizes) + periods

        balance = np.arange(stages.size).reshape(stages.shape)
        meter = stages.size + np.arange(steps)
        share = self._rated_mw / self._unit_mw
        entries: list[tuple[Any, Any, Any]] = [
            (balance, self._energy, 1.0),
            (balance[1:], self._energy[:-1], -stages["retention"][1:]),
            (balance, self._charge, -stages["gain"] / stages["hours"]),
            (balance, self._discharge, stages["loss"] / stages["hours"]),
            (meter[:, None], self._charge, -share),
            (meter[:, None], self._discharge, share),
            *((meter, column, 1.0) for column in (self._import, self._import_excess)),
            *(
                (meter, column, -1.0)
                for column in (self._export, self._export_excess, self._curtailed)
            ),
        ]
        if periods:
            entries += [
                (meter + steps, column, 1.0) for column in (self._import, self._import_excess)
            ]
            entries.append((meter + steps, self._peak[period], -1.0))
        flat = [[x.ravel() for x in np.broadcast_arrays(*entry)] for entry in entries]
        row, column, value = map(np.concatenate, zip(*flat, strict=True))
        self._matrix = sparse.csc_array((value, (row, column)))
        self._highs = highspy.Highs()
        self._basis = None
        options = {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-8}
        options |= {"dual_feasibility_tolerance": 1e-9, "mip_feasibility_tolerance": 1e-8}
        for name, setting in options.items():
            self._highs.setOptionValue(name, setting)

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
                and a tie goes to the least exchange with the grid there.
        """
        cost, money = self._costs(outcomes, energy_cost, acts_now=acts_now)
        lower, upper = self._bounds(outcomes, peak_mw)
        self._load(cost, lower, upper, outcomes, energy)
        values = self._run()
        self._basis = self._highs.getBasis()
        least_cost = float(cost @ values)
        is_finished = True

        deadline = time.monotonic() + _LEAST_SECONDS + _SECONDS_A_STEP * len(outcomes)
        while is_finished and (
            pairs := self._opposed(values, cost, 1 if acts_now else len(outcomes))
        ):
            self._bar(pairs, upper)
            self._highs.setOptionValue(
                "time_limit", self._highs.getRunTime() + max(deadline - time.monotonic(), 0.01)
            )
            self._highs.run()
            report = self._highs.getInfo()
            is_finished = self._highs.getModelStatus().name == "kOptimal"
            least_cost = max(least_cost, report.mip_dual_bound)
            if report.primal_solution_status == 2:  # It is feasible.
                values = np.array(self._highs.getSolution().col_value)[: self._columns]

        power = (values[self._charge] - values[self._discharge]) * self._rated_mw
        shortfall = (
            0.0 if is_finished else max(cost @ self._netted(values) - least_cost, 1e-12) * money
        )
        curtailed = values[self._curtailed] * self._unit_mw
        return Plan(power, values[self._energy] * self._step_mwh, curtailed, shortfall)

    def _costs(
        self, outcomes: Array, energy_cost: FloatArray | None, *, acts_now: bool
    ) -> tuple[FloatArray, float]:
        """The objective [column], and its unit in currency."""
        rates = self._rates
        unit_mwh = self._unit_mw * rates["hours"][0]
        buy = rates["buy"] + outcomes["price"]
        sell = rates["sell"] + rates["sell_follows"] * outcomes["price"]
        typical = float(np.abs([buy, sell]).mean()) or 1.0
        cost = np.zeros(self._columns)
        moved = (self._stages["wear_cost"] + _QUIET_STORES * typical) * self._step_mwh
        cost[self._charge] = moved
        cost[self._discharge] = moved
        cost[self._import] = buy * unit_mwh
        cost[self._import_excess] = (buy + rates["excess_price"]) * unit_mwh
        cost[self._export] = -sell * unit_mwh
        cost[self._export_excess] = (rates["excess_price"] - sell) * unit_mwh
        cost[self._peak] = self._peak_price * self._unit_mw
        cost[self._energy[-1]] = -self._salvage * self._step_mwh
        if energy_cost is not None:
            cost[self._energy] += energy_cost * self._step_mwh
        if acts_now:
            exchanges = (self._import, self._import_excess, self._export, self._export_excess)
            cost[[each[0] for each in (*exchanges, self._curtailed)]] += (
                _QUIET_METER * typical * unit_mwh
            )
        return cost / (typical * unit_mwh), typical * unit_mwh

    def _bounds(self, outcomes: Array, peak_mw: float) -> tuple[FloatArray, FloatArray]:
        rates = self._rates
        shares = (outcomes["up"][:, None], outcomes["down"][:, None])
        lowest, highest = map(
            np.asarray, within_envelope(self._store, *shares, self._stages["flexible_mw"])
        )
        lower = np.zeros(self._columns)
        upper = np.full(self._columns, np.inf)
        lower[self._charge] = np.maximum(lowest, 0) / self._rated_mw
        upper[self._charge] = np.maximum(highest, 0) / self._rated_mw
        lower[self._discharge] = np.maximum(-highest, 0) / self._rated_mw
        upper[self._discharge] = np.maximum(-lowest, 0) / self._rated_mw
        lower[self._energy] = self._stages["energy_min"] / self._step_mwh
        upper[self._energy] = self._stages["energy_max"] / self._step_mwh
        upper[self._curtailed] = outcomes["curtailable"] / self._unit_mw
        lower[self._peak[:1]] = peak_mw / self._unit_mw

        # The meter's bounds are as tight as can be, since a binary switches them.
        most_import = np.maximum(
            outcomes["own_load"] + outcomes["curtailable"] + highest.sum(axis=1), 0
        )
        most_export = np.maximum(-outcomes["own_load"] - lowest.sum(axis=1), 0)
        for within, beyond, most, limit in (
            (self._import, self._import_excess, most_import, rates["import_limit"]),
            (self._export, self._export_excess, most_export, rates["export_limit"]),
        ):
            upper[within] = np.minimum(most, limit) / self._unit_mw
            upper[beyond] = np.maximum(most - limit, 0) / self._unit_mw
        return lower, upper

    def _load(
        self,
        cost: FloatArray,
        lower: FloatArray,
        upper: FloatArray,
        outcomes: Array,
        energy: FloatArray,
    ) -> None:
        stages = self._stages
        inflow = -stages["drain"]
        # An energy that was read from an observation may lie a hair outside the feasible range.
        first = Store._make(stages[name][0] for name in Store._fields)
        least = energy_before(
            first,
            first.energy_min,
            (upper[self._charge[0]] - lower[self._discharge[0]]) * self._rated_mw,
        )
        most = energy_before(
            first,
            first.energy_max,
            (lower[self._charge[0]] - upper[self._discharge[0]]) * self._rated_mw,
        )
        inflow[0] += stages["retention"][0] * np.clip(energy, least, most)
        fixed = np.append(inflow / self._step_mwh, outcomes["own_load"] / self._unit_mw)
        matrix = self._matrix
        peaks = matrix.shape[0] - len(fixed)
        self._highs.passModel(
            *matrix.shape[::-1], matrix.nnz, 1, 1, 0.0, cost, lower, upper,
            np.append(fixed, np.full(peaks, -np.inf)), np.append(fixed, np.zeros(peaks)),
            matrix.indptr, matrix.indices, matrix.data, np.zeros(self._columns, np.int32),
        )  # fmt: skip
        if self._basis is not None:
            self._highs.setBasis(self._basis)

    def _run(self) -> FloatArray:
        self._highs.setOptionValue("time_limit", np.inf)
        self._highs.setOptionValue("presolve", "off")
        self._highs.run()
        status = self._highs.getModelStatus()
        if status.name != "kOptimal":
            raise PLMPError(f"HiGHS found no plan ({status.name}). Check the devices' sizes.")
        self._highs.setOptionValue("presolve", "on")
        return np.array(self._highs.getSolution().col_value)

    def _opposed(
        self, values: FloatArray, cost: FloatArray, steps: int
    ) -> list[tuple[IntArray, IntArray]]:
        """The pairs of columns that a plan uses at once in its first steps, where that gains."""
        both = np.minimum(values[self._charge], values[self._discharge]) > _ROUNDING
        wastes = (both & (self._stages["gain"] != self._stages["loss"]))[:steps]
        pairs = [
            (np.array([a]), np.array([b]))
            for a, b in zip(
                self._charge[:steps][wastes], self._discharge[:steps][wastes], strict=True
            )
        ]
        imports = np.stack([self._import, self._import_excess], axis=1)[:steps]
        exports = np.stack([self._export, self._export_excess], axis=1)[:steps]
        gains = cost[imports[:, 0]] + cost[exports[:, 0]] < -1e-12
        both = np.minimum(values[imports].sum(axis=1), values[exports].sum(axis=1)) > _ROUNDING
        return pairs + list(zip(imports[gains & both], exports[gains & both], strict=True))

    def _bar(self, pairs: list[tuple[IntArray, IntArray]], upper: FloatArray) -> None:
        """Give each pair a binary b, with  first ≤ its most · b  and  second ≤ its most · (1 − b)."""
        highs = self._highs
        for first, second in pairs:
            binary = highs.getNumCol()
            highs.addVar(0, 1)
            highs.changeColsIntegrality(1, np.int32([binary]), np.uint8([1]))
            for columns, sign in (first, -1), (second, 1):
                most = upper[columns].sum()
                weights = np.append(np.ones(len(columns)), sign * most)
                highs.addRow(
                    -np.inf,
                    max(sign * most, 0),
                    len(weights),
                    np.append(columns, binary).astype(np.int32),
                    weights,
                )

    def _netted(self, values: FloatArray) -> FloatArray:
        """The same plan as the meter reads it, with no import beside an export."""
        netted = values.copy()
        net = values[self._import] + values[self._import_excess]
        net -= values[self._export] + values[self._export_excess]
        for within, beyond, flow, limit in (
            (self._import, self._import_excess, net.clip(0), self._rates["import_limit"]),
            (self._export, self._export_excess, (-net).clip(0), self._rates["export_limit"]),
        ):
            netted[within] = np.minimum(flow, limit / self._unit_mw)
            netted[beyond] = flow - netted[within]
        return netted
