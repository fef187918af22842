"""Seeded random devices and tariffs that are feasible by construction, and a market for them."""

from functools import cache

import numpy as np

import plmp_gym
from plmp_gym import Device, Tariff


@cache
def small_market(name="congestion", step_minutes=240, days=(70, 73)):
    """Three spring days of six steps."""
    case = plmp_gym.load_case(name, step_minutes=step_minutes).select_days(*days)
    return plmp_gym.clear(case, cache=False)


def schedule(rng, case, low, high):
    """A number, [step] or [day, step]."""
    return rng.uniform(low, high, [None, case.steps, (case.days, case.steps)][rng.integers(3)])


def random_device(rng, case, *, joined=False):
    """Its bounds are drawn around a random plan, which so stays feasible.

    If its days are `joined`, each begins where the one before ended.
    """
    shape, hours = (case.days, case.steps), 24 / case.steps
    power_mw = rng.uniform(0.02, 0.1)
    is_heat_pump = rng.random() < 0.25
    present = rng.random(shape) > rng.choice([0, 0.3])
    arguments = {
        "power_min": 0 if is_heat_pump else present * schedule(rng, case, -1, -0.3),
        "power_max": present * schedule(rng, case, 0.3, 1),
        "standing_loss": rng.choice([0, 0.02]),
        "demand_mw": rng.choice([0, 1]) * power_mw * schedule(rng, case, -0.05, 0.2),
        "charge_efficiency": schedule(rng, case, *((1.5, 3) if is_heat_pump else (0.8, 1))),
        "discharge_efficiency": rng.choice([1, 0.9]),
        "wear_cost": rng.choice([0, 2]),
    }
    power = power_mw * rng.uniform(arguments["power_min"], arguments["power_max"], shape)
    inflow = arguments["charge_efficiency"] * power.clip(0) - arguments["demand_mw"]
    inflow += power.clip(None, 0) / arguments["discharge_efficiency"]
    if joined:
        inflow = inflow.reshape(1, -1)
        arguments["standing_loss"] /= case.days
    capacity_mwh = 3 * np.abs(inflow.cumsum(axis=1)).max() * hours + power_mw * hours
    soc = [rng.uniform(0.45, 0.55, len(inflow))]
    for each in inflow.T:
        kept = (1 - arguments["standing_loss"]) ** hours * soc[-1]
        soc.append(kept + hours * each / capacity_mwh)
    path = np.array(soc[1:]).T.reshape(shape)
    if path.min() < 0 or path.max() > 1:
        return random_device(rng, case, joined=joined)
    return Device(
        capacity_mwh,
        power_mw,
        soc_min=(path - rng.uniform(0, 0.5, shape)).clip(0),
        soc_max=(path + rng.uniform(0, 0.5, shape)).clip(None, 1),
        initial_soc=np.append(soc[0], path[:-1, -1]) if joined else soc[0],
        final_soc=path[:, -1],
        **arguments,
    )


def random_tariff(rng, case):
    """Half have a given price, which is often negative."""
    price = rng.choice(["real-time", "day-ahead"], p=[0.75, 0.25]).item()
    import_fee = rng.choice([0, 1]) * schedule(rng, case, 0, 40)
    return Tariff(
        price if rng.random() < 0.5 else schedule(rng, case, -60, 80),
        import_fee,
        rng.uniform(0, 10) - rng.choice([0, 1]) * import_fee,
    )


def random_options(seed, case):
    rng = np.random.default_rng(seed)
    return {
        "device": random_device(rng, case),
        "tariff": random_tariff(rng, case),
        "load_share": rng.choice([0, 0.2]).item(),
        "pv_share": rng.choice([0, 0.5]).item(),
    }
