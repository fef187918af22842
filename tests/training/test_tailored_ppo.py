import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from plmp_gym import Device, Tariff
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from training.adapter import energy_value
from training.learner import Learner
from training.networks import ClippedNormal
from training.settings import load_settings
from training.soap import Soap
from training.tailored_ppo import RepeatedEpisodes, estimate_advantages


@pytest.mark.parametrize(
    ("name", "layers"),
    [("PLMP-ESS-v0", [8]), ("PLMP-ESS-v0", [8, 5, 6]), ("PLMP-ESS-Discrete-v0", [8, 5])],
)
def test_the_plain_network_acts_as_the_one_that_learned(name, layers):
    spec = spec_of(gym.make(name))
    settings = load_settings(spec, {"layers": layers, "num_envs": 4, "ramp": 0.7})
    learner = Learner(spec, settings, 0)
    model = learner.model
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    seen = np.random.default_rng(0).uniform(-1, 1, (500, 49)).astype(np.float32)
    expected = model.predict(seen, deterministic=True)[0]
    if not spec.discrete:
        expected = (expected[:, :1] - expected[:, 1:]) / 0.7
    network = learner.network()
    plain = learner.finished_model()
    assert expected.std() > 0.1
    assert_allclose(network.actions(seen), expected, atol=1e-4)
    assert_allclose(plain.predict(seen, deterministic=True)[0], expected, atol=1e-4)


def test_a_clipped_draw_has_the_chance_of_its_tail():
    mean, log_std = torch.tensor([[0.3, -1.0]]), torch.tensor([-0.5, 0.2])
    clipped = ClippedNormal(Box(0, 0.5, (2,))).proba_distribution(mean, log_std)
    first, second = (norm(*pair) for pair in zip(mean[0], log_std.exp(), strict=True))
    found = clipped.log_prob(torch.tensor([[-3.0, 0.2], [0.9, -0.1]]))
    expected = first.logcdf(0) + second.logpdf(0.2), first.logsf(0.5) + second.logcdf(0)
    assert_allclose(found, expected, rtol=1e-5)


def test_twins_share_an_episode_and_other_copies_do_not():
    seen = (
        RepeatedEpisodes(EnvironmentSpec.create("balancing", [5, 10]), 3, 4)
        .reset(seed=0)[0]
        .reshape(3, 4, 2, -1)
    )
    assert_array_equal(seen, seen[:, :1].repeat(4, axis=1))
    assert len(np.unique(seen[:, 0, 0, 2])) == 3


def test_without_twins_and_with_lambda_1_the_estimates_are_the_days_rewards():
    reward, after, holding, charge = np.random.default_rng(0).normal(size=(4, 6, 5, 1, 2))
    advantage, target = estimate_advantages(reward, after, holding, charge, 1)
    to_go = reward[::-1].cumsum(axis=0)[::-1]
    assert_allclose(target, to_go - reward, atol=1e-12)
    assert_allclose(advantage[:-1], (to_go - holding)[:-1])


def test_later_noise_that_copies_share_changes_no_advantage():
    rng = np.random.default_rng(0)
    reward, *rest = rng.normal(size=(4, 6, 5, 3, 2))
    lucky = reward.copy()
    lucky[3:] += rng.normal(size=(3, 5, 1, 2))
    assert_allclose(
        estimate_advantages(lucky, *rest, 0.7)[0][:3],
        estimate_advantages(reward, *rest, 0.7)[0][:3],
    )


def test_soap_solves_a_badly_conditioned_fit_on_which_adam_stalls():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(10, 10, generator=generator)).Q
    inputs = torch.randn(200, 10, generator=generator) * torch.logspace(0, -2, 10) @ turn
    truth, errors = torch.randn(10, 10, generator=generator), []
    for kind in Soap, torch.optim.Adam:
        weights = torch.zeros(10, 10, requires_grad=True)
        optimizer = kind([weights], lr=0.05)
        for _ in range(200):
            optimizer.zero_grad()
            (inputs @ (weights - truth).T).square().mean().backward()
            optimizer.step()
        errors.append((weights - truth).norm().item())
    assert errors[0] < 0.2 * errors[1]


def test_a_split_action_pauses_where_the_meter_reads_zero_and_so_does_its_plain_network():
    spec = spec_of(gym.make("PLMP-ESS-v0", load_share=0.1))
    settings = load_settings(spec, {"layers": [8, 5], "num_envs": 4, "ramp": 0.5})
    learner = Learner(spec, settings, 0)
    split, own_load = learner.model.env, spec.layout["own_load"].start
    seen = np.random.default_rng(0).uniform(-1, 1, (500, spec.layout.features)).astype(np.float32)
    both_paused = split.power(seen, np.ones((500, 2)))
    assert_allclose(both_paused, -seen[:, own_load], atol=1e-6)

    for weights in learner.model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    expected = split.power(seen, learner.model.predict(seen, deterministic=True)[0]).clip(-1, 1)
    network = learner.network()
    assert expected.std() > 0.1
    assert_allclose(network.actions(seen)[:, 0], expected, atol=1e-4)


def test_the_energy_value_is_what_charging_costs_at_a_flat_price():
    heat_pump = Device(2, 0.25, power_min=0, charge_efficiency=3, initial_soc=0, final_soc=1)
    env = gym.make("PLMP-ESS-v0", device=heat_pump, tariff=Tariff(80, import_fee=20))
    before = env.reset(seed=0)[0][0]
    after, *_, info = env.step([1.0])
    (prosumer,) = spec_of(env).prosumers
    paid = energy_value(prosumer) * (after[0] - before) * prosumer.reward_unit
    assert paid == pytest.approx(info["bill"])


def test_without_shrinking_what_all_copies_share_changes_no_advantage():
    rng = np.random.default_rng(0)
    reward, *rest = rng.normal(size=(4, 6, 5, 3, 2))
    shifted = reward + rng.normal(size=(6, 5, 1, 2))
    first, second = (
        estimate_advantages(r, *rest, 0.7, shrinks=False)[0] for r in (reward, shifted)
    )
    assert_allclose(first, second)
