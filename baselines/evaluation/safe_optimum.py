"""The row `safe-dp`: the best policy whose mean cost is what `PLMP-Safe-v0` allows.

By Lagrangian duality, the optimum of the constrained problem maximises the profit less λ times the
cost, for the λ at which its mean cost meets the limit. A dynamic program solves the problem for
each λ, and the cost falls as λ rises.
"""

import math

from baselines.dp import FullDynamicProgramming
from baselines.evaluation.adapter import Advance, PolicyAdapter
from baselines.rollout import Rollout
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import ALLOWED_COST
from plmp_gym.errors import PLMPError

_FIRST_PRICE = 4.0
"""In units of reward."""
_TOLERANCE = 0.02
"""The cost may stay so far below the limit, as a share of it."""
_MOST_TRIALS = 16


class SafeOptimum(PolicyAdapter):
    """It is a reference, so it sets λ on the first episodes that it is scored on."""

    may_play_in_parts = False

    def __init__(self, name: str, policy: FullDynamicProgramming, spec: EnvironmentSpec) -> None:
        if spec.options.limits != "observe":
            raise PLMPError(f'{name} pays for leaving the envelope, so it needs limits="observe".')
        super().__init__(name, policy, spec)
        self._found: PolicyAdapter | None = None

    def roll_out(self, episodes: Episodes, advance: Advance = lambda _: None) -> Rollout:
        if self._found is None:
            self._found, rollout = self._search(episodes)
            advance(len(episodes) * episodes.length)
            return rollout
        return self._found.roll_out(episodes, advance)

    def _search(self, episodes: Episodes) -> tuple[PolicyAdapter, Rollout]:
        """The policy of the lowest λ that was tried and keeps the limit."""
        price = _FIRST_PRICE * self._spec.prosumers[0].reward_unit
        too_low = high_enough = best = None
        for _ in range(_MOST_TRIALS):
            policy = FullDynamicProgramming(self._spec, envelope_price=price)
            adapter = PolicyAdapter(self.name, policy, self._spec)
            rollout = adapter.roll_out(episodes)
            assert rollout.cost is not None
            cost = float(rollout.cost.sum(axis=0).mean()) / episodes.days
            if cost > ALLOWED_COST:
                too_low = (price, cost)
            else:
                high_enough = (price, cost)
                best = (adapter, rollout)
                if cost >= (1 - _TOLERANCE) * ALLOWED_COST:
                    break
            price = _next_price(too_low, high_enough)
        if best is None:  # No price was high enough, so it keeps to the envelope.
            adapter = PolicyAdapter(self.name, self.owner, self._spec)
            return adapter, adapter.roll_out(episodes)
        return best


def _next_price(
    too_low: tuple[float, float] | None, high_enough: tuple[float, float] | None
) -> float:
    """From the nearest trials (λ, cost) on each side: widen the bracket, or interpolate in it."""
    if high_enough is None:
        assert too_low is not None
        return 2 * too_low[0]
    if too_low is None:
        return high_enough[0] / 2
    low_price, high_cost = too_low
    high_price, low_cost = high_enough
    target = (1 - _TOLERANCE / 2) * ALLOWED_COST
    # The cost falls about exponentially. Staying off the ends makes the bracket shrink.
    weight = math.log(high_cost / target) / math.log(high_cost / max(low_cost, target / 100))
    return low_price + min(max(weight, 0.1), 0.9) * (high_price - low_price)
