"""The tailored PPO's actor and critic, and how the actor becomes a plain network of ReLU layers."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from baselines.weights.policy_file import Layers

CHARGE = 0
TIME = 1
FORECAST = 3
"""Where these begin among a network's inputs. The price is the entry before the forecast."""
_INPUT_GAIN = 3.0
"""A decision turns on a few hundredths of the price's scale."""
_MAIN_WEIGHT = 4.0
"""The size of the first weights on the state of charge, the time and the price."""
_OTHER_WEIGHT = 0.5
_LAST_STEPS = 8
_HAT_HEIGHT = 2.0


class HatNetwork(nn.Module):
    """ReLU layers. Fixed hat functions of the state of charge and the time join the first.

    Near the day's end, the best action alternates from step to step and from one quarter of the
    capacity to the next. A smooth network would take very long to find that. A hat is 1 at one
    knot and 0 at the others: the second difference of three ramps, each of them a ReLU.
    """

    def __init__(self, features: int, layers: list[int], steps: int) -> None:
        super().__init__()
        charge_knots = np.arange(-3, 4)
        time_knots = steps / 2 + np.arange(-_LAST_STEPS - 1, 1)
        knots = np.concatenate([charge_knots, time_knots])
        self.ramp_weights = torch.zeros(len(knots), features)
        self.ramp_weights[: len(charge_knots), CHARGE] = 2.0
        self.ramp_weights[len(charge_knots) :, TIME] = steps / 2
        self.ramp_bias = -torch.tensor(knots, dtype=torch.float32)
        differences = [torch.eye(len(each)).diff(n=2) for each in (charge_knots, time_knots)]
        self.hats = _HAT_HEIGHT * torch.block_diag(*differences)

        widths = [layers[0] + self.hats.shape[1], *layers[1:]]
        self.width = widths[-1]
        self.first = _linear(features, layers[0])
        self.later = nn.ModuleList(_linear(*pair) for pair in pairwise(widths))
        with torch.no_grad():
            self.first.weight[:, :FORECAST] *= _MAIN_WEIGHT / _INPUT_GAIN
            self.first.weight[:, FORECAST:] *= _OTHER_WEIGHT / _INPUT_GAIN

    def forward(self, observations: Tensor) -> Tensor:
        charge_and_time = observations[:, :2]
        ramps = torch.addmm(self.ramp_bias, charge_and_time, self.ramp_weights[:, :2].T).relu_()
        first_weights = _INPUT_GAIN * self.first.weight.T
        learned = torch.addmm(self.first.bias, observations, first_weights).relu_()
        hidden = torch.cat([learned, ramps @ self.hats], dim=1)
        for layer in self.later:
            hidden = layer(hidden).relu_()
        return hidden

    @torch.no_grad()
    def as_plain_layers(self, output: nn.Linear) -> list[tuple[Tensor, Tensor]]:
        """With an output layer: the same function, as weights [in, out] and biases alone."""
        first_weights = torch.cat([_INPUT_GAIN * self.first.weight, self.ramp_weights]).T
        first_bias = torch.cat([self.first.bias, self.ramp_bias])
        later = [(layer.weight.T, layer.bias) for layer in (*self.later, output)]
        weights, bias = later[0]
        learned = self.first.out_features
        from_ramps = torch.cat([weights[:learned], self.hats @ weights[learned:]])
        return [(first_weights, first_bias), (from_ramps, bias), *later[1:]]


class ActorAndCritic(nn.Module):
    """What SB3 asks of a policy's `mlp_extractor`."""

    def __init__(self, features: int, layers: list[int], steps: int) -> None:
        super().__init__()
        self.forward_actor = HatNetwork(features, layers, steps)
        self.forward_critic = HatNetwork(features, layers, steps)
        self.latent_dim_pi = self.forward_actor.width
        self.latent_dim_vf = self.forward_critic.width

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)


class ClippedNormal(DiagGaussianDistribution):
    """A normal draw that is clipped to [0, top], with the likelihood of the clipped value.

    All draws beyond an end are one action, so a decision that is not in doubt adds no noise to
    the gradient, and takes none of PPO's trust region.
    """

    def __init__(self, space: Box) -> None:
        super().__init__(space.shape[0])
        self._top = float(space.high[0])

    def proba_distribution(self, mean_actions: Tensor, log_std: Tensor) -> "ClippedNormal":
        std = log_std.exp()
        self.distribution = torch.distributions.Normal(mean_actions, std, validate_args=False)
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        normal = self.distribution
        clipped = actions.clamp(0, self._top)
        outwards = (actions - clipped).sign()
        tail = torch.special.log_ndtr(outwards * (normal.loc - clipped) / normal.scale)
        return torch.where(outwards == 0, normal.log_prob(clipped), tail).sum(dim=1)


class StoragePolicy(ActorCriticPolicy):
    """A continuous action has the two halves of `SplitAction`."""

    mlp_extractor: ActorAndCritic  # type: ignore[assignment]
    action_net: nn.Linear

    def __init__(self, *arguments: Any, steps: int, **keywords: Any) -> None:
        self._steps = steps
        keywords["ortho_init"] = False  # The networks start their own weights.
        super().__init__(*arguments, **keywords)
        self.init_weights(self.action_net, gain=0.01)
        self.init_weights(self.value_net, gain=1)
        if isinstance(self.action_space, Box):
            self.action_dist = ClippedNormal(self.action_space)
            nn.init.constant_(self.action_net.bias, -0.5)  # Both on would be a second way to hold.

    def _build_mlp_extractor(self) -> None:
        assert isinstance(self.net_arch, list)
        self.mlp_extractor = ActorAndCritic(self.features_dim, self.net_arch, self._steps)

    def value_of(self, steps: Tensor) -> Tensor:
        """Of observations, or of the post-decision state if its state of charge follows each."""
        inputs = steps[:, : self.features_dim]
        if steps.shape[1] > self.features_dim:
            inputs = inputs.clone()
            inputs[:, CHARGE] = steps[:, -1]
        return self.predict_values(inputs)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution = self.get_distribution(obs[:, : self.features_dim])
        return self.value_of(obs), distribution.log_prob(actions), distribution.entropy()

    def layers(self) -> Layers:
        """The actor as a plain network. Its outputs are the logits, or the mean of each half."""
        layers = self.mlp_extractor.forward_actor.as_plain_layers(self.action_net)
        return tuple(
            (weights.detach().numpy().copy(), bias.detach().numpy().copy())
            for weights, bias in layers
        )


def _linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    ActorCriticPolicy.init_weights(layer, gain=2**0.5)
    return layer
