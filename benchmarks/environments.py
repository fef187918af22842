"""The environments against Gymnasium's own. Run with `python benchmarks/environments.py`.

All rates are over whole episodes, with their resets.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from timing import report, side_by_side

import plmp_gym

ESS = "PLMP-ESS-v0"
STEPS = 50 * 168
COPIES = 4096


class Work(NamedTuple):
    run: Callable[[], None]
    steps: int


def single(name: str = ESS, steps: int = STEPS, **options: Any) -> Work:
    env = gym.make(name, **options)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return Work(run, steps)


def batch(name: str = ESS, **options: Any) -> Work:
    """A week. Our calls that only reset take time and count as no step; CartPole's do count."""
    envs = gym.make_vec(name, COPIES, vectorization_mode="vector_entry_point", **options)
    envs.reset(seed=0)
    actions = [envs.action_space.sample() for _ in range(8)]

    def run() -> None:
        for step in range(168):
            terminated = envs.step(actions[step % 8])[2]
            if name.startswith("PLMP") and terminated[0]:
                envs.step(actions[0])

    return Work(run, 168)


def fleet(agents: int) -> Work:
    with warnings.catch_warnings(action="ignore"):  # So many are beyond the tangent's reach.
        env = plmp_gym.parallel_env(buses=[1 + i % 14 for i in range(agents)], price_impact=True)
    env.reset(seed=0)
    actions = [{agent: env.action_space(agent).sample() for agent in env.agents} for _ in range(24)]

    def run() -> None:
        for _ in range(20):
            for action in actions:
                env.step(action)
            env.reset()

    return Work(run, 20 * 24)


def microseconds(*works: Work) -> list[float]:
    """For a step of each."""
    seconds = side_by_side({str(i): work.run for i, work in enumerate(works)})
    return [1e6 * each / work.steps for each, work in zip(seconds.values(), works, strict=True)]


def rate(what: str, ours: Work, other: Work, least: float, devices: int = 1) -> None:
    ours_us, other_us = microseconds(ours, other)
    detail = f"{ours_us:,.1f} µs against {other_us:,.1f} µs"
    report(what, devices * other_us / ours_us, f"{least} or more", detail)


def duration(what: str, ours: Work, other: Work, most: float) -> None:
    ours_us, other_us = microseconds(ours, other)
    detail = f"{ours_us:,.1f} µs against {other_us:,.1f} µs"
    report(what, ours_us / other_us, f"{most} or less", detail)


def against_gymnasium() -> None:
    pendulum = single("Pendulum-v1")
    cartpole = batch("CartPole-v1")
    rate("Steps per second, over Pendulum's", single(), pendulum, 1.5)
    rate("Batched steps per second, over CartPole's", batch(), cartpole, 1)
    for name, devices in ("PLMP-Household-v0", 3), ("PLMP-Garage-v0", 20):
        rate(
            f"Steps per second with {devices} devices, over Pendulum's",
            single(name),
            pendulum,
            0.25,
        )
        what = f"Batched device-steps per second with {devices} devices, over CartPole's steps"
        rate(what, batch(name), cartpole, 0.5, devices)


def updated_forecast() -> None:
    for errors, name in ("AR(1)", "PLMP-Persistent-v0"), ("autoregressive", "PLMP-Memory-v0"):
        what = f"Batched steps per second with the updated forecast of {errors} errors"
        rate(f"{what}, over the default's", batch(name), batch(), 0.3)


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


def options() -> None:
    """Each against the same case without it."""
    summary = {"case": "measured", "forecast": "summary", "correlation": "ar1"}
    settings: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "persistent draws": ({}, {"correlation": 0.8}),
        "autoregressive draws, not AR(1)": (summary, {"correlation": "autoregressive"}),
        "envelopes on congestion": ({"case": "congestion"}, {"limits": "enforce"}),
        "envelopes on oberrhein": ({"case": "oberrhein"}, {"limits": "enforce"}),
        "a general device and a bill": ({}, general_device()),
        "a car": ({"case": "overnight"}, {"device": "ev"}),
    }
    for what, (usual, added) in settings.items():
        for kind, make in ("Steps", single), ("Batched steps", batch):
            title = f"{kind} per second with {what}, over without"
            rate(title, make(**usual | added), make(**usual), 0.4)
    what = "Batched steps per second with redispatch, over without"
    rate(what, batch("PLMP-Mover-v0"), batch(case="congestion"), 0.05)
    duration("A step with price impact, over one without", single(price_impact=True), single(), 1.5)
    duration("A step of 100 agents with price impact, in single steps", fleet(100), single(), 30)


def sizes() -> None:
    week = single("PLMP-Household-v0")
    day = single("PLMP-Household-v0", days=1)
    rate("Steps per second in a week, over those in a day", week, day, 0.8)

    def garage(cars: int, days: int) -> Work:
        site = {"devices": {f"car_{i}": "ev" for i in range(cars)}, "import_limit_kw": 2.2 * cars}
        return single("PLMP-Garage-v0", site=site, days=days, steps=10 * 168)

    for episode, days in ("day", 1), ("week", 7):
        what = f"A {episode} with 200 cars, over one with 20"
        duration(what, garage(200, days), garage(20, days), 15)


def long_episodes() -> None:
    """From making the environment to the end of one episode, and then an episode alone."""
    market = plmp_gym.clear("balancing")
    home = {"site": {"devices": {"battery": "battery", "tank": "water-heater"}, "pv_share": 0.04}}
    home |= {"case": market, "split": "all", "correlation": 0.8, "forecast": "updated"}

    def episode(days: int) -> Work:
        return single(steps=24 * days, days=days, **home)

    def peak_megabytes(days: int) -> float:
        tracemalloc.start()
        episode(days).run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / 1e6

    week = episode(7)
    week_mb = peak_megabytes(7)
    for days in 28, 182, 365:
        duration(f"A step in {days} days, over one in 7", episode(days), week, 1.25)
        megabytes = peak_megabytes(days)
        detail = f"{megabytes:.0f} MB against {week_mb:.0f} MB, making the environment included"
        what = f"Memory for each of {days} days, over that for each of 7"
        report(what, megabytes / days / (week_mb / 7), "1.25 or less", detail)


def start_up() -> None:
    first_step = (
        "import sys, gymnasium, plmp_gym; env = gymnasium.make('PLMP-ESS-v0', case={!r}); "
        "env.reset(); env.step([0]); assert 'numba' not in sys.modules"
    )
    programs = {case: first_step.format(case) for case in ("balancing", "oberrhein")}
    for case in programs:
        gym.make(ESS, case=case)  # It fills the cache.
    programs["import"] = "import gymnasium"
    with tempfile.TemporaryDirectory() as bytecode:
        # An installed package has its bytecode, also where the shell forbids writing any.
        variables = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
        run = partial(subprocess.run, check=True, env=variables)
        work = {name: partial(run, [sys.executable, "-c", code]) for name, code in programs.items()}
        seconds = side_by_side(work, rounds=21)
    for case in "balancing", "oberrhein":
        detail = f"{1e3 * seconds[case]:.0f} ms against {1e3 * seconds['import']:.0f} ms"
        what = f"A warm start of {case} with no numba, over `import gymnasium`"
        report(what, seconds[case] / seconds["import"], "1.5 or less", detail)


if __name__ == "__main__":
    against_gymnasium()
    updated_forecast()
    sizes()
    long_episodes()
    start_up()
    options()
