"""What `markov-dp`, the bound, a bill and a fleet's plans cost, and how close they come.

Run with `python benchmarks/optimum.py`. With the argument `figures` it prints the tables of
docs/baselines.md instead, which takes a few minutes.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from timing import report, side_by_side

import baselines
import plmp_gym
from baselines.evaluation.rollout import replay
from baselines.evaluation.rows import built_in_adapter
from baselines.hindsight import equilibrium
from plmp_gym.envs.spec import EnvironmentSpec

PERSISTENT = {"case": "congestion", "correlation": 0.9, "forecast": "updated"}
MEMORY = {"case": "measured", "correlation": "autoregressive", "forecast": "updated"}
EPISODES = 1000
"""With the control variate taken off, these tell a policy's distance from the bound well enough."""
SETTINGS = [
    {"case": "balancing"},
    {"case": "balancing", "correlation": 0.8},
    {"case": "congestion", "correlation": 0.9},
    {"case": "congestion", "correlation": 0.95},
    {"case": "oberrhein", "correlation": 0.95},
    {"case": "measured"},
    {"case": "congestion", "correlation": 0.95, "limits": "enforce"},
]
HOME = {
    "device": plmp_gym.Device(
        0.01, 0.005, charge_efficiency=0.9**0.5, discharge_efficiency=0.9**0.5
    ),
    "load_share": 0.0052,
    "pv_share": 0.043,
    "tariff": plmp_gym.Tariff(import_fee=100),
}
PROSUMERS = {
    "car": {"case": "overnight", "device": "ev"},
    "car with V2G": {"case": "overnight", "device": plmp_gym.ElectricVehicle(v2g=True)},
    "water heater": {"case": "measured", "device": "water-heater"},
    "home": {"case": "measured", **HOME},
}


def less_penalty(result: baselines.Comparison) -> dict[str, float]:
    assert result.bound is not None and result.luck is not None
    means = {name: (each - result.luck[name]).mean() for name, each in result.profit.items()}
    return means | {"bound": result.bound.mean()}


def bound_against_default() -> None:
    results = []
    seconds = side_by_side(
        {
            "default": baselines.compare,
            "bound": lambda: results.append(baselines.compare(**PERSISTENT)),
        },
        rounds=2,
    )
    report(
        "compare with markov-dp and the bound, against the default compare",
        seconds["bound"] / seconds["default"],
        "at most 20",
        f"{seconds['bound']:.1f} s and {seconds['default']:.1f} s, for 10,000 episodes",
    )
    means = less_penalty(results[0])
    report(
        "markov-dp below the bound, in %",
        100 * (1 - means["markov-dp"] / means["bound"]),
        "at most 1",
        f"{means['markov-dp']:.3f} and {means['bound']:.3f} a day, on congestion at 0.9",
    )


def with_a_memory() -> None:
    results = []
    work = {"memory": lambda: results.append(baselines.compare(**MEMORY))}
    (seconds,) = side_by_side(work, rounds=1).values()
    detail = "all rows and the bound, on 10,000 episodes"
    report("compare with autoregressive errors, in seconds", seconds, "about 60", detail)
    means = less_penalty(results[0])
    detail = ", ".join(f"{name} {mean:.2f}" for name, mean in means.items())
    gap = 100 * (1 - means["lsmc"] / means["bound"])
    report("lsmc below the bound, in %", gap, "at most 4", detail)

    rows = ["markov-dp", "lsmc", "bound"]
    means = less_penalty(baselines.compare(case="measured", forecast="updated", baselines=rows))
    gap = 100 * (1 - means["lsmc"] / means["markov-dp"])
    detail = f"{means['lsmc']:.2f} and {means['markov-dp']:.2f} a day"
    report("With AR(1) errors, lsmc below markov-dp, in %", gap, "at most 3", detail)


def bill_against_default() -> None:
    """The device has losses, wear and a demand that differs from day to day."""
    days = plmp_gym.load_case("balancing").days
    device = plmp_gym.Device(
        0.01,
        0.005,
        standing_loss=0.005,
        demand_mw=np.random.default_rng(0).uniform(0, 0.001, (days, 24)),
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
        wear_cost=2,
    )
    general = partial(baselines.compare, **HOME | {"device": device})
    seconds = side_by_side({"default": baselines.compare, "bill": general}, rounds=2)
    report(
        "compare with a general device and a bill, against the default compare",
        seconds["bill"] / seconds["default"],
        "at most 15",
        f"{seconds['bill']:.1f} s and {seconds['default']:.1f} s, for 10,000 episodes",
    )


def mpc_by_steps() -> None:
    """An observation grows with the day, so a step's time cannot stay quite the same."""
    work = {}
    for steps in 72, 288:
        case = plmp_gym.load_case("balancing", step_minutes=1440 // steps).select_days(0, 8)
        spec = EnvironmentSpec.of_one(case, None, False, correlation=0.9)
        episodes = spec.sampler("all").each_day(np.random.default_rng(0))
        work[str(steps)] = lambda s=spec, e=episodes: built_in_adapter("mpc", s).roll_out(e)
    short, long = side_by_side(work, rounds=3).values()
    report(
        "mpc on days of 288 steps, against 72",
        long / short,
        "near 4",
        f"{long:.2f} s and {short:.2f} s, for 8 days with persistent errors",
    )


def fleets() -> None:
    work = {}
    for agents in 30, 100:
        sizes = np.linspace(0.1, 1, agents).tolist()
        env = plmp_gym.parallel_env(
            "congestion", [3 + i % 9 for i in range(agents)], capacity_mwh=sizes
        )
        work[agents] = partial(baselines.compare_fleet, env, episodes=20)
    few, many = side_by_side({str(agents): each for agents, each in work.items()}, 2).values()
    report(
        "compare_fleet with 100 agents, against 30",
        many / few,
        "near 3.3",
        f"{many:.1f} s and {few:.1f} s, for 20 episodes and agents that all differ",
    )


def persistence_table() -> None:
    print("dp, full-dp, mpc and markov-dp on the price; the last two on the germ; the bound")
    for setting in SETTINGS:
        rows = ["full-dp", "mpc", "markov-dp", "bound"]
        price = less_penalty(baselines.compare(episodes=EPISODES, baselines=rows, **setting))
        germ = less_penalty(
            baselines.compare(episodes=EPISODES, baselines=rows[1:], forecast="updated", **setting)
        )
        cells = [price[name] for name in ("dp", *rows[:3])] + [germ[name] for name in rows[1:]]
        print(setting, *(f"{cell:.3f}" for cell in cells), flush=True)


def device_table() -> None:
    print("Profit less penalty: rule, day-ahead, dp, full-dp, mpc, markov-dp, bound; hindsight")
    rows = ["rule", "day-ahead", "dp", "full-dp", "mpc", "markov-dp", "bound", "hindsight"]
    for name, setting in PROSUMERS.items():
        means = less_penalty(baselines.compare(episodes=EPISODES, forecast="updated", **setting))
        print(name, *(f"{means[row]:.3f}" for row in rows), flush=True)


def envelope_table() -> None:
    print("Profit and violation rate: idle; full-dp without, cut to and planning within envelopes")
    for setting in [{"case": name} for name in ("congestion", "voltage", "oberrhein")] + [
        {"case": "measured", "errors": "measured"}
    ]:
        watched, enforced = (
            baselines.compare(
                {"blind": Blind(setting["case"]), "idle": lambda seen: 0 * seen[:, 0]},
                baselines=["full-dp"] if limits == "enforce" else [],
                limits=limits,
                **setting,
            )
            for limits in ("observe", "enforce")
        )
        cells = (watched, "idle"), (watched, "blind"), (enforced, "blind"), (enforced, "full-dp")
        print(
            setting,
            *(f"{r.profit[n].mean():.2f} {r.violation[n].mean():.3%} |" for r, n in cells),
            flush=True,
        )


class Blind:
    """`full-dp` as made without limits, which reads the entries that the envelope leaves alone."""

    def __init__(self, case: str) -> None:
        spec = EnvironmentSpec.of_one(case, None, False)
        self._policy, self._features = (
            baselines.FullDynamicProgramming(spec),
            spec.layout.features,
        )
        self.begin_episodes = self._policy.begin_episodes

    def predict(self, observations: np.ndarray) -> tuple[np.ndarray, None]:
        return self._policy.predict(observations[:, : self._features])


def grid_error() -> None:
    sys.path.append(str(Path(__file__).parents[1]))
    from tests.baselines.redispatch_reference import upper_bound

    print("Under redispatch: hindsight, and its mean and largest distance from an upper bound")
    for case in "congestion", "voltage", "oberrhein":
        spec = EnvironmentSpec.of_one(case, None, False, price_impact="redispatch")
        episodes = spec.sampler("test").each_day(np.random.default_rng(0))
        found = replay(spec, episodes, equilibrium(spec, episodes)).profit.sum(axis=(0, 2))
        gap, unit = upper_bound(spec, episodes, 512) - found, spec.prosumers[0].reward_unit
        print(case, f"{found.mean():.2f} {gap.mean():.3f} {gap.max():.3f}; a reward is {unit:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", plmp_gym.PLMPWarning)
    figures = [grid_error, envelope_table, persistence_table, device_table]
    timings = [bound_against_default, bill_against_default, mpc_by_steps, with_a_memory, fleets]
    for part in figures if sys.argv[1:] == ["figures"] else timings:
        part()
