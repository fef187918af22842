"""The fast clearing against the literal model, where costs tie and limits are barely feasible.

Run with `python benchmarks/hard_clearing.py`.
"""

import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from timing import report

import plmp_gym
from plmp_gym import Case, Market
from plmp_gym.market.solver import interior_point

sys.path.append(str(Path(__file__).parent.parent))
from tests.feeders import hard_case

CASES = 30


def timed(case: Case, method: str) -> tuple[float, Market]:
    start = time.perf_counter()
    market = plmp_gym.clear(case, cache=False, method=method)
    return time.perf_counter() - start, market


def compare(case: Case) -> tuple[float, float, float, int]:
    """The speed-up, the relative errors of cost and of price, and the calls of the fallback."""
    with mock.patch.object(
        interior_point, "solve_step", wraps=interior_point.solve_step
    ) as fallback:
        fast, market = timed(case, "fast")
    literal, reference = timed(case, "reference")
    cost, price = (
        np.abs(ours - theirs).max() / np.abs(theirs).max()
        for ours, theirs in [
            (market.cost, reference.cost),
            (market.active_price, reference.active_price),
        ]
    )
    return literal / fast, cost, price, fallback.call_count


if __name__ == "__main__":
    cases = [hard_case(seed) for seed in range(CASES)]
    compare(cases[5])  # The imports are not to be timed.
    ratio, cost, price, fallbacks = np.array([compare(case) for case in cases]).T
    detail = (
        f"the median is {np.median(ratio):.0f}; costs within {cost.max():.0e} and prices within "
        f"{price.max():.0e} of their largest; {fallbacks.sum():.0f} calls of the fallback in "
        f"{sum(case.steps for case in cases)} steps"
    )
    report(f"The least speed-up of {CASES} hard cases", ratio.min(), "1", detail)
