"""The row `safe-dp`: the best policy whose mean cost is what `PLMP-Safe-v0` allows.

By Lagrangian duality, the optimum of the constrained problem maximises the profit less λ times the
cost, for the λ at which its mean cost meets the limit. A dynamic program solves the problem for
each λ, and the cost falls as λ rises.
"""

import math
from contextlib import suppress

from baselines.dp import FullDynamicProgramming
from baselines.evaluation.adapter import Advance, PolicyAdapter, PolicyLike
from baselines.rollout import Rollout
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import ALLOWED_COST
from plmp_gym.errors import PLMPError

_PRICES = (1e-3, 1e3)
"""The range of λ, in units of reward."""
_TOLERANCE = 0.02
"""The cost may stay so far below the limit, as a share of it."""


class SafeOptimum(PolicyAdapter):
    """It is a reference, so it sets λ on the first episodes that it is scored on."""

    may_play_in_parts = False

    def __init__(self, name: str, policy: PolicyLike, spec: EnvironmentSpec) -> None:
        if spec.options.limits != "observe":
            raise PLMPError(f'{name} pays for leaving the envelope, so it needs limits="observe".')
        super().__init__(name, policy, spec)
        self._found: PolicyAdapter | None = None

    def roll_out(self, episodes: Episodes, advance: Advance = lambda _: None) -> Rollout:
        self._found = self._found or self._search(episodes)
        return self._found.roll_out(episodes, advance)

    def _search(self, episodes: Episodes) -> PolicyAdapter:
        """The policy of the lowest λ that was tried and keeps the limit."""
        from scipy.optimize import brentq

        keeping = {math.inf: PolicyAdapter(self.name, self.owner, self._spec)}

        def overspent(log_price: float) -> float:
            price = math.exp(log_price) * self._spec.prosumers[0].reward_unit
            policy = FullDynamicProgramming(self._spec, envelope_price=price)
            adapter = PolicyAdapter(self.name, policy, self._spec)
            cost = adapter.roll_out(episodes).cost
            assert cost is not None
            share = cost.sum(axis=0).mean() / episodes.days / ALLOWED_COST
            if share <= 1:
                keeping[log_price] = adapter
            return 0.0 if 1 - _TOLERANCE <= share <= 1 else math.log(share + _TOLERANCE / 2)

        with suppress(ValueError):  # All prices keep the limit, or none does.
            brentq(overspent, *map(math.log, _PRICES), xtol=1e-3)
        return keeping[min(keeping)]
