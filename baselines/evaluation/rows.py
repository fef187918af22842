"""The built-in rows of a comparison: which of them run, and in which environment."""

from collections.abc import Callable, Collection, Sequence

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
_NO_SHIPPED_POLICY = "no shipped policy was trained on this environment."
_MOST_REGRESSED_UNASKED = 50
"""Devices. For more, `lsmc` takes a minute to fit each week."""
ROWS: dict[str, Callable[[EnvironmentSpec], Policy]] = {
    "rule": RuleBased,
    "day-ahead": DayAheadPlan,
    "dp": DynamicProgramming,
    "full-dp": FullDynamicProgramming,
    "markov-dp": MarkovDynamicProgramming,
    "lsmc": LeastSquaresMonteCarlo,
    "mpc": ModelPredictive,
    "safe-dp": FullDynamicProgramming,
    "ppo": Pretrained,
}
"""Each makes its policy for an environment, or raises a `PLMPError` that says why not."""
_KEEP_ENVELOPE = ("day-ahead", "full-dp", "markov-dp", "lsmc", "mpc")
"""These run with the envelope enforced, where it is only observed."""
_READ_UPDATES = ("markov-dp", "lsmc", "mpc")
"""These get the updated forecast, where the environment has one."""
_FITTED = ("lsmc", "safe-dp")
"""These are fitted to the errors, so a replay needs its own."""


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
            try:
                self.adapters[name] = built_in_adapter(name, spec)
            except PLMPError as error:
                if name in taken:
                    continue
                if must_apply or is_yardstick:
                    raise
                why = _NO_SHIPPED_POLICY if name == "ppo" else error
                self.notes.append(f"There is no {name} row: {why}")
            if name in taken:
                del self.adapters[name]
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
        fitted = (name for name in self.adapters if name in _FITTED)
        return self.adapters | {name: built_in_adapter(name, measured) for name in fitted}


def built_in_adapter(name: str, spec: EnvironmentSpec) -> PolicyAdapter:
    """The policy of a row, in the variant of the environment that it runs in."""
    is_updated = spec.options.forecast == "updated"
    if name in _KEEP_ENVELOPE:
        spec = at_zero_cost(spec)
    if is_updated and name == "ppo":
        try:
            return PolicyAdapter(name, Pretrained(spec), spec)
        except PLMPError:
            pass  # One that was trained on the summary can still run these episodes.
    if not (is_updated and name in _READ_UPDATES):
        spec = with_summary(spec)
    adapter = SafeOptimum if name == "safe-dp" else PolicyAdapter
    return adapter(name, ROWS[name](spec), spec)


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


def default_row_names(spec: EnvironmentSpec, task: Task | None = None) -> list[str]:
    """Rows that take long come unasked only where persistent errors are the subject."""
    options = spec.options
    studies_persistence = options.forecast == "updated" or spec.case.measurements is not None
    needs_regression = options.is_autoregressive or spec.devices > 1
    can_regress = spec.devices <= _MOST_REGRESSED_UNASKED and not options.has_peak_charge
    suits = {
        "day-ahead": options.tariff is not None,
        "dp": _is_one_store(spec),
        "full-dp": _is_one_store(spec),
        "markov-dp": _is_one_store(spec) and studies_persistence,
        "lsmc": needs_regression and can_regress,
        "safe-dp": task is not None and task.reference == "safe-dp" and options.limits == "observe",
    }
    suits["bound"] = suits["lsmc"] or suits["markov-dp"]  # It follows their values.
    return [name for name in (*ROWS, "bound") if suits.get(name, True)]


def check_row_names(chosen: Sequence[str]) -> list[str]:
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    known = [*ROWS, "bound"]
    for name in names:
        if name not in (*known, "hindsight"):
            raise PLMPError(f"There is no baseline {name!r}. {suggest(name, known)}")
    return names


def _is_one_store(spec: EnvironmentSpec) -> bool:
    """Whether the state is one store's energy, as the dynamic programs need."""
    return spec.devices == 1 and not spec.options.has_peak_charge
