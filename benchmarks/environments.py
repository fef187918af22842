"""The environments against Gymnasium's own. Run with `python benchmarks/environments.py`."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from timing import report, side_by_side

import plmp_gym

STEPS, BATCH_STEPS, COPIES, OPTION_DAYS = 24_000, 500, 4096, 4


def stepper(env: gym.Env) -> Callable[[], None]:
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(STEPS)]

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def batch_stepper(name: str, steps: int = BATCH_STEPS, **options: Any) -> Callable[[], None]:
    envs = gym.make_vec(name, COPIES, vectorization_mode="vector_entry_point", **options)
    envs.reset(seed=0)
    actions = [envs.action_space.sample() for _ in range(steps)]

    def run() -> None:
        for action in actions:
            envs.step(action)

    return run


def fleet_stepper(env: Any) -> Callable[[], None]:
    env.reset(seed=0)
    actions = [{agent: env.action_space(agent).sample() for agent in env.agents} for _ in range(24)]

    def run() -> None:
        for _ in range(STEPS // 24 // 20):
            for action in actions:
                env.step(action)
            env.reset()

    return run


def single() -> None:
    with warnings.catch_warnings(action="ignore"):  # So many are beyond the tangent's reach.
        fleet = plmp_gym.parallel_env(buses=[1 + i % 14 for i in range(100)])
    seconds = side_by_side(
        {
            "ours": stepper(gym.make("PLMP-ESS-v0")),
            "pendulum": stepper(gym.make("Pendulum-v1")),
            "impact": stepper(gym.make("PLMP-ESS-v0", price_impact=True)),
            "fleet": fleet_stepper(fleet),
        }
    )
    ours, pendulum, impact, fleet = (1e6 * each / STEPS for each in seconds.values())
    detail = f"{ours:.1f} µs against {pendulum:.1f} µs, resets included"
    report("Steps per second over Pendulum-v1's", pendulum / ours, "1 or more", detail)
    report(
        "A step with price impact over one without",
        impact / ours,
        "1.5 or less",
        f"{impact:.1f} µs",
    )
    detail = f"{20 * fleet:.0f} µs, at 14 buses, with price impact"
    report("A step of 100 agents, in single steps", 20 * fleet / ours, "under 30", detail)


def batched() -> None:
    seconds = side_by_side({name: batch_stepper(name) for name in ("PLMP-ESS-v0", "CartPole-v1")})
    ours, cartpole = (COPIES * BATCH_STEPS / each / 1e6 for each in seconds.values())
    ours *= 24 / 25  # Every 25th call only resets. CartPole's resetting calls do count.
    detail = f"{ours:.1f} million against {cartpole:.1f} million, resets included"
    report("Batched steps per second over CartPole-v1's", ours / cartpole, "0.25 or more", detail)


def batched_options() -> None:
    """Whole days, each with its reset."""
    settings = {
        "persistent draws": ("balancing", {"correlation": 0.8}, "0.4 or more"),
        "envelopes on congestion": ("congestion", {"limits": "enforce"}, "0.4 or more"),
        "envelopes on oberrhein": ("oberrhein", {"limits": "enforce"}, "0.4 or more"),
        "the updated forecast": ("congestion", {"correlation": 0.9, "forecast": "updated"}, "none"),
        "redispatch": ("congestion", {"price_impact": "redispatch"}, "0.01 or more, then 0.05"),
    }
    for what, (case, options, target) in settings.items():
        make = partial(batch_stepper, "PLMP-ESS-v0", 25 * OPTION_DAYS, case=case)
        plain, ours = side_by_side({"plain": make(), "ours": make(**options)}).values()
        rate = COPIES * 24 * OPTION_DAYS / 1e6
        detail = f"{rate / ours:.2f} million against {rate / plain:.1f} million, resets included"
        report(f"Batched steps per second with {what}, over without", plain / ours, target, detail)


def autoregressive() -> None:
    makers = {
        "Steps": lambda **given: stepper(gym.make("PLMP-ESS-v0", **given)),
        "Batched steps": partial(batch_stepper, "PLMP-ESS-v0", 25 * OPTION_DAYS),
    }
    for forecast in "summary", "updated":
        for kind, make in makers.items():
            options = {"case": "measured", "forecast": forecast}
            work = {"AR(1)": make(**options), "ours": make(correlation="autoregressive", **options)}
            markov, ours = side_by_side(work).values()
            title = f"{kind} per second with autoregressive errors, over AR(1), forecast={forecast}"
            report(title, markov / ours, "0.4 or more", f"{ours:.3f} s against {markov:.3f} s")


def general_device() -> dict[str, Any]:
    """Losses, a demand and bounds that vary by day and step, with own load, PV and a fee."""
    rng = np.random.default_rng(0)
    shape = (plmp_gym.load_case("balancing").days, 24)
    device = plmp_gym.Device(
        0.02,
        0.005,
        power_max=rng.uniform(0.5, 1, shape),
        soc_min=rng.uniform(0, 0.3, shape),
        standing_loss=0.002,
        demand_mw=0.0005,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
        wear_cost=1,
    )
    return {"device": device, "tariff": {"import_fee": 100}, "load_share": 0.005, "pv_share": 0.04}


def devices() -> None:
    car = {"case": "overnight", "device": "ev"}
    settings = {
        "a general device and a bill, over the default's": ({}, general_device()),
        "cars, over the default's": ({}, car),
        "cars, over the default battery's on their case": ({"case": "overnight"}, car),
    }
    for what, (usual, options) in settings.items():
        makers = {
            "Steps": lambda **given: stepper(gym.make("PLMP-ESS-v0", **given)),
            "Batched steps": partial(batch_stepper, "PLMP-ESS-v0", 25 * OPTION_DAYS),
        }
        for kind, make in makers.items():
            plain, ours = side_by_side({"plain": make(**usual), "ours": make(**options)}).values()
            title = f"{kind} per second with {what}"
            report(title, plain / ours, "0.4 or more", f"{ours:.3f} s against {plain:.3f} s")


def single_envelopes() -> None:
    for case in "congestion", "oberrhein":
        make = partial(gym.make, "PLMP-ESS-v0", case=case)
        seconds = side_by_side({"plain": stepper(make()), "ours": stepper(make(limits="enforce"))})
        plain, ours = (1e6 * each / STEPS for each in seconds.values())
        detail = f"{ours:.1f} µs against {plain:.1f} µs, resets included"
        what = f"Steps per second with envelopes on {case}, over without"
        report(what, plain / ours, "0.4 or more", detail)


def start_up() -> None:
    first_step = (
        "import gymnasium, plmp_gym; env = gymnasium.make('PLMP-ESS-v0', case={!r}); "
        "env.reset(); env.step([0])"
    )
    programs = {case: first_step.format(case) for case in ("balancing", "oberrhein")}
    programs["import"] = "import gymnasium"
    seconds = side_by_side(
        {
            name: partial(subprocess.run, [sys.executable, "-c", code], check=True)
            for name, code in programs.items()
        }
    )
    for case in "balancing", "oberrhein":
        detail = f"{1e3 * seconds[case]:.0f} ms against {1e3 * seconds['import']:.0f} ms"
        report(
            f"A warm start of {case} over `import gymnasium`",
            seconds[case] / seconds["import"],
            "3 or less",
            detail,
        )


if __name__ == "__main__":
    single()
    single_envelopes()
    batched()
    batched_options()
    autoregressive()
    devices()
    start_up()
