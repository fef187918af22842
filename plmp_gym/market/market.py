"""A cleared market, and what can be read from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array, read_only
from plmp_gym.case.model import Case
from plmp_gym.checks import check_count, check_list, check_number
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.market import store
from plmp_gym.market.cache import cached_array
from plmp_gym.market.quantities import MEAN, Quantities
from plmp_gym.market.sampling import draw_germs, realise
from plmp_gym.market.solution import Solution

if TYPE_CHECKING:
    import chaospy
    import pandas as pd

    from plmp_gym.market.cleared_grid import ClearedGrid

_FEW_COEFFICIENTS = 10_000_000


class Market:
    """The outcome of `clear`: every price, flow and voltage as polynomial-chaos coefficients.

    Coefficient 0 is the mean, and the norm of the others is the standard deviation. Methods name
    what they read by `quantity`:

    | quantity | unit | elements |
    |---|---|---|
    | `active_price`, `reactive_price` | per MWh, per Mvarh | `buses` |
    | `squared_voltage`, `voltage` | p.u.², p.u. | `buses` |
    | `active_flow`, `reactive_flow` | MW, Mvar, downstream | branches, as "line 8-9" |
    | `active_dispatch`, `reactive_dispatch` | MW, Mvar | generators |
    | `curtailment` | MW of PV given up | `buses` |
    | `slack_import` | MW | "slack" |

    `voltage` is no polynomial, so it has no coefficients. Where `day` is None, all days are read.
    """

    def __init__(self, case: Case, solution: Solution, key: str | None = None) -> None:
        self.case = case
        self._solution, self._key = solution, key
        self._quantities = Quantities(case, solution)
        self._memo: dict[str, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Per-bus arrays are large and quickly derived again.
        return Market, (self.case, self._solution, self._key), {"_memo": self._memo}

    def __repr__(self) -> str:
        return f"Market({self.case!r})"

    @property
    def buses(self) -> Array:
        """The grid's own bus indices, slack included, ascending."""
        return self.case.feeder.buses

    @cached_property
    def active_price(self) -> Array:
        """[day, step, bus, k] Per MWh."""
        return read_only(self.coefficients("active_price"))

    @cached_property
    def reactive_price(self) -> Array:
        """[day, step, bus, k] Per Mvarh."""
        return read_only(self.coefficients("reactive_price"))

    @cached_property
    def squared_voltage(self) -> Array:
        """[day, step, bus, k] Per unit."""
        return read_only(self.coefficients("squared_voltage"))

    @cached_property
    def day_ahead(self) -> Array:
        """[day, step, bus] Per MWh."""
        steps = self.case.step_range(None)
        if steps.stop * len(self.buses) * len(self.case.germ.terms) <= _FEW_COEFFICIENTS:
            return self.active_price[..., 0]  # The same to the last bit.
        means = self._quantities.coefficients("active_price", steps, terms=MEAN)
        return read_only(self._by_day(means[..., 0], None))

    @property
    def cost(self) -> Array:
        """[day, step] The optimal cost, in currency per hour."""
        return self._by_day(self._quantities.cost(self.case.step_range(None)), None)

    @property
    def measured_germ(self) -> Array:
        """[day, step, variable] The raw germ as measured. Those of `[germ]` are at their mean."""
        if self.case.measurements is None:
            raise PLMPError(
                f"Case {self.case.name!r} has no measurements. Give a [[load]] or [[pv]] a "
                '`forecast`, or use the built-in case "measured".'
            )
        return read_only(self.case.measurements.germ.view())

    def real_time(self, germ: Any, day: int = 0) -> Array:
        """Raw germ [..., step, variable] -> the real-time price [..., step, bus], per MWh."""
        return realise(self._quantities, "active_price", day, self.case.check_germ(germ))

    def price_polynomial(self, day: int, step: int, bus: int) -> tuple[chaospy.ndpoly, chaospy.J]:
        """One PLMP as a chaospy polynomial. It needs the `chaospy` extra.

        Args:
            day: Counted from 0.
            step: Of that day, counted from 0.
            bus: The grid's own index.

        Returns:
            The real-time price per MWh, as a polynomial in the raw germ q0, q1, …, and the germ's
            joint distribution. `chaospy.E`, `Std`, `Perc` and `Sens_m` take the two.

        Examples:
            >>> import chaospy, plmp_gym
            >>> market = plmp_gym.clear("congestion")
            >>> price, germ = market.price_polynomial(day=71, step=19, bus=9)
            >>> chaospy.Sens_m(price, germ).shape  # A Sobol index for each variable.
            (3,)
        """
        from plmp_gym.market.polynomial import to_chaospy

        check_count("day", day, least=0)
        check_count("step", step, least=0)
        if step >= self.case.steps:
            raise PLMPError(f"A day has steps 0 to {self.case.steps - 1}, and no step {step}.")
        coefficients = self.coefficients("active_price", day, at=[bus])
        return to_chaospy(self.case.germ, coefficients[step, 0])

    def elements(self, quantity: str) -> list[Any]:
        """The labels along a quantity's element axis."""
        return self._quantities.elements(quantity)

    def coefficients(
        self, quantity: str, day: int | None = None, at: Sequence[Any] | None = None
    ) -> Array:
        """[day, step, element, k], or [step, element, k] for one day; `at` picks elements."""
        values = self._quantities.coefficients(quantity, self.case.step_range(day), at)
        return self._by_day(values, day)

    def sample(self, quantity: str, count: int, day: int = 0, seed: int | None = None) -> Array:
        """[sample, step, element] One seed gives the same germs for every quantity."""
        check_count("count", count)
        germ = draw_germs(self.case, count, seed, "count", len(self.elements(quantity)))
        return realise(self._quantities, quantity, day, germ)

    def mean(self, quantity: str = "active_price", day: int | None = None) -> pd.DataFrame:
        """A table of time × element."""
        from plmp_gym.market.frames import statistic

        return statistic(self._quantities, quantity, day, "mean")

    def std(self, quantity: str = "active_price", day: int | None = None) -> pd.DataFrame:
        """The standard deviation, as a table of time × element."""
        from plmp_gym.market.frames import statistic

        return statistic(self._quantities, quantity, day, "std")

    def quantile(self, quantity: str, level: float, day: int | None = None) -> pd.DataFrame:
        """A table of time × element, from a fixed quasi-random set of germs."""
        from plmp_gym.market.frames import statistic

        level = check_number("level", level, "between 0 and 1", lambda value: 0 <= value <= 1)
        return statistic(self._quantities, quantity, day, level)

    def binding(self, day: int | None = None) -> pd.DataFrame:
        """A row for each limit that binds at each time: its kind, element and multiplier."""
        from plmp_gym.market.frames import binding

        return binding(self._quantities, day)

    def relaxed(self, day: int | None = None) -> pd.DataFrame:
        """A row for each limit that `infeasible = "relax"` widened at each time.

        `bound` is the true limit, `needed` what the best dispatch reaches with its margin, and
        `widened` the limit that the step was cleared with, all in p.u. for a voltage and in MW,
        Mvar or MVA for a flow. `excess` is the overshoot as a share of the limit's size.
        """
        from plmp_gym.market.frames import relaxed

        return relaxed(self._quantities, day)

    def settlement(self, day: int | None = None) -> pd.DataFrame:
        """What each party expects to pay the operator, in currency per hour: time × party.

        The parties are the groups of loads and PV, the generators and the "slack". Those who are
        paid have a negative entry. The last column, "surplus", is the sum that the operator keeps.
        """
        from plmp_gym.market.frames import settlement

        return settlement(self._quantities, day)

    def price_parts(self, day: int | None = None, reactive: bool = False) -> dict[str, Array]:
        """The price's "energy", "congestion" and "voltage" parts, shaped as its coefficients.

        Under `network = "ac"` there is also a "loss" part.
        """
        parts = self._quantities.price_parts(self.case.step_range(day), reactive)
        return {name: self._by_day(part, day) for name, part in parts.items()}

    def missed_variance(self) -> dict[str, float]:
        """For each group of loads or PV, the share of its variance that the germ misses.

        That is what lies above the basis's degree, or beyond the errors' `drivers`.
        """
        demand = self.case.demand
        return dict(zip(demand.names, demand.missed_variance.tolist(), strict=True))

    def price_response(self, buses: Sequence[int], reactive: bool = False) -> Array:
        """S [day, step, bus, bus]: the change of delta price, per MWh, for each MW more demand.

        With `reactive`, both axes hold the buses' active demand and then their reactive demand.
        """
        from plmp_gym.market.price_response import respond

        nodes = np.array([self.case.feeder.node(bus) for bus in check_list("buses", buses)], int)
        return self._derived(
            f"response {nodes.tolist()} {bool(reactive)}",
            lambda: self._by_day(respond(self.case, self._solution, nodes, reactive).price, None),
        )

    def envelope(self, buses: Sequence[int], power_mw: float | Sequence[float]) -> Array:
        """[day, step, storage, 2] The firm envelope: each storage's lowest and highest MW.

        Storage at these buses, with one rated power or with one each, shares the room that the
        grid's limits have left. Charging is positive.
        """
        from plmp_gym.market.envelope import firm_power

        return firm_power(self, buses, power_mw)

    def to_csv(self, folder: PathLike, day: int | None = None) -> list[Path]:
        """Write every quantity's mean and std, the price parts, the limits and the settlement."""
        from plmp_gym.market.export import export

        return export(self._quantities, Path(folder), day)

    def save(self, path: PathLike) -> None:
        """Write one `.npz` file that needs none of the case's own files."""
        store.save(path, self.case, self._solution)

    @classmethod
    def load(cls, path: PathLike) -> Market:
        """Open what `save` wrote. No code in the file can run."""
        return cls(*store.load(path))

    @property
    def _grid(self) -> ClearedGrid:
        return self._quantities.grid

    def _by_day(self, values: Array, day: int | None) -> Array:
        if day is not None:
            return values
        return values.reshape(self.case.days, self.case.steps, *values.shape[1:])

    def _derived(self, name: str, compute: Callable[[], Array]) -> Array:
        """An array that depends on this market alone: kept in memory, and cached if it is."""
        if name not in self._memo:
            label, key = f"{self.case.name}-{name.split()[0]}", f"{self._key} {name}"
            values = cached_array(label, key, compute) if self._key else compute()
            self._memo[name] = read_only(values)
        return self._memo[name]
