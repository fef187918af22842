"""A site's step as the docs describe it, one device and one number at a time."""

import calendar
from collections import Counter

import numpy as np


class LiteralDevice:
    """A `Device` in one episode, in MW and MWh."""

    def __init__(self, device, case, day, days, may_end_higher):
        def in_episode(value):
            return np.broadcast_to(value, (case.days, case.steps))[day : day + days].ravel()

        self.device = device
        self.hours = 24 / case.steps
        self.kept = (1 - device.standing_loss) ** self.hours
        self.power_min = device.power_mw * in_episode(device.power_min)
        self.power_max = device.power_mw * in_episode(device.power_max)
        self.floor = device.capacity_mwh * in_episode(device.soc_min)
        self.ceiling = device.capacity_mwh * in_episode(device.soc_max)
        self.demand = in_episode(device.demand_mw)
        self.efficiency = in_episode(device.charge_efficiency)
        self.initial = device.capacity_mwh * device.initial_soc[day]
        self.final = device.capacity_mwh * device.final_soc[day + days - 1]

        self.least = self.floor.copy()
        self.most = self.ceiling.copy()
        self.least[-1] = self.final
        if not may_end_higher:
            self.most[-1] = self.final
        for step in range(len(self.floor) - 1, 0, -1):
            needed = self.least[step] - self.after(step, 0, self.power_max[step])
            allowed = self.most[step] - self.after(step, 0, self.power_min[step])
            self.least[step - 1] = max(self.floor[step - 1], needed / self.kept)
            self.most[step - 1] = min(self.ceiling[step - 1], allowed / self.kept)

    def after(self, step, energy, power):
        factor = self.efficiency[step] if power > 0 else 1 / self.device.discharge_efficiency
        return self.kept * energy + self.hours * (factor * power - self.demand[step])

    def toward(self, step, energy, target):
        """The power within the bounds that ends nearest to a target."""
        powers = [self.power_min[step], 0, self.power_max[step]]
        return np.interp(target, [self.after(step, energy, power) for power in powers], powers)

    def allowed(self, step, energy):
        return [self.toward(step, energy, ends[step]) for ends in (self.least, self.most)]

    def energies(self, powers):
        energies = [self.initial]
        for step, power in enumerate(powers):
            energies.append(self.after(step, energies[-1], power))
        return np.array(energies[1:])

    def uncontrolled(self):
        energy = self.initial
        powers = []
        for step in range(len(self.floor)):
            wanted = self.toward(step, energy, self.final)
            powers.append(np.clip(wanted, *self.allowed(step, energy)))
            energy = self.after(step, energy, powers[-1])
        return powers


class LiteralSite:
    """A site of raw devices at bus 10, in one episode."""

    def __init__(self, market, site, tariff, delay, day, days, germ):
        case = market.case
        self.site = site
        self.hours = 24 / case.steps
        self.import_limit, self.export_limit = (
            np.inf if limit is None else limit / 1000
            for limit in (site.import_limit_kw, site.export_limit_kw)
        )
        self.devices = [
            LiteralDevice(each, case, day, days, may_end_higher=self.export_limit < np.inf)
            for each in site.devices.values()
        ]
        self.stages = Counter()
        """How often each stage of keeping the limits was needed."""

        def whole(value):
            return np.broadcast_to(value, (case.days, case.steps))

        own = slice(day, day + days)
        weights = case.demand.weights.to_dense()[own].reshape(len(germ), len(case.demand.names), -1)
        weight = np.einsum("tgk,tk->tg", weights, case.germ.basis(germ))
        by_group = weight * case.demand.p_mw[:, case.feeder.node(10)]
        is_pv = np.char.startswith(case.demand.names, "pv")
        self.load = site.load_share * by_group[:, ~is_pv].sum(axis=1).clip(0)
        self.pv = site.pv_share * (-by_group[:, is_pv].sum(axis=1)).clip(0)

        mean = market.day_ahead[..., 10] if isinstance(tariff.price, str) else whole(tariff.price)
        price = mean[own]
        if isinstance(tariff.price, str) and tariff.price == "real-time":
            by_day = enumerate(np.split(germ, days), day)
            price = np.array([market.real_time(each, at)[:, 10] for at, each in by_day])
        self.buy = (price + whole(tariff.import_fee)[own]).ravel()
        self.sell = (price - whole(tariff.export_fee)[own]).ravel()
        self.known_sell = (mean - tariff.export_fee)[own].ravel() if delay else self.sell
        if tariff.export_price is not None:
            self.sell = self.known_sell = whole(tariff.export_price)[own].ravel()
        self.excess_price = site.excess_price
        if site.excess_price is None:
            highest = (mean + tariff.import_fee)[case.split_days("train")].max()
            self.excess_price = 10 * max(highest, 0)

        dates = [case.time(each * case.steps) for each in range(day, day + days)]
        self.months = [(date.year, date.month) for date in dates for _ in range(case.steps)]
        self.peak_price = {
            month: tariff.peak_price * steps / case.steps / calendar.monthrange(*month)[1]
            for month, steps in Counter(self.months).items()
        }

    def powers(self, actions):
        """[step, device] What becomes of these shares of the rated powers."""
        energies = [each.initial for each in self.devices]
        applied = []
        for step, shares in enumerate(actions):
            pairs = list(zip(self.devices, energies, strict=True))
            lowest, highest = np.transpose([each.allowed(step, energy) for each, energy in pairs])
            rated = [each.device.power_mw for each in self.devices]
            power = np.clip(shares * rated, lowest, highest)
            own = self.load[step] - self.pv[step]

            too_much = own + power.sum() - self.import_limit
            no_charging = np.minimum(power, np.maximum(lowest, 0))
            power = self._move("charging gives way", power, no_charging, too_much)
            too_much = own + power.sum() - self.import_limit
            power = self._move("stores discharge", power, lowest, too_much)
            too_little = -self.export_limit - own - power.sum()
            no_discharging = np.maximum(power, np.minimum(highest, 0))
            power = self._move("discharging gives way", power, no_discharging, too_little)

            applied.append(power)
            energies = [d.after(step, e, p) for (d, e), p in zip(pairs, power, strict=True)]
        return np.array(applied)

    def _move(self, stage, power, goal, overshoot):
        possible = abs(goal - power).sum()
        if overshoot <= 1e-14 or possible <= 1e-14:
            return power
        self.stages[stage] += 1
        return power + (goal - power) * min(overshoot / possible, 1)

    def meter(self, powers):
        """By step, for powers [step, device]."""
        rows = []
        peaks = Counter()
        for step, power in enumerate(powers):
            meter = sum(power) + self.load[step] - self.pv[step]
            curtailed = 0
            if self.export_limit < np.inf:
                wanted = self.export_limit if self.known_sell[step] >= 0 else 0
                curtailed = min(max(-meter - wanted, 0), self.pv[step])
            meter += curtailed
            bill = self.hours * meter * (self.buy[step] if meter > 0 else self.sell[step])
            month = self.months[step]
            peak_before = peaks[month]
            peaks[month] = max(peak_before, meter)
            bill += self.peak_price[month] * (peaks[month] - peak_before)
            wear = self.hours * abs(power) @ [each.device.wear_cost for each in self.devices]
            excess = max(meter - self.import_limit, -self.export_limit - meter, 0)
            rows.append((meter, curtailed, excess, bill, wear, peak_before))
        names = ("meter_mw", "curtailed_mw", "excess_mw", "bill", "wear", "peak")
        return dict(zip(names, np.transpose(rows), strict=True))

    def settle(self, powers):
        """The meter's figures, and the profit."""
        ours = self.meter(powers)
        usual = self.meter(np.transpose([each.uncontrolled() for each in self.devices]))
        excess_cost = self.hours * self.excess_price * ours["excess_mw"]
        saving = usual["bill"] + usual["wear"] - ours["bill"] - ours["wear"]
        return ours | {"profit": saving - excess_cost}
