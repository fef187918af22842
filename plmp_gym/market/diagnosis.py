"""What is said of steps that cannot clear as they are, in the user's terms."""

from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.errors import InfeasibleError, PLMPError
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.solution import Solution, Widening

_SHOWN = 3
_WRONG_UNIT = 20
"""A flow this many times its limit is more likely kW read as MW than a weak grid."""

_CHECK_UNITS = (
    "That is far beyond this grid's size. Check that the grid's powers are in MW, not kW, and that "
    "profiles are shares of the nameplate (or set `normalize = true`)."
)
_VOLTAGE_CURES = {
    "upper voltage": "To lower the voltage, `scale` the PV down or give it a `curtailment_cost`, "
    "add a [[generator]] that can absorb, lower the slack's `voltage_pu`, or widen `voltage_pu`.",
    "lower voltage": "To raise the voltage, `scale` the load down, add a [[generator]] nearby, "
    "raise the slack's `voltage_pu`, or widen `voltage_pu`.",
}
_FLOW_CURE = (
    "To relieve a branch, raise its rating in a [[branch]], `scale` down what lies behind it, "
    "add a [[generator]] there, or accept a higher `risk`."
)


class _WorstStep(NamedTuple):
    """The step whose excesses, as shares of their limits' sizes, have the largest sum."""

    step: int
    rows: IntArray
    """Its widened limits, the worst first."""
    excess: FloatArray


def refuse_if_widened(case: Case, solution: Solution) -> None:
    """Raise an `InfeasibleError` if any limit was widened, unless the case allows that."""
    if len(solution.widened) and case.infeasible != "relax":
        raise refusal(case, solution.widened, solution.widened.step)


def relaxation_note(case: Case, solution: Solution) -> str:
    """The warning for a market whose limits were widened."""
    limits = Limits(case)
    worst = _worst_step(limits, solution.widened)
    note = (
        f"Case {case.name!r} cannot keep its grid limits at {_count(case, solution.widened.step)}, "
        f"so they were widened there. The worst is {when(case, worst.step)}, with "
        f"{_overshoot(limits, worst.rows[0], worst.excess[0])}. `market.relaxed()` lists them all."
    )
    return f"{note} {_CHECK_UNITS}" if _is_far_off(limits, worst) else note


def refusal(case: Case, widened: Widening, steps: IntArray) -> InfeasibleError:
    """The error for a case that cannot clear at these steps. `widened` has at least the worst."""
    limits = Limits(case)
    worst = _worst_step(limits, widened)
    shown = worst.rows[:_SHOWN]
    lines = [_overshoot(limits, row, worst.excess[i]) for i, row in enumerate(shown)]
    if len(worst.rows) > _SHOWN:
        lines.append(f"and {len(worst.rows) - _SHOWN} more limits")
    cures = [_VOLTAGE_CURES.get(limits.describe(row)[1], _FLOW_CURE) for row in shown]
    cure = _CHECK_UNITS if _is_far_off(limits, worst) else " ".join(dict.fromkeys(cures))
    demand_mw = case.demand.weights.mean(np.array([worst.step]))[0] @ case.demand.p_mw.sum(axis=1)
    return InfeasibleError(
        f"Case {case.name!r} is infeasible at {_count(case, steps)}, first at "
        f"{case.time(int(steps.min())):%Y-%m-%d %H:%M}. The worst is {when(case, worst.step)}. "
        f"With a net demand of {demand_mw:,.4g} MW, the best dispatch leaves, margin included:\n  "
        + "\n  ".join(lines)
        + f"\n{cure}\nTo clear anyway, with limits widened at those steps alone, put "
        'infeasible = "relax" at the top of the case file.'
    )


def no_optimum(case: Case, step: int) -> PLMPError:
    """The error for a step that is feasible but has no verified optimum."""
    return PLMPError(
        f"Case {case.name!r} at {when(case, step)}: the solvers found no optimum that passes the "
        "checks, so there is no price. The step may be barely feasible, or the costs may differ "
        "by many orders of magnitude. Loosen the tightest limit a little, or rescale the costs."
    )


def when(case: Case, step: int) -> str:
    """A step, counted through all days, as a message names it."""
    return f"{case.time(step):%Y-%m-%d %H:%M} (day {step // case.steps}, step {step % case.steps})"


def _count(case: Case, steps: IntArray) -> str:
    return f"{len(np.unique(steps)):,} of its {case.days * case.steps:,} steps"


def _worst_step(limits: Limits, widened: Widening) -> _WorstStep:
    share = widened.excess / limits.size(widened.row)
    step = int(np.bincount(widened.step, share).argmax())
    own = np.flatnonzero(widened.step == step)
    own = own[np.argsort(-share[own], kind="stable")]
    return _WorstStep(step, widened.row[own], widened.excess[own])


def _is_far_off(limits: Limits, worst: _WorstStep) -> bool:
    factor = np.where(limits.kind(worst.rows) == "flow", _WRONG_UNIT, 1)
    return bool((worst.excess > factor * np.abs(limits.bound[worst.rows])).any())


def _overshoot(limits: Limits, row: int, excess: float) -> str:
    element, name = limits.describe(row)
    z = limits.target[row] + np.array([0, excess])
    limit, reached = limits.reading(np.array([row, row]), z)
    after = f" after a `back_off` of {limits.case.back_off:g}" if limits.case.back_off else ""
    if "voltage" in name:
        return (
            f"{element}: {reached:.4f} p.u., {abs(reached - limit):.3g} past its {name} limit "
            f"of {limit:g}{after}"
        )
    unit = {"P": "MW", "Q": "Mvar"}.get(name[0], "MVA")
    return (
        f"{element}: {reached:,.4g} {unit}, {excess:,.3g} over its limit "
        f"of {limit:,.4g}{after} ({name})"
    )
