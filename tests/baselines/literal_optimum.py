"""Perfect foresight for the literal model of a site, with a binary for every choice of sign."""

import cvxpy as cp
import numpy as np


def best_profit(literal):
    """In currency. The program is in kW and kWh, and shares no code with the baselines'."""
    steps = len(literal.buy)
    hours = literal.hours
    limits = []
    wear = 0
    net = 1000 * (literal.load - literal.pv)
    for each in literal.devices:
        charge, discharge = cp.Variable(steps, nonneg=True), cp.Variable(steps, nonneg=True)
        is_charging, energy = cp.Variable(steps, boolean=True), cp.Variable(steps)
        before = cp.hstack([1000 * each.initial, energy[:-1]])
        inflow = cp.multiply(each.efficiency, charge) - discharge / each.device.discharge_efficiency
        limits += [
            charge <= cp.multiply(1000 * each.power_max, is_charging),
            discharge <= cp.multiply(-1000 * each.power_min, 1 - is_charging),
            energy == each.kept * before + hours * (inflow - 1000 * each.demand),
            energy >= 1000 * each.floor,
            energy <= 1000 * each.ceiling,
            energy[-1] >= 1000 * each.final,
        ]
        if literal.export_limit == np.inf:
            limits.append(energy[-1] <= 1000 * each.final)
        net = net + charge - discharge
        wear += hours * each.device.wear_cost * cp.sum(charge + discharge)

    bought, sold, curtailed, excess = (cp.Variable(steps, nonneg=True) for _ in range(4))
    is_buying = cp.Variable(steps, boolean=True)
    most = 1000 * (literal.load + literal.pv + sum(d.device.power_mw for d in literal.devices))
    limits += [
        bought - sold == net + curtailed,
        bought <= cp.multiply(most, is_buying),
        sold <= cp.multiply(most, 1 - is_buying),
        curtailed <= 1000 * literal.pv * (literal.export_limit < np.inf),
        excess >= bought - min(1000 * literal.import_limit, most.max()),
        excess >= sold - min(1000 * literal.export_limit, most.max()),
    ]
    cost = hours * (literal.buy @ bought - literal.sell @ sold) + wear
    cost += hours * literal.excess_price * cp.sum(excess)
    for month, price in literal.peak_price.items():
        cost += price * cp.max(bought[np.array([each == month for each in literal.months])])
    least = cp.Problem(cp.Minimize(cost), limits).solve(cp.SCIPY, scipy_options={"mip_rel_gap": 0})

    usual = literal.meter(np.transpose([each.uncontrolled() for each in literal.devices]))
    return (usual["bill"] + usual["wear"]).sum() - least / 1000
