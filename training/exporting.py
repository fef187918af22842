"""From an SB3 model to the policy file that `Pretrained` runs in numpy."""

from typing import Any

from baselines.weights.policy_file import ACTIVATIONS, Network, describe
from plmp_gym.envs import actions
from plmp_gym.envs.fleet import Fleet, fleet_of
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike


def export(model: Any, env: Any, path: PathLike, command: str = "") -> None:
    """Save a PPO or A2C model with an `MlpPolicy` as an `.npz` that needs no torch.

    Args:
        model: The SB3 model.
        env: The environment that it was trained in, which the file records.
        path: Where to write.
        command: What made the model, to be recorded too.
    """
    to_network(model, fleet_of(env), command).save(path)


def to_network(model: Any, fleet: Fleet, command: str) -> Network:
    policy: Any = getattr(model, "policy", None)
    if not _is_plain(policy):
        raise PLMPError(
            "Only PPO and A2C models export, with an MlpPolicy, Tanh or ReLU, and no squashing. "
            "`compare` takes any other model as it is."
        )
    if getattr(model, "get_vec_normalize_env", lambda: None)():
        raise PLMPError("The model needs VecNormalize's statistics. Train it without that wrapper.")
    spaces = policy.observation_space.shape, policy.action_space
    if spaces != (fleet.table.shape[2:], actions.space(fleet.discrete)):
        raise PLMPError(
            "The model's spaces are not this environment's. Pass the one it trained in."
        )
    linear = [*policy.mlp_extractor.policy_net[::2], policy.action_net]
    layers = tuple(
        (layer.weight.detach().cpu().numpy().T.copy(), layer.bias.detach().cpu().numpy().copy())
        for layer in linear
    )
    return Network(layers, policy.activation_fn.__name__.lower(), describe(fleet), command)


def _is_plain(policy: Any) -> bool:
    return (
        type(policy).__name__ == "ActorCriticPolicy"
        and type(policy.pi_features_extractor).__name__ == "FlattenExtractor"
        and policy.activation_fn.__name__.lower() in ACTIVATIONS
        and not policy.squash_output
    )
