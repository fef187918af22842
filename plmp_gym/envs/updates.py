"""What `forecast="updated"` adds to the observations of a batch of episodes."""

from functools import cached_property

from plmp_gym.arrays import Array
from plmp_gym.envs.episodes import Episodes, normal_scores
from plmp_gym.envs.fleet import Fleet
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.pricing import steps_at_once
from plmp_gym.envs.scores import level_of, score_of


class Updates:
    """The scores, and the later prices that they imply. Both are as late as the price is shown,
    since they would give it away."""

    def __init__(self, fleet: Fleet, episodes: Episodes) -> None:
        self._fleet, self._episodes, self._block = fleet, episodes, range(0)
        self._entries = fleet.layout["score"], fleet.layout["expected"]

    def show(self, entries: Array, step: int) -> None:
        if step < self._fleet.price_delay:
            return
        if step not in self._block:
            self._work_out(step)
        place, (score, expected) = step - self._block.start, self._entries
        entries.T[..., score], entries.T[..., expected] = (
            self._score[place],
            self._expected[:, place],
        )

    def _work_out(self, first: int) -> None:
        fleet, steps = self._fleet, self._episodes.steps
        steps = steps[first : first + steps_at_once(steps.size)]
        self._block = range(first, first + len(steps))
        self._score = self._scores[first - fleet.price_delay :][: len(steps)]
        expected = fleet.outlook.expected(steps, self._score)
        self._expected = fleet.per_agent(expected.clip(-BOUND, BOUND, out=expected), axis=0)

    @cached_property
    def _scores(self) -> Array:
        """[step, episode, variable] Rounded as the germ was, so that its replay shows the same."""
        score = normal_scores(self._fleet.market, self._episodes).swapaxes(0, 1)
        return score if self._episodes.score is None else score_of(level_of(score))
