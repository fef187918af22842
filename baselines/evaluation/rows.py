"""The built-in rows of a comparison: which of them run, and in which environment."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from baselines import bound
from baselines.day_ahead import DayAheadPlan
from baselines.dp import DynamicProgramming, FullDynamicProgramming, MarkovDynamicProgramming
from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.safe_optimum import SafeOptimum
from baselines.lsmc import LeastSquaresMonteCarlo
from baselines.mpc import ModelPredictive
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.rule import RuleBased
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import Task
from plmp_gym.errors import PLMPError, suggest

ZERO_COST_NOTE = (
    "The references are played with the envelope enforced. A policy that leaves it can beat them."
)
_MOST_REGRESSED_UNASKED = 50
"""Devices. For more, `lsmc` takes a minute to fit each week."""


def _always(spec: EnvironmentSpec) -> bool:
    return True


def _on_request(spec: EnvironmentSpec) -> bool:
    return False


def _studies_persistence(spec: EnvironmentSpec) -> bool:
    """Rows that take long come unasked only where persistent errors are the subject."""
    return spec.options.forecast == "updated" or spec.case.measurements is not None


def _is_one_store(spec: EnvironmentSpec) -> bool:
    """Whether the state is one store's energy, as the dynamic programs need."""
    return spec.devices == 1 and not spec.options.has_peak_charge


def _needs_regression(spec: EnvironmentSpec) -> bool:
    is_needed = spec.options.is_autoregressive or spec.devices > 1
    is_quick = spec.devices <= _MOST_REGRESSED_UNASKED
    return is_needed and is_quick and not spec.options.has_peak_charge


@dataclass(frozen=True)
class Row:
    """A built-in policy's place in a comparison.

    Attributes:
        policy: Makes the policy for an environment, or raises a `PLMPError` that says why not.
        is_default: Whether it comes unasked in an environment.
        keeps_envelope: Whether it runs with the envelope enforced, where that is only observed.
        reads_updates: Whether it gets the updated forecast, where the environment has one.
        is_fitted: Whether it is fitted to the errors, so that a replay needs its own.
        adapter: What runs it, from its name, the policy and the environment.
    """

    policy: Callable[[EnvironmentSpec], Policy]
    is_default: Callable[[EnvironmentSpec], bool] = _always
    keeps_envelope: bool = False
    reads_updates: bool = False
    is_fitted: bool = False
    adapter: Callable[..., PolicyAdapter] = PolicyAdapter


ROWS = {
    "rule": Row(RuleBased),
    "day-ahead": Row(
        DayAheadPlan, lambda spec: spec.options.tariff is not None, keeps_envelope=True
    ),
    "dp": Row(DynamicProgramming, _is_one_store),
    "full-dp": Row(FullDynamicProgramming, _is_one_store, keeps_envelope=True),
    "markov-dp": Row(
        MarkovDynamicProgramming,
        lambda spec: _is_one_store(spec) and _studies_persistence(spec),
        keeps_envelope=True,
        reads_updates=True,
    ),
    "lsmc": Row(
        LeastSquaresMonteCarlo,
        _needs_regression,
        keeps_envelope=True,
        reads_updates=True,
        is_fitted=True,
    ),
    "mpc": Row(ModelPredictive, keeps_envelope=True, reads_updates=True),
    "safe-dp": Row(FullDynamicProgramming, _on_request, is_fitted=True, adapter=SafeOptimum),
    "ppo": Row(Pretrained),
}


class BuiltInRows:
    """The built-in rows for an environment.

    A row that does not apply there is left out, with a note.

    Attributes:
        adapters: By name.
        has_bound: Whether the bound is to be worked out.
        notes: On the rows that are left out or replaced.
    """

    def __init__(
        self,
        spec: EnvironmentSpec,
        chosen: Sequence[str],
        *,
        taken: Collection[str],
        must_apply: bool,
    ) -> None:
        """Make the `chosen` rows, but for the names `taken` by a user.

        If they `must_apply`, one that does not is an error.
        """
        names = check_row_names(chosen)
        self.adapters: dict[str, PolicyAdapter] = {}
        self.notes: list[str] = []
        for name in ROWS:
            is_yardstick = name == "dp" and _is_one_store(spec)
            if name not in names and not is_yardstick:
                continue
            if name not in taken:
                self._add(name, spec, is_required=must_apply or is_yardstick)
            elif name != "ppo" or _has_shipped_policy(spec):
                self.notes.append(replacement_note(name))

        self.has_bound = False
        if "bound" in names:
            unsupported = bound.unsupported_reason(spec)
            self.has_bound = unsupported is None
            if unsupported and (must_apply or spec.options.errors == "drawn"):
                self.notes.append(f"There is no bound row. {unsupported}")
        elif spec.devices > _MOST_REGRESSED_UNASKED and not must_apply:
            self.notes.append(
                "For so many devices, lsmc and the bound take long. To run them, pass "
                'baselines=["rule", "mpc", "lsmc", "bound"].'
            )
        if spec.options.limits == "observe":
            self.notes.append(ZERO_COST_NOTE)

    def for_replay(self, measured: EnvironmentSpec) -> dict[str, PolicyAdapter]:
        """The same rows on measured days. Those that are not fitted anew keep their plans."""
        if measured.devices > 1:  # Several stores are fitted to drawn errors either way.
            return self.adapters
        fitted = (name for name in self.adapters if ROWS[name].is_fitted)
        return self.adapters | {name: built_in_adapter(name, measured) for name in fitted}

    def _add(self, name: str, spec: EnvironmentSpec, *, is_required: bool) -> None:
        try:
            self.adapters[name] = built_in_adapter(name, spec)
        except PLMPError as error:
            if is_required:
                raise
            why = (
                "no shipped policy was trained on this environment."
                if name == "ppo"
                else str(error)
            )
            self.notes.append(f"There is no {name} row: {why}")


def built_in_adapter(name: str, spec: EnvironmentSpec) -> PolicyAdapter:
    """The policy of a row, in the variant of the environment that it runs in."""
    row = ROWS[name]
    is_updated = spec.options.forecast == "updated"
    if row.keeps_envelope:
        spec = at_zero_cost(spec)
    if is_updated and name == "ppo":
        try:
            return PolicyAdapter(name, Pretrained(spec), spec)
        except PLMPError:
            pass  # One that was trained on the summary can still run these episodes.
    if not (is_updated and row.reads_updates):
        spec = with_summary(spec)
    return row.adapter(name, row.policy(spec), spec)


def replacement_note(name: str) -> str:
    """For a user's policy that is named like a built-in row."""
    return (
        f"Your policy {name!r} takes the place of the built-in row of that name. "
        "Rename it to see both."
    )


def at_zero_cost(spec: EnvironmentSpec) -> EnvironmentSpec:
    """The environment of the references, which never leave an envelope."""
    if spec.options.limits != "observe":
        return spec
    return spec.changed(spec.discrete, limits="enforce")


def with_summary(spec: EnvironmentSpec) -> EnvironmentSpec:
    """The forecast changes what is shown, not the episodes, so the baselines keep their own."""
    return spec.changed(spec.discrete, forecast="summary")


def default_row_names(spec: EnvironmentSpec, task: Task | None) -> list[str]:
    names = [name for name, row in ROWS.items() if row.is_default(spec)]
    if task and task.reference == "safe-dp" and spec.options.limits == "observe":
        names.append("safe-dp")
    if "lsmc" in names or "markov-dp" in names:  # The bound follows their values.
        names.append("bound")
    return names


def check_row_names(chosen: Sequence[str]) -> list[str]:
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    known = [*ROWS, "bound"]
    for name in names:
        if name not in (*known, "hindsight"):
            raise PLMPError(f"There is no baseline {name!r}. {suggest(name, known)}")
    return names


def _has_shipped_policy(spec: EnvironmentSpec) -> bool:
    try:
        built_in_adapter("ppo", spec)
    except PLMPError:
        return False
    return True
