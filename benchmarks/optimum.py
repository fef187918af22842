"""What `compare` costs in each setting, and how its planners grow with their problem.

Run it with `python benchmarks/optimum.py`.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import report, side_by_side

import baselines
import plmp_gym
from baselines.hindsight import equilibrium
from plmp_gym.envs.spec import EnvironmentSpec

Work = Callable[[], object]
HOME = {"load_share": 0.0052, "pv_share": 0.043, "tariff": plmp_gym.Tariff(import_fee=100)}


def duration(what: str, ours: Work, other: Work, target: str, rounds: int = 3) -> None:
    ours_s, other_s = side_by_side({"ours": ours, "other": other}, rounds).values()
    report(what, ours_s / other_s, target, f"{ours_s:.3g} s and {other_s:.3g} s")


def general_device() -> plmp_gym.Device:
    """It has losses, wear and a demand that differs from day to day."""
    demand_mw = np.random.default_rng(0).uniform(
        0, 0.001, (plmp_gym.load_case("balancing").days, 24)
    )
    losses = {"standing_loss": 0.005, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    return plmp_gym.Device(0.01, 0.005, demand_mw=demand_mw, wear_cost=2, **losses)


def against_the_default() -> None:
    """Each plays 10,000 days, with all of its default rows."""
    default = baselines.compare
    weeks = partial(baselines.compare, device=general_device(), **HOME)
    days = partial(weeks, days=1)
    duration("compare with a device and a bill, by the day / default", days, default, "3 or less")
    duration("the same, by the week / by the day", weeks, days, "3 or less")
    memory = partial(baselines.compare, case="measured")
    duration(
        "compare with autoregressive errors and the replay / default", memory, default, "8 or less"
    )


def by_length() -> None:
    """One episode, for each day that it has."""

    def episode(days: int) -> Work:
        options = {"device": "battery", "correlation": 0.9, "forecast": "updated", **HOME}
        return partial(baselines.compare, episodes=1, split="all", days=days, **options)

    def peak_megabytes(work: Work) -> float:
        tracemalloc.start()
        work()
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak_bytes / 1e6

    duration("compare on 364 days / 7 days", episode(364), episode(7), "near 52", rounds=1)
    long_mb, short_mb = (peak_megabytes(episode(days)) for days in (364, 7))
    report("its memory", long_mb / short_mb, "52 or less", f"{long_mb:.0f} and {short_mb:.0f} MB")


def hindsight(case: Any, **options: Any) -> Work:
    spec = EnvironmentSpec.of_one(case, None, False, "all", **options)
    return partial(equilibrium, spec, spec.sampler("all").draw(np.random.default_rng(0), 8))


def at_a_negative_price() -> None:
    """With losses, every step's cost is concave."""
    case = plmp_gym.load_case("balancing", step_minutes=15).select_days(0, 8)
    options = {"device": "battery", "tariff": plmp_gym.Tariff(-50, export_price=-50)}
    week, day = (hindsight(case, days=days, **options) for days in (7, 1))
    duration("8 hindsight plans at a flat negative price, a week / a day", week, day, "near 7")


def by_cars() -> None:
    def garage(cars: int) -> dict[str, Any]:
        site = plmp_gym.Site({f"car_{i}": "ev" for i in range(cars)}, import_limit_kw=2.2 * cars)
        return {"site": site, "tariff": HOME["tariff"], "correlation": "ar1", "days": 1}

    def fit(cars: int) -> Work:
        options = {"episodes": 1, "split": [70], "errors": "measured", "baselines": ["lsmc"]}
        return partial(baselines.compare, case="overnight", **options, **garage(cars))

    many, few = (hindsight("overnight", **garage(cars)) for cars in (200, 20))
    duration("hindsight, 200 cars / 20", many, few, "15 or less")
    duration("lsmc's fit, 200 cars / 20", fit(200), fit(20), "15 or less", rounds=1)


def fleets() -> None:
    def fleet(agents: int) -> Work:
        buses = [3 + i % 9 for i in range(agents)]
        sizes = np.linspace(0.1, 1, agents).tolist()
        env = plmp_gym.parallel_env("congestion", buses, capacity_mwh=sizes, price_impact=True)
        return partial(baselines.compare_fleet, env, episodes=20)

    duration("compare_fleet, 100 agents / 30", fleet(100), fleet(30), "near 3.3", rounds=1)


def compiling() -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            start = time.perf_counter()
            command = [sys.executable, "-c", "import baselines; baselines.compare()"]
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True)
            seconds.append(time.perf_counter() - start)
    first, second = seconds
    detail = f"{first:.1f} s and {second:.1f} s"
    report("the first compare less the second, in seconds", first - second, "under 20", detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore", plmp_gym.PLMPWarning)
    for part in against_the_default, by_length, at_a_negative_price, by_cars, fleets, compiling:
        part()
