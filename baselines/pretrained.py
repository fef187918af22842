"""`ppo`: a trained policy, run in numpy."""

from pathlib import Path
from typing import Any

from baselines.policy import Policy
from baselines.weights.policy_file import Network, describe
from plmp_gym.arrays import Array
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike

SHIPPED = Path(__file__).parent / "weights"


class Pretrained(Policy):
    """The shipped PPO policy that fits `env`, or the one in the `.npz` file at `path`.

    A policy refuses an environment other than the one it was trained in. With `strict=False` it
    only needs the same kind of observations and actions, for studies of transfer.

    Attributes:
        command: What made the policy.
        environment: The case, bus and options that it fits.
        training_days: The days that it learned on, or None if its file is too old to say.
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
        self.command, self.environment = self._network.command, self._network.environment
        self.training_days = self._network.training_days
        self._strict, self._origin = strict, "It" if isinstance(path, Network) else path
        self._refuse_misfits(spec)

    def save(self, path: PathLike) -> None:
        """Write the policy's `.npz` file."""
        self._network.save(path)

    def _check_fit(self, spec: EnvironmentSpec) -> None:
        self._refuse_misfits(spec.changed(self.environment["discrete"]))

    def _refuse_misfits(self, spec: EnvironmentSpec) -> None:
        if misfits := self._network.misfits(describe(spec), self._strict):
            raise PLMPError(
                f"{self._origin or 'No shipped policy fits. The nearest'} was trained on case "
                f"{self.environment.get('case')!r} with {'; '.join(misfits)}. Play it there, or "
                "train one for this environment with `plmp-gym train`."
            )

    def _actions(self, observations: Array) -> Array:
        return self._network.actions(observations)


def _nearest_shipped(spec: EnvironmentSpec) -> Network:
    networks = [Network.load(path) for path in sorted(SHIPPED.glob("*.npz"))]
    if not networks:
        raise PLMPError(f"The shipped policies are missing from {SHIPPED}. Install plmp-gym again.")
    here = describe(spec)
    return min(networks, key=lambda each: (len(each.misfits(here, False)), len(each.misfits(here))))
