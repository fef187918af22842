"""The fast clearing against the literal model, and how it scales.

Every figure is uncached, from a loaded case to `active_price`. Run with
`python benchmarks/clearing.py`.
"""

import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from shapes import in_quarters, oberrhein, with_variables
from timing import report, side_by_side

import plmp_gym
from plmp_gym import Case


def prices(case: Case, method: str = "fast") -> np.ndarray:
    return plmp_gym.clear(case, cache=False, method=method).active_price


def tiled(case: Case, copies: int, generators: bool) -> Case:
    """Copies of the grid under one upstream market, whose prices stay about the same.

    Without `generators`, only the first copy keeps its generator, and the others are reinforced.
    """
    feeder, nodes, stride = case.feeder, len(case.feeder), int(case.feeder.buses.max()) + 1
    arrays = {
        name: np.concatenate([getattr(feeder, name)] * copies)
        for name in feeder.__dataclass_fields__
    }
    copy_of_node, copy_of_bus = (np.arange(copies).repeat(n) for n in (nodes, len(feeder.buses)))
    arrays["parent"] += (arrays["parent"] >= 0) * copy_of_node * nodes
    arrays["bus_node"] += copy_of_bus * nodes
    arrays["buses"] += copy_of_bus * stride
    if not generators:
        arrays["rating_mva"][nodes:] *= 3
        arrays["resistance"][nodes:] /= 2
    demand, slack = case.demand, case.slack
    return replace(
        case,
        feeder=replace(feeder, **arrays),
        demand=replace(
            demand, p_mw=np.tile(demand.p_mw, copies), q_mvar=np.tile(demand.q_mvar, copies)
        ),
        slack=replace(slack, quadratic=slack.quadratic / copies, variance=slack.variance / copies),
        generators=tuple(
            replace(each, bus=each.bus + copy * stride)
            for copy in range(copies if generators else 1)
            for each in case.generators
        ),
    )


def against_the_literal_model(year: Case) -> None:
    binding = plmp_gym.clear(year, cache=False).binding().query("kind != 'generator'")
    worst = int(binding["day"].mode()[0])
    day, week = year.select_days(worst, worst + 1), year.select_days(worst - 3, worst + 4)
    seconds = side_by_side(
        {
            "day": partial(prices, day),
            "year": partial(prices, year),
            "literal day": partial(prices, day, "reference"),
            "literal week": partial(prices, week, "reference"),
        },
        rounds=3,
    )
    steps, error = (
        (binding["day"] == worst).sum(),
        abs(prices(day) - prices(day, "reference")).max(),
    )
    detail = (
        f"{1e3 * seconds['day']:.1f} ms against {seconds['literal day']:.2f} s; day {worst}, "
        f"{steps} congested steps; prices within {error:.0e}"
    )
    report(
        "Speed-up on the most congested day", seconds["literal day"] / seconds["day"], "234", detail
    )
    per_day = seconds["literal week"] / 7
    detail = f"{seconds['year']:.3f} s for the year, against {per_day:.2f} s a day over a week"
    report(
        "Speed-up per day over the year",
        per_day * year.days / seconds["year"],
        "1,600",
        detail,
    )


def scaling(year: Case) -> None:
    cases = [year.select_days(0, 37), year]
    cases += [
        tiled(year, copies, generators) for generators in (False, True) for copies in (10, 17)
    ]
    seconds = side_by_side({repr(case): partial(prices, case) for case in cases}, rounds=3)
    print("\n buses  days  generators  seconds  peak MB")
    for case, taken in zip(cases, seconds.values(), strict=True):
        tracemalloc.start()
        prices(case)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = f"{len(case.feeder.buses):6}{case.days:6}{len(case.generators):12}"
        print(f"{size}{taken:9.3f}{peak / 1e6:9.0f}")


def footprint() -> None:
    """A whole new process, with its libraries, from the case file to the cached market."""
    code = (
        "import os, sys; os.environ['PLMP_GYM_CACHE'] = sys.argv[1]; import gymnasium, plmp_gym; "
        "gymnasium.make('PLMP-ESS-v0', case='oberrhein').unwrapped.market.active_price; "
        "print(*[line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line])"
    )
    with tempfile.TemporaryDirectory() as folder:
        peak_kb = int(subprocess.check_output([sys.executable, "-c", code, folder]))
        cache = sum(path.stat().st_size for path in Path(folder).iterdir())
    print(f"\nThe year in a new process: {peak_kb / 1e3:.0f} MB at the peak (target 1,000)")
    print(f"Its cache: {cache / 1e6:.1f} MB (target 100)")


def many_variables(year: Case) -> None:
    """Clearing and the day-ahead price. The array of every coefficient would be dense."""
    print("\n100 germ variables\n minutes  generators  seconds  peak MB")
    hourly = with_variables(replace(year, infeasible="relax"), 100)
    alone = replace(hourly, generators=())
    for case in alone, in_quarters(alone), hourly:
        tracemalloc.start()
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # The generator is what keeps the limits.
            _ = plmp_gym.clear(case, cache=False).day_ahead
        taken, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{case.step_minutes:8}{len(case.generators):12}{taken:9.1f}{peak / 1e6:9.0f}")


def overloaded(year: Case) -> None:
    print("\nOverloaded years\n demand  infeasible  days  seconds")
    for factor, infeasible, days in (2, "error", 366), (1000, "error", 366), (2, "relax", 14):
        p_mw, q_mvar = factor * year.demand.p_mw, factor * year.demand.q_mvar
        demand = replace(year.demand, p_mw=p_mw, q_mvar=q_mvar)
        case = replace(year, demand=demand, infeasible=infeasible).select_days(0, days)
        start = time.perf_counter()
        with suppress(plmp_gym.InfeasibleError), warnings.catch_warnings(action="ignore"):
            plmp_gym.clear(case, cache=False)
        print(f"{factor:6}×{infeasible:>12}{days:6}{time.perf_counter() - start:9.1f}")


def profile(name: str, case: Case) -> None:
    with cProfile.Profile() as profiler:
        prices(case)
    stats = pstats.Stats(profiler).get_stats_profile()
    print(f"\nWhere the time goes, in {name}:")
    parts = {
        "maximise": "Newton's method",
        "search": "  of which line searches",
        "_most_violated": "checking limits",
        "active_price": "the price array",
        "solve_step": "Clarabel",
    }
    for function, what in parts.items():
        seconds = stats.func_profiles[function].cumtime if function in stats.func_profiles else 0
        print(f"    {what}: {seconds / stats.total_tt:.0%}")


if __name__ == "__main__":
    against_the_literal_model(oberrhein())
    profile("the year", oberrhein())
    scaling(oberrhein())
    many_variables(oberrhein())
    overloaded(oberrhein())
    if sys.platform == "linux":
        footprint()
