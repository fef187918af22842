"""Figures of policies, from plain arrays."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import ArrayLike

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.plots import style

# These often lie on dp's line, which must show through.
_DASHES = {
    "full-dp": (0, (3, 2)),
    "markov-dp": (0, (5, 1, 1, 1)),
    "mpc": (0, (1, 1.2)),
    "hindsight": (0, (5, 1.5)),
}


def regret(
    cumulative_regret: Mapping[str, ArrayLike],
    state_of_charge: Mapping[str, ArrayLike],
    *,
    least_regret: float | None = None,
    day_starts: int = 0,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Each policy's mean cumulative regret over the day, above its mean state of charge.

    Args:
        cumulative_regret: By policy, [step] in currency, up to and with each step.
        state_of_charge: By policy, [step + 1] as a share of the capacity.
        least_regret: Hindsight's mean profit less the mean bound. No policy can expect to end the
            day below it.
        day_starts: The hour of the first step.
        labels: What the legend calls a policy, as in a comparison's `labels`.

    Returns:
        A figure with two panels.

    Examples:
        >>> figure = regret({"mine": [0.0, 1.5]}, {"mine": [0.5, 0.75, 0.5]})
        >>> figure.axes[1].lines[0].get_ydata().tolist()
        [50.0, 75.0, 50.0]
    """
    if not cumulative_regret or set(cumulative_regret) != set(state_of_charge):
        raise PLMPError(
            "Give cumulative_regret and state_of_charge for the same policies, one or more. They "
            f"have [{shortlist(cumulative_regret)}] and [{shortlist(state_of_charge)}]."
        )
    figure, (above, below) = style.stacked_figure([2.1, 2.1])
    lines = {}
    colours = style.policy_colours([*cumulative_regret, "bound"])
    for name in cumulative_regret:
        lost = np.asarray(cumulative_regret[name], float)
        charge = np.asarray(state_of_charge[name], float)
        if lost.ndim != 1 or charge.shape != (len(lost) + 1,):
            raise PLMPError(
                f"Policy {name!r} has a cumulative_regret of shape {lost.shape} and a "
                f"state_of_charge of shape {charge.shape}. Give them as [step] and [step + 1]."
            )
        hours = np.linspace(0, 24, len(charge))
        for axes, values in (above, np.append(0, lost)), (below, 100 * charge):
            (line,) = axes.plot(hours, values, color=colours[name], ls=_DASHES.get(name, "-"))
        lines[(labels or {}).get(name, name)] = line
    if least_regret is not None:
        line = above.axhline(least_regret, color=colours["bound"], lw=0.9, ls=(0, (1, 2.5)))
        lines["bound, for a whole day"] = line
    above.set_ylabel("Mean cumulative regret\n(currency)")
    below.set_ylabel("Mean state of charge\n(%)")
    style.hour_axis(below, day_starts)
    style.add_legend(figure, lines)
    return figure


def learning_curve(steps: ArrayLike, mean_regret: ArrayLike) -> Figure:
    """The regret in currency per day, after so many steps of training."""
    figure, (axes,) = style.stacked_figure([2.6])
    axes.plot(steps, mean_regret, "o-", ms=3, color=style.policy_colours(["trained"])["trained"])
    axes.set(xlabel="Training steps", ylabel="Mean regret on training\ndays (currency per day)")
    axes.update_datalim([(0, 0)])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.locator_params(axis="x", nbins=6)
    return figure
