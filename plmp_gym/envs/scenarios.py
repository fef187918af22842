"""Scenarios: consecutive days from the split, and a germ for each of their steps.

All drawn germs keep each step's published distribution.

| selected by | a variable's normal score |
|---|---|
| `correlation=0` | is drawn anew at each step |
| any other numbers | is AR(1) |
| `correlation="autoregressive"` | follows the case's autoregression |
| `errors="measured"` | is the real one |
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final

import numpy as np

from plmp_gym.arrays import Array, FloatArray, IntArray, grouped
from plmp_gym.envs.copula import (
    LEVELS,
    germ_at_levels,
    germ_quantiles,
    level_of,
    score_at,
    score_of,
)
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.timeline import months_of, runs_of

AUTOREGRESSIVE: Final = "autoregressive"
Correlation = float | tuple[float, ...] | str
"""AR(1) coefficients, for all variables or for each, or `AUTOREGRESSIVE`."""
Split = str | Sequence[int]
"""The name of some days, or a list of them."""
_PRIOR = "_prior"
_DAYS = "_days"
_IS_REPLAY = "_is_replay"
"""The options of `reset` by which a comparison passes an episode through wrappers."""
_STEPS_AT_ONCE = 24


@dataclass(frozen=True)
class Episodes:
    """A batch of episodes of one length, with all that is random in them."""

    day: IntArray
    """[episode] The first."""
    germ: FloatArray
    """[episode, step, variable] Raw."""
    days: int = 1
    level: IntArray | None = None
    """[episode, step, variable] For a drawn germ, which of its quantiles it is."""
    prior: FloatArray | None = None
    """[episode, step, variable] Under the autoregression, the scores that the days before predict.
    None stands for a past at the median, which predicts 0."""
    is_replay: bool = False
    """Whether the own load and PV are the measured ones, also where the germ misses some."""

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, part: slice | Array) -> Episodes:
        arrays = {k: x[part] for k, x in vars(self).items() if k != "times" and np.ndim(x)}
        return replace(self, **arrays)

    @property
    def length(self) -> int:
        """In steps."""
        return int(self.germ.shape[1])

    @property
    def is_drawn(self) -> bool:
        """Whether the germs are neither measured nor given."""
        return self.level is not None

    @cached_property
    def times(self) -> IntArray:
        """[step, episode] On the case's time axis."""
        return self.day * (self.length // self.days) + np.arange(self.length)[:, None]

    def parts(self, size: int) -> Iterator[Episodes]:
        """Consecutive batches of at most `size`."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def reset_options(self, index: int) -> dict[str, Any]:
        """Those with which an environment replays one episode, after the same past."""
        options = {"day": self.day[index], "germ": self.germ[index], _DAYS: self.days}
        options[_IS_REPLAY] = self.is_replay
        return options if self.prior is None else options | {_PRIOR: self.prior[index]}


def normal_scores(market: Market, episodes: Episodes) -> FloatArray:
    """[episode, step, variable] As they were drawn, or else as the germ implies."""
    if episodes.level is not None:
        return score_of(episodes.level)
    return score_at(market, episodes.germ)


@dataclass(frozen=True)
class ErrorModel:
    """Gives episodes their germs, as the options `correlation` and `errors` select."""

    market: Market
    correlation: Correlation
    errors: str = "drawn"

    def episodes(self, rng: np.random.Generator, day: IntArray, days: int) -> Episodes:
        """An episode of so many days from each of these first days."""
        case = self.market.case
        # In this order, a step's episodes lie side by side.
        shape = (len(case.germ.variables), days * case.steps, len(day))
        if self.errors == "measured":
            return self._measured(day, days, shape)
        prior = None
        level: IntArray
        if self.correlation == 0:
            level = rng.integers(LEVELS, size=shape, dtype=np.uint16)
        elif self.correlation == AUTOREGRESSIVE:
            prior, score = self._autoregressive(rng, days, shape)
            prior = prior.T
            level = level_of(score)
        else:
            level = level_of(self._persistent(rng, shape))
        return Episodes(day, germ_at_levels(self.market, level).T, days, level.T, prior)

    def _persistent(self, rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
        """z[t] = ρ · z[t − 1] + √(1 − ρ²) · ε[t], from a stationary z[0]."""
        score = rng.standard_normal(shape)
        for start in range(0, shape[1] - 1, _STEPS_AT_ONCE):
            block = score[:, start : start + _STEPS_AT_ONCE + 1]
            size = block.shape[1]
            block[:] = self._recursion[:, :size, :size] @ block
        return score

    @cached_property
    def _recursion(self) -> FloatArray:
        """[variable, step, step] From a score and the next steps' ε to all of their scores."""
        variables = len(self.market.case.germ.variables)
        correlation = np.full(variables, self.correlation, float)[:, None, None]
        step = np.arange(_STEPS_AT_ONCE + 1)
        weights = np.tril(correlation ** np.abs(step[:, None] - step))
        weights[..., 1:] *= np.sqrt(1 - correlation**2)
        return weights

    def _autoregressive(
        self, rng: np.random.Generator, days: int, shape: tuple[int, ...]
    ) -> tuple[FloatArray, FloatArray]:
        """The prior and the scores, after a stationary past; see `case.autoregression`."""
        model = self.market.case.autoregression
        if days == 1:
            prior = model.prior_root @ rng.standard_normal(shape)
            return prior, prior + model.colouring @ rng.standard_normal(shape)
        past = model.past_root @ rng.standard_normal((shape[0], len(model.past), shape[2]))
        return model.run(past, np.zeros(shape)), model.run(past, rng.standard_normal(shape))

    def _measured(self, day: IntArray, days: int, shape: tuple[int, ...]) -> Episodes:
        case = self.market.case
        germ = self.market.measured_germ[day[:, None] + np.arange(days)].reshape(shape[::-1])
        prior = None
        if self.correlation == AUTOREGRESSIVE:
            past = case.autoregression.measured_past(case.measured_scores, day)
            prior = case.autoregression.run(past, np.zeros(shape)).T
        return Episodes(day, germ, days, prior=prior, is_replay=True)


class Sampler:
    """Draws episodes that lie within a split.

    Attributes:
        split: As it was given, a name or a list of days.
        split_days: The days that it stands for.
        first_days: Those on which an episode may start.
    """

    def __init__(self, model: ErrorModel, split: Split, days: int) -> None:
        self.model = model
        self.case = case = model.market.case
        self.split = split
        self.split_days = case.split_days(split)
        self._days = days
        runs = runs_of(self.split_days)
        fitting = np.concatenate([run[: max(len(run) - days + 1, 0)] for run in runs])
        fits = np.bincount(fitting, minlength=case.days) > 0
        self.first_days = self.split_days[fits[self.split_days]]
        if not len(self.first_days):
            which = f"{split!r} days" if isinstance(split, str) else "listed days"
            cure = "Lower it"
            if days <= case.days:
                cure += (
                    ', use split="all", or give the case a `test_from`, so that its training days '
                    "and its test days are one run each"
                )
            raise PLMPError(
                f"days={days} is more than the longest run of {which} in case {case.name!r}, which "
                f"has {max(map(len, runs))}. {cure}."
            )

    def draw(
        self, rng: np.random.Generator, count: int, options: Mapping[str, Any] | None = None
    ) -> Episodes:
        """Draw episodes. `reset`'s options may fix their "day" and "germ", for all or for each."""
        options = options or {}
        for name in options:
            if name not in ("day", "germ", _PRIOR, _DAYS, _IS_REPLAY):
                raise PLMPError(f"reset has no option {name!r}. It takes 'day' and 'germ'.")
        days = options.get(_DAYS, self._days)
        if options.get("day") is not None:
            day = _for_each(
                "day", check_first_days(self.model.market, options["day"], days), (count,)
            )
        elif count > 1:
            day = self.first_days[rng.integers(len(self.first_days), size=count)]
        else:  # Without a size numpy draws the same number, in a third of the time.
            day = self.first_days[[rng.integers(len(self.first_days))]]
        if options.get("germ") is None:
            return self.model.episodes(rng, day, days)
        germ = self.case.check_germ(options["germ"], days).copy()
        shape = (count, *germ.shape[-2:])
        prior = np.broadcast_to(options[_PRIOR], shape) if _PRIOR in options else None
        is_replay = options.get(_IS_REPLAY, self.model.errors == "measured")
        return Episodes(day, _for_each("germ", germ, shape), days, prior=prior, is_replay=is_replay)

    def each_day(
        self, rng: np.random.Generator | None = None, *, rounds: int = 1, cut: str = "days"
    ) -> list[Episodes]:
        """Episodes that play each day of the split once a round, in a batch for each length.

        Each unbroken run is `cut` into episodes of the usual "days" and a shorter rest, or into
        calendar "months", or stays whole as "runs".
        """
        if cut == "days" and self._days == 1:
            pieces = list(self.split_days[:, None])
        else:
            month, _ = months_of(self.case)
            pieces = []
            for run in runs_of(self.split_days):
                piece = {
                    "days": np.arange(len(run)) // self._days,
                    "months": month[run],
                    "runs": 0 * run,
                }
                pieces += [run[members] for _, members in grouped(piece[cut])]
        first_days = np.array([piece[0] for piece in pieces])
        by_length = list(grouped(np.array([len(piece) for piece in pieces])))
        rng = np.random.default_rng(rng)
        return [
            self.model.episodes(rng, np.tile(first_days[members], rounds), days)
            for days, members in reversed(by_length)
        ]


def check_first_days(market: Market, given: Any, days: int) -> IntArray:
    """A user's first day, or days, of episodes that must end within the case."""
    case = market.case
    first_days = case.check_days(given)
    if first_days.size and first_days.max() + days > case.days:
        raise PLMPError(
            f"An episode of {days} days from day {first_days.max()} would pass the end of case "
            f"{case.name!r}. Start on day {case.days - days} at the latest, or lower `days`."
        )
    return first_days


def germ_range(market: Market, errors: str) -> FloatArray:
    """[(lowest, highest), variable] Of the drawn germs, and of measured ones that are played."""
    germs = germ_quantiles(market)[:, [0, -1]].T
    measurements = market.case.measurements
    if errors == "measured" and measurements is not None:
        germs = np.vstack([germs, *measurements.germ])
    return np.array([germs.min(axis=0), germs.max(axis=0)])


def _for_each(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape not in (shape, shape[1:]):
        raise PLMPError(
            f"reset's {name} has shape {values.shape}. Give one for all episodes, shaped "
            f"{shape[1:]}, or one for each, shaped {shape}."
        )
    return np.broadcast_to(values, shape)
