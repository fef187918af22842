"""Drawing episodes: a day from the split, and a germ for each of its steps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.scores import LEVELS, germ_at, germ_at_levels, score_at, score_of
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market


@dataclass(frozen=True)
class Episodes:
    day: Array
    """[episode]"""
    germ: Array
    """[episode, step, variable] Raw."""
    score: Array | None = None
    """[episode, step, variable] For persistent draws, the AR(1) normal scores behind the germ."""
    level: Array | None = None
    """[episode, step, variable] For independent draws, the levels behind it."""

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, part: slice | Array) -> "Episodes":
        behind = (None if each is None else each[part] for each in (self.score, self.level))
        return Episodes(self.day[part], self.germ[part], *behind)

    @property
    def is_drawn(self) -> bool:
        """Whether the germs are neither measured nor given."""
        return self.score is not None or self.level is not None

    def parts(self, size: int) -> Iterator["Episodes"]:
        return (self[start : start + size] for start in range(0, len(self), size))

    @cached_property
    def steps(self) -> Array:
        """[step, episode] Counted through all days."""
        count = self.germ.shape[1]
        return self.day * count + np.arange(count)[:, None]


def normal_scores(market: Market, episodes: Episodes) -> Array:
    """[episode, step, variable] As they were drawn, or else as the germ implies."""
    if episodes.level is not None:
        return score_of(episodes.level)
    return score_at(market, episodes.germ) if episodes.score is None else episodes.score


class Sampler:
    """Germs are independent draws, persistent draws, or each day's measurements."""

    def __init__(self, market: Market, split: str, correlation: Any, errors: str = "drawn") -> None:
        self.market, self.case, self.days = market, market.case, market.case.split_days(split)
        self._correlation = np.broadcast_to(correlation, len(self.case.germ.variables))
        drawn = self._persistent if self._correlation.any() else self._independent
        self._with_germs: Callable[[np.random.Generator, Array], Episodes] = (
            self._measured if errors == "measured" else drawn
        )

    def draw(self, rng: np.random.Generator, count: int, options: Any = None) -> Episodes:
        """Draw episodes. `reset`'s options may fix their "day" and "germ", for all or for each."""
        options = options or {}
        for name in options:
            if name not in ("day", "germ"):
                raise PLMPError(f"reset has no option {name!r}. It takes 'day' and 'germ'.")
        day, germ = options.get("day"), options.get("germ")
        if day is None:
            # Without a size numpy draws the same number, in a third of the time.
            days = len(self.days)
            day = self.days[rng.integers(days, size=count) if count > 1 else [rng.integers(days)]]
        else:
            day = _for_each("day", self.case.check_days(day), (count,))
        if germ is None:
            return self._with_germs(rng, day)
        shape = count, self.case.steps, len(self._correlation)
        return Episodes(day, _for_each("germ", self.case.check_germ(germ).copy(), shape))

    def each_day(self, rng: np.random.Generator | None = None) -> Episodes:
        """Every day of the split once."""
        return self._with_germs(np.random.default_rng(rng), self.days)

    def _independent(self, rng: np.random.Generator, day: Array) -> Episodes:
        level = rng.integers(LEVELS, size=self._shape(day), dtype=np.uint16)
        return Episodes(day, germ_at_levels(self.market, level, level.shape).T, level=level.T)

    def _persistent(self, rng: np.random.Generator, day: Array) -> Episodes:
        """An AR(1) Gaussian copula, which keeps each step's distribution."""
        score, correlation = rng.standard_normal(self._shape(day)), self._correlation[:, None]
        score[:, 1:] *= np.sqrt(1 - correlation**2)[:, None]
        for before, after in pairwise(score.swapaxes(0, 1)):
            after += correlation * before
        return Episodes(day, germ_at(self.market, score.T), score.T)

    def _measured(self, rng: np.random.Generator, day: Array) -> Episodes:
        assert self.case.measurements is not None
        return Episodes(day, self.case.measurements.germ[day])

    def _shape(self, day: Array) -> tuple[int, int, int]:
        return len(self._correlation), self.case.steps, len(day)


def _for_each(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape not in (shape, shape[1:]):
        raise PLMPError(
            f"reset's {name} has shape {values.shape}. Give one for all episodes, shaped "
            f"{shape[1:]}, or one for each, shaped {shape}."
        )
    return np.broadcast_to(values, shape)
