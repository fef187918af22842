"""`ppo`: a trained policy, run in numpy."""

from typing import Any

from baselines.policy import Policy
from baselines.weights.policy_file import OF_PRICES, SHIPPED, Network, describe
from plmp_gym.arrays import Array
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike

_OTHER_PRICES = (
    "These describe the prices. Pass the case as it was, run the policy on this one as "
    "baselines.Pretrained(env, path, strict=False)"
)


class Pretrained(Policy):
    """The shipped PPO policy that fits `env`, or the one in the `.npz` file at `path`.

    A policy refuses an environment other than the one it was trained in. With `strict=False` it
    only needs the same kind of observations and actions, for studies of transfer.

    Args:
        env: The environment to act in: single, vector or parallel.
        path: A policy file, as `training.train` and `training.export` write it.
        strict: Whether the case, the bus, the device, the tariff and all other options must be
            those of its training.

    Returns:
        A policy with Stable-Baselines3's `predict`, which needs no torch.

    Attributes:
        command: What made the policy.
        environment: The case, bus and options that it fits.
        method: "tailored" or "plain" PPO. This and the next two are None if its file does not say.
        training_days: The days that it learned on.
        training_steps: The environment steps that its training took.

    Examples:
        >>> import gymnasium as gym
        >>> policy = Pretrained(gym.make("PLMP-Paper-v0"))
        >>> policy.command
        'plmp-gym train balancing --seed 0'
        >>> policy.method
        'tailored'
    """

    def __init__(
        self, env: Any, path: PathLike | Network | None = None, *, strict: bool = True
    ) -> None:
        spec = spec_of(env)
        super().__init__(env, agent=spec.agents[0])  # A fleet shares one policy.
        if path is None:
            self._network = _nearest_shipped(spec)
        else:
            self._network = path if isinstance(path, Network) else Network.load(path)
        self.command = self._network.command
        self.environment = self._network.environment
        self.method = self._network.method
        self.training_days = self._network.training_days
        self.training_steps = self._network.training_steps
        self._strict = strict
        self._origin = "It" if isinstance(path, Network) else path
        self._refuse_misfits(spec)

    def save(self, path: PathLike) -> None:
        """Write the policy's file.

        Args:
            path: The `.npz` file.

        Examples:
            >>> import gymnasium as gym
            >>> Pretrained(gym.make("PLMP-Paper-v0")).save("policy.npz")
        """
        self._network.save(path)

    def _check_fit(self, spec: EnvironmentSpec) -> None:
        self._refuse_misfits(spec.changed(self.environment["discrete"]))

    def _refuse_misfits(self, spec: EnvironmentSpec) -> None:
        if misfits := self._network.misfits(describe(spec), strict=self._strict):
            cure = "Pass those options"
            if all(each.startswith(OF_PRICES) for each in misfits):
                cure = _OTHER_PRICES
            raise PLMPError(
                f"{self._origin or 'No shipped policy fits. The nearest'} was trained on case "
                f"{self.environment.get('case')!r} with {'; '.join(misfits)}. {cure}, or train one "
                "for this environment with `plmp-gym train`."
            )

    def _actions(self, observations: Array) -> Array:
        return self._network.actions(observations)


def _nearest_shipped(spec: EnvironmentSpec) -> Network:
    networks = [Network.load(path) for path in sorted(SHIPPED.glob("*.npz"))]
    if not networks:
        raise PLMPError(f"The shipped policies are missing from {SHIPPED}. Install plmp-gym again.")
    here = describe(spec)

    def distance(network: Network) -> tuple[int, int]:
        return len(network.misfits(here, strict=False)), len(network.misfits(here))

    return min(networks, key=distance)
