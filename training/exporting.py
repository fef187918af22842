"""From an SB3 model to the policy file that `Pretrained` runs in numpy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from baselines.weights.policy_file import ACTIVATIONS, Layers, Network, describe
from baselines.wrappers import check_inputs, check_unwrapped, days_of, own_spec
from plmp_gym.envs.spec import spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike

if TYPE_CHECKING:
    from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
    from torch.nn import Linear

_CURE = (
    "A policy file acts on the bare environment. Train without wrappers that change observations "
    "or actions, and pass that environment; or keep the model, and give `compare` "
    "baselines.Wrapped(model, its_wrapped_env)."
)


def export(model: OnPolicyAlgorithm, env: object, path: PathLike, command: str = "") -> None:
    """Save a PPO or A2C model with an `MlpPolicy` as an `.npz` that needs no torch.

    A model that learned on changed observations or actions is refused.

    Args:
        model: The SB3 model.
        env: The environment that it was trained in, which the file records. It may be one of
            Gymnasium's or SB3's vector environments.
        path: Where to write.
        command: What made the model, to be recorded too.

    Examples:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from baselines import Pretrained
        >>> env = gym.make("PLMP-ESS-v0")
        >>> export(PPO("MlpPolicy", env), env, "policy.npz", command="untrained")
        >>> Pretrained(env, "policy.npz").command
        'untrained'
    """
    if not _is_plain(getattr(model, "policy", None)):
        raise PLMPError(
            "Only PPO and A2C models export, with an MlpPolicy, Tanh or ReLU, and no squashing. "
            "`compare` takes any other model as it is, and `train`'s result has `policy.save`."
        )
    spec = own_spec(env) or spec_of(env)
    check_inputs(model, spec, _CURE)
    check_unwrapped(env, "A policy file")
    activation = model.policy.activation_fn.__name__.lower()
    # A model may have gone on learning, on other days than those that it records.
    days = {*(getattr(model, "training_days", None) or ()), *(days_of(model.get_env()) or ())}
    training_days = tuple(sorted(days or days_of(env) or ())) or None
    steps = model.num_timesteps
    Network(layers_of(model), activation, describe(spec), command, training_days, steps).save(path)


def linear_layers(model: OnPolicyAlgorithm) -> list[Linear]:
    """Of an `MlpPolicy`'s actor, from its input to its output."""
    hidden = list(model.policy.mlp_extractor.policy_net)[::2]
    modules = [*hidden, model.policy.action_net]
    return cast("list[Linear]", modules)


def layers_of(model: OnPolicyAlgorithm) -> Layers:
    return tuple(
        (layer.weight.detach().cpu().numpy().T.copy(), layer.bias.detach().cpu().numpy().copy())
        for layer in linear_layers(model)
    )


def _is_plain(policy: Any) -> bool:
    return (
        type(policy).__name__ == "ActorCriticPolicy"
        and type(policy.pi_features_extractor).__name__ == "FlattenExtractor"
        and policy.activation_fn.__name__.lower() in ACTIVATIONS
        and not policy.squash_output
    )
