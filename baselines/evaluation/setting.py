"""What a user names as the `case` of a comparison: a case, a task's id, or an environment."""

from typing import Any, NamedTuple

from baselines.weights.policy_file import describe
from baselines.wrappers import check_unwrapped, is_environment, own_spec, registration_of
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS, Task
from plmp_gym.errors import PLMPError, suggest


class Setting(NamedTuple):
    """The arguments of an environment, and the task that they come from, if any."""

    case: Any
    bus: int | None
    discrete: bool
    options: dict[str, Any]
    task: Task | None = None

    @classmethod
    def of(cls, case: Any, bus: int | None, discrete: bool, options: dict[str, Any]) -> "Setting":
        """The other arguments override those that a task or an environment brings."""
        if isinstance(case, str) and case.startswith("PLMP-") and case.endswith("-v0"):
            if case == "PLMP-ESS-v0":
                return cls("balancing", bus, discrete, options)
            if case == "PLMP-ESS-Discrete-v0":
                raise PLMPError(f"{case} is no task. Name a case, and ask for `discrete` actions.")
            if case not in TASKS:
                raise PLMPError(f"There is no task {case!r}. {suggest(case, TASKS)}")
            task = TASKS[case]
            return cls(task.case, bus, discrete, task.options | options, task)
        if not is_environment(case):
            return cls(case, bus, discrete, options)
        spec = own_spec(case)
        if spec is None or len(spec) > 1 or spec.ramp_limit is not None:
            raise PLMPError(
                "As `case`, give a single or a vector environment of plmp-gym. A fleet goes to "
                "compare_fleet."
            )
        check_unwrapped(case, "A comparison")
        own = spec.options.arguments()
        if made := registration_of(case):
            # A default depends on the other options and on the split, so it is worked out anew.
            own = {name: own[name] for name in own if made.kwargs.get(name) is not None}
        bus = spec.buses[0] if bus is None else bus
        known_task = TASKS.get(made.id) if made else None
        return cls(spec.market, bus, discrete or spec.discrete, own | options, known_task)

    def spec(self, split: Split) -> EnvironmentSpec:
        return EnvironmentSpec.of_one(self.case, self.bus, self.discrete, split, **self.options)


def recorded(spec: EnvironmentSpec, split: Split, seed: int) -> dict[str, Any]:
    """What a result records of how it was made, as JSON data."""
    return describe(spec) | {
        "network": spec.case.network,
        "split": split if isinstance(split, str) else spec.case.split_days(split).tolist(),
        "seed": seed,
        "reward_unit": spec.prosumers[0].reward_unit,
    }
