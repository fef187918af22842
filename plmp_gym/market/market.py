"""A cleared market, and what can be read from it.

What derives prices and tables is imported on first use. An environment on a warm cache needs none.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from plmp_gym.arrays import Array, FloatArray, IntArray, read_only
from plmp_gym.case.model import Case
from plmp_gym.checks import check_count, check_list, check_number
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.market import store
from plmp_gym.market.cache import cached_array
from plmp_gym.market.solution import MEAN, Solution

if TYPE_CHECKING:
    import chaospy
    import pandas as pd

    from plmp_gym.market.network.cleared import ClearedGrid
    from plmp_gym.market.quantities import Label, Quantities

_FEW_COEFFICIENTS = 10_000_000


class Market:
    """The outcome of `clear`: every price, flow and voltage as polynomial-chaos coefficients.

    A quantity is z(ξ) = Σ_k z_k·Ψ_k(ξ), where the germ ξ holds a step's random inputs. The basis is
    orthonormal, so z_0 is the mean, and the norm of the others is the standard deviation. Methods
    name what they read by `quantity`:

    | quantity | unit | elements |
    |---|---|---|
    | `active_price`, `reactive_price` | per MWh, per Mvarh | `buses` |
    | `squared_voltage`, `voltage` | p.u.², p.u. | `buses` |
    | `active_flow`, `reactive_flow` | MW, Mvar, downstream | branches, as "line 8-9" |
    | `active_dispatch`, `reactive_dispatch` | MW, Mvar | generators |
    | `curtailment` | MW of PV given up | `buses` |
    | `slack_import` | MW | "slack" |

    `voltage` is no polynomial, so it has no coefficients. Days and steps count from 0. Get a market
    from `clear` or `Market.load`, not from this constructor.

    Args:
        case: The `Case` that was cleared. It is kept as the attribute `case`.
        solution: What clearing found.
        key: Its key in the cache, if it has one.

    Examples:
        >>> from plmp_gym import clear
        >>> market = clear("congestion")
        >>> market
        Market(Case('congestion', 15 buses, 366 days of 24 steps, 1 generators))
        >>> market.std("active_price", day=71).iloc[12, [8, 9]].round(1).tolist()
        [14.6, 59.6]
    """

    def __init__(self, case: Case, solution: Solution, key: str | None = None) -> None:
        self.case = case
        self._solution = solution
        self._key = key
        self._memo: dict[str, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Per-bus arrays are large and quickly derived again.
        return Market, (self.case, self._solution, self._key), {"_memo": self._memo}

    def __repr__(self) -> str:
        return f"Market({self.case!r})"

    # Arrays

    @property
    def buses(self) -> IntArray:
        """[bus] The grid's own bus indices, slack included, ascending.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").buses[:4]
            array([0, 1, 2, 3])
        """
        return self.case.feeder.buses

    @cached_property
    def active_price(self) -> FloatArray:
        """[day, step, bus, k] The PLMP's coefficients, per MWh. Read-only.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").active_price[71, 12, 9].round(1)
            array([63.9, 26.8, 52.4, -9.4])
        """
        return read_only(self.coefficients("active_price"))

    @cached_property
    def reactive_price(self) -> FloatArray:
        """[day, step, bus, k] The same for reactive power, per Mvarh.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").reactive_price.shape
            (366, 24, 15, 4)
        """
        return read_only(self.coefficients("reactive_price"))

    @cached_property
    def squared_voltage(self) -> FloatArray:
        """[day, step, bus, k] The squared voltage's coefficients, in p.u.². Read-only.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").squared_voltage[0, 0, 0].round(4)  # The slack holds 1 p.u.
            array([1., 0., 0., 0.])
        """
        return read_only(self.coefficients("squared_voltage"))

    @cached_property
    def day_ahead(self) -> FloatArray:
        """[day, step, bus] The day-ahead price, which is the PLMP's mean, per MWh. Read-only.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").day_ahead[71, 12, [8, 9]].round(1)
            array([35.2, 63.9])
        """
        steps = self.case.step_range(None)
        if steps.stop * len(self.buses) * len(self.case.germ.terms) <= _FEW_COEFFICIENTS:
            return self.active_price[..., 0]  # The same to the last bit.
        means = self._quantities.coefficients("active_price", steps, terms=MEAN)
        return read_only(self._by_day(means[..., 0], None))

    @property
    def cost(self) -> FloatArray:
        """[day, step] The least expected cost, in currency per hour.

        Examples:
            >>> from plmp_gym import clear
            >>> print(clear("congestion").cost[71, 12].round())
            369.0
        """
        return self._by_day(self._quantities.cost(self.case.step_range(None)), None)

    @property
    def measured_germ(self) -> FloatArray:
        """[day, step, variable] The raw germ as measured. Those of `[germ]` are at their mean.

        Raises:
            PLMPError: The case has no measurements.

        Examples:
            >>> from plmp_gym import clear
            >>> market = clear("measured")
            >>> market.real_time(market.measured_germ[10], day=10).shape  # That day's prices.
            (24, 15)
        """
        if self.case.measurements is None:
            raise PLMPError(
                f"Case {self.case.name!r} has no measurements. Give a [[load]] or [[pv]] a "
                '`forecast`, or use the built-in case "measured".'
            )
        return read_only(self.case.measurements.germ.view())

    def elements(self, quantity: str) -> list[Any]:
        """The labels along a quantity's element axis.

        Args:
            quantity: One of the class's table.

        Returns:
            The buses' indices, or the names of the branches, the generators or the slack.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").elements("active_dispatch")
            ['generator 1 at bus 9']
        """
        return self._quantities.elements(quantity)

    def coefficients(
        self, quantity: str, day: int | None = None, at: Sequence[Label] | None = None
    ) -> FloatArray:
        """A quantity's polynomial-chaos coefficients.

        Args:
            quantity: One of the class's table, but not "voltage".
            day: One day, or None for all.
            at: Some of the quantity's `elements`, or None for all.

        Returns:
            [day, step, element, k] in the quantity's unit, or [step, element, k] for one day.

        Examples:
            >>> from plmp_gym import clear
            >>> flow = clear("congestion").coefficients("active_flow", day=71, at=["line 8-9"])
            >>> print(flow.shape, flow[12, 0, 0].round(2))
            (24, 1, 4) 0.32
        """
        values = self._quantities.coefficients(quantity, self.case.step_range(day), at)
        return self._by_day(values, day)

    def price_parts(self, day: int | None = None, reactive: bool = False) -> dict[str, FloatArray]:
        """The price, split by its cause.

        Args:
            day: One day, or None for all.
            reactive: Whether to split the reactive price, and not the active one.

        Returns:
            The "energy", "congestion" and "voltage" parts, and under `network = "ac"` the "loss"
            part. Each is shaped as the price's coefficients, and together they add up to those.

        Examples:
            >>> from plmp_gym import clear
            >>> parts = clear("congestion").price_parts(day=71)
            >>> {name: round(float(part[12, 9, 0])) for name, part in parts.items()}
            {'energy': 35, 'congestion': 29, 'voltage': 0}
        """
        parts = self._quantities.price_parts(self.case.step_range(day), reactive=reactive)
        return {name: self._by_day(part, day) for name, part in parts.items()}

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

    # At a germ

    def real_time(self, germ: ArrayLike, day: int = 0) -> FloatArray:
        """The real-time price at given germs.

        Args:
            germ: [..., step, variable] Raw, which is in each variable's own distribution.
            day: Whose prices are evaluated.

        Returns:
            [..., step, bus] Per MWh.

        Examples:
            >>> from plmp_gym import clear
            >>> high_demand = [[1.0, 0.9, 0.5]] * 24  # weather, demand and sun at each step
            >>> clear("congestion").real_time(high_demand, day=71)[12, [8, 9]].round(1)
            array([ 52.5, 160.4])
        """
        return self._quantities.at_germ("active_price", day, self.case.check_germ(germ))

    def sample(
        self, quantity: str, count: int, day: int = 0, seed: int | None = None
    ) -> FloatArray:
        """A quantity at drawn germs, which are independent from step to step.

        Args:
            quantity: One of the class's table.
            count: Samples of the day.
            day: Which one.
            seed: One seed gives the same germs for every quantity.

        Returns:
            [sample, step, element] In the quantity's unit.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").sample("voltage", 100, day=71, seed=0).shape
            (100, 24, 15)
        """
        from plmp_gym.market.quantities import draw_germs

        check_count("count", count)
        germ = draw_germs(self.case, count, seed, "count", results=len(self.elements(quantity)))
        return self._quantities.at_germ(quantity, day, germ)

    # Tables

    def mean(self, quantity: str = "active_price", day: int | None = None) -> pd.DataFrame:
        """A quantity's mean.

        Args:
            quantity: One of the class's table.
            day: One day, or None for all.

        Returns:
            A table of time × element, in the quantity's unit.

        Examples:
            >>> from plmp_gym import clear
            >>> print(clear("congestion").mean("active_flow", day=71)["line 8-9"].max().round(2))
            0.32
        """
        return self._statistic(quantity, day, "mean")

    def std(self, quantity: str = "active_price", day: int | None = None) -> pd.DataFrame:
        """A quantity's standard deviation.

        Args:
            quantity: One of the class's table.
            day: One day, or None for all.

        Returns:
            A table of time × element, in the quantity's unit.

        Examples:
            >>> from plmp_gym import clear
            >>> print(clear("congestion").std("slack_import", day=71)["slack"].max().round(1))
            1.8
        """
        return self._statistic(quantity, day, "std")

    def quantile(self, quantity: str, level: float, day: int | None = None) -> pd.DataFrame:
        """A quantity's quantile, from a fixed quasi-random set of germs.

        Args:
            quantity: One of the class's table.
            level: From 0 to 1.
            day: One day, or None for all.

        Returns:
            A table of time × element, in the quantity's unit.

        Examples:
            >>> from plmp_gym import clear
            >>> print(clear("congestion").quantile("voltage", 0.05, day=71)[9].min().round(2))
            0.97
        """
        level = check_number("level", level, "between 0 and 1", lambda value: 0 <= value <= 1)
        return self._statistic(quantity, day, level)

    def binding(self, day: int | None = None) -> pd.DataFrame:
        """The limits that bind.

        Args:
            day: One day, or None for all.

        Returns:
            A row for each time and limit, with its `day`, `step`, `kind`, `element` and `limit`.
            The `multiplier` is what one more MW, Mvar or p.u.² of the limit would save per hour.

        Examples:
            >>> from plmp_gym import clear
            >>> on_lines = clear("congestion").binding(day=71).query("kind == 'flow'")
            >>> len(on_lines), set(on_lines["element"])
            (11, {'line 8-9'})
        """
        from plmp_gym.market.frames import binding

        return binding(self._quantities, self.case.step_range(day))

    def relaxed(self, day: int | None = None) -> pd.DataFrame:
        """The limits that `infeasible = "relax"` widened.

        Args:
            day: One day, or None for all.

        Returns:
            A row for each time and limit, labelled as in `binding`. `bound` is the true limit,
            `needed` what the best dispatch reaches with its margin, and `widened` the limit that
            the step was cleared with, all in p.u. for a voltage and in MW, Mvar or MVA for a flow.
            `excess` is how far `needed` is past the limit less its `back_off`, as a share of the
            limit's size.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").relaxed().empty
            True
        """
        from plmp_gym.market.frames import relaxed

        return relaxed(self._quantities, self.case.step_range(day))

    def settlement(self, day: int | None = None) -> pd.DataFrame:
        """What each party expects to pay the operator.

        Args:
            day: One day, or None for all.

        Returns:
            A table of time × party, in currency per hour. The parties are the groups of loads and
            PV, the generators and the "slack". Those who are paid have a negative entry. The last
            column, "surplus", is the sum that the operator keeps.

        Examples:
            >>> from plmp_gym import clear
            >>> print(clear("congestion").settlement(day=71)["surplus"].sum().round())
            112.0
        """
        from plmp_gym.market.frames import settlement

        return settlement(self._quantities, self.case.step_range(day))

    def missed_variance(self) -> dict[str, float]:
        """How much of the demand's variance the polynomials leave out.

        Returns:
            For each group of loads or PV, the share of its variance that lies above the basis's
            degree, or beyond the errors' `drivers`.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").missed_variance()["load 1"]
            0.0
        """
        demand = self.case.demand
        return dict(zip(demand.names, demand.missed_variance.tolist(), strict=True))

    # Storage on the grid

    def price_response(self, buses: Sequence[int], reactive: bool = False) -> FloatArray:
        """The price sensitivity S: how the delta price moves with demand that was not cleared.

        It is a linearisation, which holds while the same limits bind.

        Args:
            buses: Where the demand is added, and where the price is read.
            reactive: Whether both axes go on with the buses' reactive demand and price.

        Returns:
            [day, step, bus, bus] The change per MWh, for each MW more demand. Read-only.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").price_response([5, 10])[71, 12].round(1).tolist()
            [[8.0, 1.6], [1.6, 1320.6]]
        """
        from plmp_gym.market.sensitivity import sensitivity

        nodes = np.array([self.case.feeder.node(bus) for bus in check_list("buses", buses)], int)

        def compute() -> FloatArray:
            price = sensitivity(self.case, self._solution, nodes, reactive=reactive).price
            return self._by_day(price, None)

        return self._derived(f"response {nodes.tolist()} {bool(reactive)}", compute)

    def envelope(self, buses: Sequence[int], power_mw: float | Sequence[float]) -> FloatArray:
        """The firm operating envelope: the power that storage may use, as known a day ahead.

        The storages share the headroom that the grid's limits have left.

        Args:
            buses: One for each storage.
            power_mw: The rated power of all, or of each.

        Returns:
            [day, step, storage, 2] Each storage's lowest and highest MW. Charging is positive.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").envelope([5, 10], power_mw=0.25)[71, 12]  # The line is full.
            array([[-0.25,  0.25],
                   [-0.25,  0.  ]])
        """
        from plmp_gym.market.envelope import firm_power

        return firm_power(self, buses, power_mw)

    # Files

    def to_csv(self, folder: PathLike, day: int | None = None) -> list[Path]:
        """Write every quantity's mean and std, the price parts, the limits and the settlement.

        Args:
            folder: It is made if need be.
            day: One day, or None for all.

        Returns:
            The files' paths.

        Examples:
            >>> from plmp_gym import clear
            >>> paths = clear("congestion").to_csv("tables", day=71)
            >>> "active_price_mean.csv" in [path.name for path in paths]
            True
        """
        from plmp_gym.market.export import export

        return export(self._quantities, Path(folder), day)

    def save(self, path: PathLike) -> None:
        """Write one `.npz` file that needs none of the case's own files.

        Args:
            path: A file that is there already is replaced.

        Examples:
            >>> from plmp_gym import clear
            >>> clear("congestion").save("market.npz")
        """
        store.save(path, self.case, self._solution)

    @classmethod
    def load(cls, path: PathLike) -> Market:
        """Open what `save` wrote, in this release or an earlier one. No code in the file can run.

        Args:
            path: Of the `.npz` file.

        Returns:
            The market, with its case.

        Examples:
            >>> from plmp_gym import Market, clear
            >>> clear("congestion").save("market.npz")
            >>> Market.load("market.npz").case.name
            'congestion'
        """
        return cls(*store.load(path))

    @cached_property
    def _quantities(self) -> Quantities:
        from plmp_gym.market.quantities import Quantities

        return Quantities(self.case, self._solution)

    @property
    def _grid(self) -> ClearedGrid:
        return self._quantities.grid

    def _statistic(self, quantity: str, day: int | None, which: str | float) -> pd.DataFrame:
        from plmp_gym.market.frames import statistic

        return statistic(self._quantities, quantity, self.case.step_range(day), which)

    def _by_day(self, values: FloatArray, day: int | None) -> FloatArray:
        """Split the step axis into days and steps, if all days were asked for."""
        if day is not None:
            return values
        return values.reshape(self.case.days, self.case.steps, *values.shape[1:])

    def _derived(self, name: str, compute: Callable[[], Array]) -> Array:
        """An array that depends on this market alone: kept in memory, and cached if that is."""
        if name not in self._memo:
            if self._key:
                label = f"{self.case.name}-{name.split()[0]}"
                values = cached_array(label, f"{self._key} {name}", compute)
            else:
                values = compute()
            self._memo[name] = read_only(values)
        return self._memo[name]
