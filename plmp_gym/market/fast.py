"""The fast clearing under its former name."""

from dataclasses import replace

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.market import solver
from plmp_gym.market.diagnosis import judge
from plmp_gym.market.solution import Solution


def solve(case: Case) -> Solution:
    solution, every = solver.solve(case), np.arange(len(case.germ.terms))
    judge(case, solution)
    dispatch, multiplier = (
        solution.over(every, a) for a in (solution.dispatch, solution.multiplier)
    )
    return replace(solution, dispatch=dispatch, multiplier=multiplier, terms=None)
