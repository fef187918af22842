"""The actor and the critic, and how the actor becomes a plain network of ReLU layers."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from baselines.weights.policy_file import Layers
from plmp_gym.envs.observation import CHARGE, FORECAST, TIME

_GAIN = 3.0
"""Of the inputs. A decision turns on a few hundredths of a spread."""
_LAST_STEPS = 8
_LOUD, _QUIET = 4.0, 0.5
"""The size of the first weights on the charge, the time and the price, and on all other entries."""
_HAT = 2.0
"""A hat's height."""


class Tower(nn.Module):
    """ReLU layers. Fixed hat functions of the state of charge and the time join the first.

    Near the day's end, the best action alternates from step to step and from one quarter of the
    capacity to the next. A smooth network would take very long to find that.
    """

    def __init__(self, features: int, layers: list[int], steps: int) -> None:
        super().__init__()
        # A hat is 1 at one knot and 0 at the others: the second difference of three ramps.
        knots = [
            (CHARGE, 2.0, np.arange(-3, 4)),
            (TIME, steps / 2, steps / 2 + np.arange(-_LAST_STEPS - 1, 1)),
        ]
        self.ramp_weights = torch.cat(
            [
                slope * torch.eye(1, features).roll(entry).expand(len(at), -1)
                for entry, slope, at in knots
            ]
        )
        self.ramp_bias = -torch.tensor(
            np.concatenate([at for *_, at in knots]), dtype=torch.float32
        )
        self.hats = _HAT * torch.block_diag(*(torch.eye(len(at)).diff(n=2) for *_, at in knots))
        widths = [layers[0] + self.hats.shape[1], *layers[1:]]
        self.first, self.width = _linear(features, layers[0]), widths[-1]
        self.later = nn.ModuleList(_linear(*pair) for pair in pairwise(widths))
        with torch.no_grad():
            self.first.weight[:, :FORECAST] *= _LOUD / _GAIN
            self.first.weight[:, FORECAST:] *= _QUIET / _GAIN

    def forward(self, seen: Tensor) -> Tensor:
        ramps = torch.addmm(self.ramp_bias, seen[:, :2], self.ramp_weights[:, :2].T).relu_()
        learned = torch.addmm(self.first.bias, seen, _GAIN * self.first.weight.T).relu_()
        hidden = torch.cat([learned, ramps @ self.hats], dim=1)
        for layer in self.later:
            hidden = layer(hidden).relu_()
        return hidden

    @torch.no_grad()
    def plain(self, output: nn.Linear) -> list[tuple[Tensor, Tensor]]:
        """With an output layer: the same function, as weights [in, out] and biases alone."""
        first = torch.cat([_GAIN * self.first.weight, self.ramp_weights]).T
        (second, bias), *rest = ((each.weight.T, each.bias) for each in (*self.later, output))
        second = torch.block_diag(torch.eye(len(self.first.bias)), self.hats) @ second
        return [(first, torch.cat([self.first.bias, self.ramp_bias])), (second, bias), *rest]


class Towers(nn.Module):
    """What SB3 asks of a policy's `mlp_extractor`."""

    def __init__(self, features: int, layers: list[int], steps: int) -> None:
        super().__init__()
        self.forward_actor = Tower(features, layers, steps)
        self.forward_critic = Tower(features, layers, steps)
        self.latent_dim_pi = self.latent_dim_vf = self.forward_actor.width

    def forward(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(seen), self.forward_critic(seen)


class Clipped(DiagGaussianDistribution):
    """A normal draw that is cut to [0, top], with the likelihood of what is left of it.

    All draws beyond an end are one action, so a decision that is not in
    doubt adds no noise to the gradient, and takes none of PPO's trust region.
    """

    def __init__(self, space: Box) -> None:
        super().__init__(space.shape[0])
        self._top = float(space.high[0])

    def proba_distribution(self, mean_actions: Tensor, log_std: Tensor) -> "Clipped":
        self.distribution = torch.distributions.Normal(mean_actions, log_std.exp(), False)
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        normal, kept = self.distribution, actions.clamp(0, self._top)
        outwards = (actions - kept).sign()
        tail = torch.special.log_ndtr(outwards * (normal.loc - kept) / normal.scale)
        return torch.where(outwards == 0, normal.log_prob(kept), tail).sum(dim=1)


class StoragePolicy(ActorCriticPolicy):
    """The critic values the rest of the day, from the state of charge with which a step is left.

    A continuous action is two levers, to charge and to discharge, each from 0 to `ramp`. So
    holding has a chance of its own, as full power has, and each has its own threshold price.
    """

    mlp_extractor: Any
    action_net: nn.Linear

    def __init__(self, *arguments: Any, steps: int, **keywords: Any) -> None:
        self._steps = steps
        keywords["ortho_init"] = False  # The towers start their own weights.
        super().__init__(*arguments, **keywords)
        self.init_weights(self.action_net, gain=0.01)
        self.init_weights(self.value_net, gain=1)
        if isinstance(self.action_space, Box):
            self.action_dist = Clipped(self.action_space)
            nn.init.constant_(self.action_net.bias, -0.5)  # Both on would be a second way to hold.

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = Towers(self.features_dim, list(self.net_arch), self._steps)  # type: ignore[arg-type]

    def value_after(self, seen: Tensor, charge: Tensor) -> Tensor:
        left = seen.clone()
        left[:, CHARGE] = charge
        return self.predict_values(left)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each observation is followed by the state of charge that its action led to."""
        seen, charge = obs[:, :-1], obs[:, -1]
        chances = self.get_distribution(seen)
        return self.value_after(seen, charge), chances.log_prob(actions), chances.entropy()

    def layers(self) -> Layers:
        """The most likely action of the environment's own space, as a plain network."""
        layers = self.mlp_extractor.forward_actor.plain(self.action_net)
        if isinstance(self.action_space, Box):
            # A lever u, cut to [0, ramp], is relu(u) − relu(u − ramp).
            ramp, (weights, bias) = float(self.action_space.high[0]), layers.pop()
            layers.append((weights.repeat(1, 2), torch.cat([bias, bias - ramp])))
            layers.append((torch.tensor([[1.0], [-1], [-1], [1]]) / ramp, torch.zeros(1)))
        return tuple((w.detach().numpy().copy(), b.detach().numpy().copy()) for w, b in layers)


def _linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    ActorCriticPolicy.init_weights(layer, gain=2**0.5)
    return layer
