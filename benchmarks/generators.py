"""The fast clearing with many units: against a plain loop over Clarabel, and how it scales.

Every figure is uncached, from a loaded case to `active_price`. Run with
`python benchmarks/generators.py`.
"""

import time
import tracemalloc
from functools import partial

import numpy as np
from clearing import prices, profile
from plain_clarabel import clear_plainly
from shapes import curtailable, with_generators, with_variables
from timing import report, side_by_side

import plmp_gym
from plmp_gym import Case

EVERY = 61
"""Over the year, the plain loop is timed on one step in so many. They fall on all hours alike."""


def against_the_plain_loop(name: str, year: Case) -> None:
    start = time.perf_counter()
    market = plmp_gym.clear(year, cache=False)
    year_prices = market.active_price.reshape(-1, *market.active_price.shape[2:])
    fast = time.perf_counter() - start
    start = time.perf_counter()
    plain_prices = clear_plainly(year, EVERY)
    plain = (time.perf_counter() - start) * len(year_prices) / len(plain_prices)
    error = np.abs(plain_prices - year_prices[::EVERY]).max()

    solution = market._solution
    binding = solution.entry_step[solution.entry_row < market._grid.limits.grid_rows]
    worst = int(np.bincount(binding // year.steps).argmax())
    day = year.select_days(worst, worst + 1)
    seconds = side_by_side(
        {"fast": partial(prices, day), "plain": partial(clear_plainly, day)}, rounds=2
    )
    detail = f"{1e3 * seconds['fast']:.0f} ms against {1e3 * seconds['plain']:.0f} ms; day {worst}"
    report(f"{name}, the most congested day", seconds["plain"] / seconds["fast"], "2", detail)
    detail = (
        f"{1e3 * fast / year.days:.1f} ms against {1e3 * plain / year.days:.0f} ms; grid limits "
        f"bind at {len(set(binding)) / len(year_prices):.0%} of steps; prices within {error:.0e}"
    )
    report(f"{name}, per day of the year", plain / fast, "10", detail)


def scaling() -> None:
    counts = 100, 300, 1000
    weeks = [with_generators(count).select_days(21, 28) for count in counts]
    seconds = side_by_side({repr(week): partial(prices, week) for week in weeks}, rounds=1)
    print("\nA congested week\n generators  seconds  peak MB")
    figures = []
    for count, week, taken in zip(counts, weeks, seconds.values(), strict=True):
        tracemalloc.start()
        prices(week)
        figures.append((taken, peak_mb := tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(f"{count:11}{taken:9.2f}{peak_mb:9.0f}")
    slower, larger = np.divide(figures[-1], figures[0])
    report("The time of 1,000 against 100", slower, "about 10", f"the memory is {larger:.1f} times")


if __name__ == "__main__":
    prices(with_generators(20).select_days(0, 1))  # The imports are not to be timed.
    for count in 20, 50, 100:
        against_the_plain_loop(f"{count} generators", with_generators(count))
    against_the_plain_loop("20 generators, 30 variables", with_variables(with_generators(20), 30))
    against_the_plain_loop(f"{len(curtailable().curtailable)} curtailable plants", curtailable())
    profile("60 days with 100 generators", with_generators(100).select_days(0, 60))
    scaling()
