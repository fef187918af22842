"""What is said of steps that cannot clear as they are, in the user's terms."""

import warnings

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.errors import InfeasibleError, PLMPError, PLMPWarning
from plmp_gym.market.limits import Limits
from plmp_gym.market.solution import Solution, Widening

_SHOWN = 3
_WRONG_UNIT = 20
"""A flow this many times its limit is more likely kW read as MW than a weak grid."""


def judge(case: Case, solution: Solution) -> None:
    """If any limit was widened, refuse the market or warn of it, as `case.infeasible` says."""
    if len(solution.widened) and case.infeasible != "relax":
        raise refusal(case, solution.widened, solution.widened.step)
    if note := relaxation_note(case, solution):
        warnings.warn(note, PLMPWarning, stacklevel=3)


def relaxation_note(case: Case, solution: Solution) -> str | None:
    """The warning for a market whose limits were widened."""
    if len(solution.widened) == 0:
        return None
    limits, count = Limits(case), _count(case, solution.widened.step)
    step, rows, excess = _worst(limits, solution.widened)
    return (
        f"Case {case.name!r} cannot keep its grid limits at {count}, so they were widened there. "
        f"The worst is {_when(case, step)}, with "
        f"{_overshoot(limits, rows[0], excess[0])}. `market.relaxed()` lists them all."
        + (f" {_UNITS}" if _is_far_off(limits, rows, excess) else "")
    )


def refusal(case: Case, widened: Widening, steps: Array) -> InfeasibleError:
    """The error for a case that cannot clear at these steps. `widened` has at least the worst."""
    limits = Limits(case)
    step, rows, excess = _worst(limits, widened)
    lines = [
        _overshoot(limits, row, over) for row, over in zip(rows[:_SHOWN], excess, strict=False)
    ]
    if len(rows) > _SHOWN:
        lines.append(f"and {len(rows) - _SHOWN} more limits")
    cures = [_cure(limits.describe(row)[1]) for row in rows[:_SHOWN]]
    cures = [_UNITS] if _is_far_off(limits, rows, excess) else list(dict.fromkeys(cures))
    demand_mw = case.demand.weights.mean(np.array([step]))[0] @ case.demand.p_mw.sum(axis=1)
    return InfeasibleError(
        f"Case {case.name!r} is infeasible at {_count(case, steps)}, first at "
        f"{case.time(int(steps.min())):%Y-%m-%d %H:%M}. The worst is {_when(case, step)}. With "
        f"a net demand of {demand_mw:,.4g} MW, the best dispatch leaves, margin included:\n  "
        + "\n  ".join(lines)
        + f"\n{' '.join(cures)}\nTo clear anyway, with limits widened at those steps alone, put "
        'infeasible = "relax" at the top of the case file.'
    )


def no_optimum(case: Case, step: int) -> PLMPError:
    """The error for a step that is feasible but has no verified optimum."""
    return PLMPError(
        f"Case {case.name!r} at {_when(case, step)}: the solvers found no optimum that passes the "
        "checks, so there is no price. The step may be barely feasible, or the costs may differ "
        "by many orders of magnitude. Loosen the tightest limit a little, or rescale the costs."
    )


_UNITS = (
    "That is far beyond this grid's size. Check that the grid's powers are in MW, not kW, and that "
    "profiles are shares of the nameplate (or set `normalize = true`)."
)


def _is_far_off(limits: Limits, rows: Array, excess: Array) -> bool:
    reach = np.where(limits.kind(rows) == "flow", _WRONG_UNIT, 1) * np.abs(limits.bound[rows])
    return bool((excess > reach).any())


def _worst(limits: Limits, widened: Widening) -> tuple[int, Array, Array]:
    """The step with the largest sum of shares of size, and its rows and excesses, worst first."""
    share = widened.excess / limits.size(widened.row)
    step = int(np.bincount(widened.step, share).argmax())
    own = np.flatnonzero(widened.step == step)
    own = own[np.argsort(-share[own], kind="stable")]
    return step, widened.row[own], widened.excess[own]


def _count(case: Case, steps: Array) -> str:
    return f"{len(np.unique(steps)):,} of its {case.days * case.steps:,} steps"


def _when(case: Case, step: int) -> str:
    return f"{case.time(step):%Y-%m-%d %H:%M} (day {step // case.steps}, step {step % case.steps})"


def _overshoot(limits: Limits, row: int, excess: float) -> str:
    element, name = limits.describe(row)
    limit, reached = limits.reading(
        np.array([row, row]), limits.target[row] + np.array([0, excess])
    )
    after = " after `back_off`" if limits.case.back_off else ""
    if "voltage" in name:
        return (
            f"{element}: {reached:.4f} p.u., {abs(reached - limit):.3g} past its {name} limit "
            f"of {limit:g}{after}"
        )
    unit = {"P": "MW", "Q": "Mvar"}.get(name[0], "MVA")
    return (
        f"{element}: {reached:,.4g} {unit}, "
        f"{excess:,.3g} over its limit of {limit:,.4g}{after} ({name})"
    )


def _cure(limit: str) -> str:
    if limit == "upper voltage":
        return (
            "To lower the voltage, `scale` the PV down or give it a `curtailment_cost`, add a "
            "[[generator]] that can absorb, "
            "lower the slack's `voltage_pu`, or widen `voltage_pu`."
        )
    if limit == "lower voltage":
        return (
            "To raise the voltage, `scale` the load down, add a [[generator]] nearby, raise the "
            "slack's `voltage_pu`, or widen `voltage_pu`."
        )
    return (
        "To relieve a branch, raise its rating in a [[branch]], `scale` down what lies behind it, "
        "add a [[generator]] there, or accept a higher `risk`."
    )
