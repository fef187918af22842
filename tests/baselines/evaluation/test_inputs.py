"""A model is scored on the inputs that it was trained on, or refused. The right profit always
comes from a plain loop over the real wrappers."""

import pickle
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from numpy.testing import assert_allclose, assert_array_equal
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from baselines import Wrapped, benchmark, compare, compare_fleet
from baselines.wrappers import check_unwrapped
from plmp_gym import PLMPError, parallel_env
from plmp_gym.envs.spec import spec_of

EPISODES = 4


def make(name="PLMP-ESS-v0", **options):
    return gym.make(name, **options)


def vec(env):
    return DummyVecEnv([lambda: Monitor(env)])


def rescaled(env):
    return wrappers.RescaleAction(env, np.float32(0), np.float32(1))


def trained(env, kind=PPO, policy="MlpPolicy", **settings):
    """Its output is made large, so that the profit depends strongly on the inputs."""
    model = kind(policy, env, n_steps=40, batch_size=40, n_epochs=1, seed=0, **settings).learn(40)
    model.policy.action_net.weight.data *= 50
    return model


def reloaded(model, folder, **arguments):
    model.save(folder / "model.zip")
    return type(model).load(folder / "model.zip", **arguments)


def scored(policy, **arguments):
    return compare({"mine": policy}, EPISODES, baselines=[], **arguments)


def profits(policy, **arguments):
    return scored(policy, **arguments).profit["mine"]


def by_loop(model, masks=False):
    """The profits in the model's own environment, on `compare`'s episodes."""
    env, found = model.get_env(), []
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().training = False
    drawn = spec_of(make()).sampler("test").draw(np.random.default_rng(0), EPISODES)
    for day, germ in zip(drawn.day, drawn.germ, strict=True):
        env.set_options({"day": day, "germ": germ})
        seen, state, profit = env.reset(), None, 0
        for step in range(24):
            more = {"action_masks": np.array(env.env_method("action_masks"))} if masks else {}
            action, state = model.predict(seen, state, np.array([step == 0]), True, **more)
            seen, _, _, infos = env.step(action)
            profit += infos[0]["profit"]
        found.append(profit)
    assert np.abs(found).max() > 1
    return found


def assert_same(found, expected):
    assert_allclose(found, expected, atol=2e-3)


def test_an_attached_vec_normalize_is_applied_and_saved_statistics_are_asked_for(tmp_path):
    model = trained(VecNormalize(vec(make()), clip_obs=1.5))
    expected, count = by_loop(model), model.get_env().obs_rms.count
    assert_same(profits(model), expected)
    assert_same(profits(model.predict), expected)
    assert model.get_env().obs_rms.count == count
    assert not scored(model).notes

    model.get_env().save(tmp_path / "vecnormalize.pkl")
    loaded = reloaded(model, tmp_path)
    assert_same(profits(Wrapped(loaded, normalize=tmp_path / "vecnormalize.pkl")), expected)
    assert abs(profits(Wrapped(loaded)) - expected).max() > 1
    for each in loaded, reloaded(model, tmp_path, env=make()):
        with pytest.raises(PLMPError, match=r"'mine'.*normalised.*--normalize"):
            profits(each)
    with pytest.raises(PLMPError, match="are new"):
        profits(reloaded(model, tmp_path, env=VecNormalize(vec(make()))))
    with pytest.raises(PLMPError, match="does not open as saved statistics"):
        profits(Wrapped(loaded, normalize=tmp_path / "model.zip"))


def test_normalised_rewards_need_nothing_and_statistics_are_not_forced_on_a_model(tmp_path):
    model = trained(VecNormalize(vec(make()), norm_obs=False))
    assert_same(profits(reloaded(model, tmp_path)), by_loop(model))
    other = VecNormalize(vec(make()))
    other.reset()
    with pytest.raises(PLMPError, match="bare observations"):
        profits(Wrapped(model, normalize=other))


@pytest.mark.parametrize("normalised", [False, True])
def test_a_loaded_off_policy_model_shows_whether_it_was_normalised(normalised, tmp_path):
    env = VecNormalize(vec(make()), norm_obs=normalised)
    model = SAC("MlpPolicy", env, buffer_size=50, policy_kwargs={"net_arch": [4]}).learn(30)
    if normalised:
        with pytest.raises(PLMPError, match="normalised"):
            profits(reloaded(model, tmp_path))
    else:
        assert_array_equal(profits(reloaded(model, tmp_path)), profits(model))


@pytest.mark.parametrize(
    "stack",
    [
        lambda env: VecFrameStack(VecNormalize(env), 3),
        lambda env: VecNormalize(VecFrameStack(env, 3)),
    ],
    ids=["as in the Zoo", "stacked first"],
)
def test_frame_stacks(stack, tmp_path):
    model = trained(stack(vec(make())))
    expected, loaded = by_loop(model), reloaded(model, tmp_path)
    statistics = model.get_vec_normalize_env()
    assert_same(profits(Wrapped(model, model.get_env())), expected)
    assert_same(profits(Wrapped(loaded, normalize=statistics, frame_stack=3)), expected)
    for policy, message in (
        (model, "VecFrameStack"),
        (loaded, r"\(147,\)"),
        (Wrapped(loaded, frame_stack=3), "normalised"),
    ):
        with pytest.raises(PLMPError, match=message):
            profits(policy)


class Shrunk(gym.ObservationWrapper):
    def observation(self, observation):
        return 0.7 * observation


class Extended(gym.Wrapper):
    """It shows the last reward too."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-100, 100, (50,))

    def reset(self, **arguments):
        seen, info = self.env.reset(**arguments)
        return np.append(seen, np.float32(0)), info

    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return np.append(seen, np.float32(reward)), reward, *rest


@pytest.mark.parametrize(
    "wrap",
    [rescaled, Shrunk, lambda env: wrappers.FrameStackObservation(rescaled(env), 2), Extended],
    ids=["actions", "the same space", "two", "by step"],
)
def test_gymnasium_wrappers_are_refused_until_they_are_given(wrap, tmp_path):
    env = wrap(make())
    model = trained(env)
    expected = by_loop(model)
    with pytest.raises(PLMPError, match=r"trained under.*Wrapped"):
        profits(model)
    for given in wrap, env, model.get_env():
        assert_same(profits(Wrapped(reloaded(model, tmp_path), given)), expected)
    with pytest.raises(PLMPError, match="Wrapped"):
        profits(reloaded(model, tmp_path))


def test_statistics_are_asked_for_behind_other_wrappers_too(tmp_path):
    model = trained(VecNormalize(vec(Shrunk(make()))))
    loaded = reloaded(model, tmp_path)
    assert_same(profits(Wrapped(loaded, Shrunk, normalize=model.get_env())), by_loop(model))
    with pytest.raises(PLMPError, match="under VecNormalize"):
        profits(Wrapped(loaded, Shrunk))


def test_normalize_observation_keeps_its_statistics(tmp_path):
    env = wrappers.NormalizeObservation(make())
    model = trained(env)
    loaded, count = reloaded(model, tmp_path), env.obs_rms.count
    found = profits(Wrapped(loaded, env))
    assert env.obs_rms.count == count
    env.update_running_mean = False
    assert_same(found, by_loop(model))
    (tmp_path / "rms.pkl").write_bytes(pickle.dumps(env.obs_rms))
    assert_same(profits(Wrapped(loaded, normalize=tmp_path / "rms.pkl")), found)
    with pytest.raises(PLMPError, match="-inf"):
        profits(loaded)
    with pytest.raises(PLMPError, match="are new"):
        profits(Wrapped(loaded, wrappers.NormalizeObservation))


def test_three_actions_of_a_wrappers_own_are_not_taken_for_the_discrete_environments():
    three = gym.spaces.Discrete(3)
    env = wrappers.TransformAction(make(), lambda action: np.float32([(action - 1) / 2]), three)
    model = trained(env)
    assert_same(profits(Wrapped(model, env)), by_loop(model))


def test_a_wrapper_may_take_several_steps_for_one_action():
    class Twice(gym.Wrapper):
        def step(self, action):
            first = self.env.step(action)[1]
            seen, second, *rest = self.env.step(action)
            return seen, first + second, *rest

    def held(observations):
        if round(12 * (observations[0, 1] + 1)) % 2 == 0:
            held.action = -np.sign(observations[:, 2])
        return held.action

    result = scored(Wrapped(lambda seen: -np.sign(seen[:, 2]), Twice))
    assert_same(result.profit["mine"], profits(held))
    assert not result.notes


def test_a_function_of_one_observation_plays_behind_wrappers():
    policy = Wrapped(lambda one: float(one[2] < 0), rescaled)
    assert_same(profits(policy), profits(lambda batch: -np.sign(batch[:, 2])))


def test_a_fleets_wrappers_are_those_of_the_parallel_environment():
    supersuit = pytest.importorskip("supersuit")
    policies = {
        "stacked": Wrapped(lambda seen: -np.sign(seen[:, 2]), supersuit.frame_stack_v1),
        "frames": Wrapped(lambda seen: -np.sign(seen[:, 2]), frame_stack=4),
        "unstacked": lambda seen: -np.sign(seen[:, 2]),
    }
    profit = compare_fleet(parallel_env(buses=[5, 10]), policies, 3).profit
    assert_allclose(profit["stacked"], profit["frames"])
    assert abs(profit["stacked"] - profit["unstacked"]).max() > 1


def test_a_recurrent_model_gets_one_score():
    kind = pytest.importorskip("sb3_contrib").RecurrentPPO
    model = trained(make(), kind, "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 8})

    class Behind:
        def predict(self, observation, **keywords):
            return model.predict(observation, **keywords)

    expected = by_loop(model)
    for policy in (
        model,
        model.predict,
        model.policy,
        Behind(),
        Behind().predict,
        partial(model.predict, deterministic=True),
        lambda *given, **keywords: model.predict(*given, **keywords),
        lambda seen, **keywords: model.predict(seen, deterministic=True, **keywords),
    ):
        assert_same(profits(policy), expected)
    (note,) = scored(lambda seen: model.predict(seen, deterministic=True)).notes
    assert "without that memory" in note


def test_a_maskable_model_gets_its_masks():
    kind = pytest.importorskip("sb3_contrib").MaskablePPO
    model = trained(make("PLMP-ESS-Discrete-v0"), kind)
    expected = by_loop(model, masks=True)
    for policy in (
        model,
        lambda seen, **keywords: model.predict(seen, **keywords),
        Wrapped(model, Monitor),
    ):
        assert_same(profits(policy, discrete=True), expected)
    assert np.abs(np.subtract(by_loop(model), expected)).max() > 1


def test_keywords_that_are_handed_on_to_something_narrower_are_left_out():
    def narrow(seen, deterministic=False):
        assert deterministic
        return -np.sign(seen[:, 2])

    expected = profits(narrow)
    assert_array_equal(profits(lambda seen, **keywords: narrow(seen, **keywords)), expected)
    assert_array_equal(profits(lambda seen, state=-1: state * np.sign(seen[:, 2])), expected)
    with pytest.raises(PLMPError, match="ZeroDivisionError"):
        profits(lambda seen, **keywords: narrow(seen, **keywords) + 1 / 0)


@pytest.mark.parametrize("task", ["PLMP-Envelope-v0", "PLMP-Measured-v0", "PLMP-Household-v0"])
def test_with_the_task_left_out_the_error_asks_for_it_and_blames_no_wrappers(task):
    with pytest.raises(PLMPError, match="pass the task's id") as refusal:
        profits(PPO("MlpPolicy", make(task)))
    assert "wrap" not in str(refusal.value).lower()


@pytest.mark.slow
def test_a_model_is_told_of_its_training_days_alive_or_loaded(tmp_path):
    def notes(model):
        return benchmark({"mine": model}, ["measured"], baselines=[]).notes

    assert not notes(trained(make("PLMP-Measured-v0")))
    leaked = trained(make("PLMP-Measured-v0", split="test"))
    assert "trained on 70 of the 70 days" in notes(leaked)[0]
    assert "does not say on which days" in notes(reloaded(leaked, tmp_path))[0]


def test_a_note_says_when_the_models_own_environment_is_another():
    class Shaped(gym.Wrapper):
        pass

    model = trained(make(case="congestion", wear_cost=1))
    assert not scored(model, case="congestion", wear_cost=1).notes
    (note,) = scored(model).notes
    assert "case 'congestion', not 'balancing'; wear_cost 1.0, not 0.0" in note
    (note,) = scored(trained(Shaped(make()))).notes
    assert "without Shaped" in note


@pytest.mark.slow
def test_a_model_whose_environments_are_in_other_processes():
    env = SubprocVecEnv([partial(gym.make, "plmp_gym:PLMP-ESS-v0", c_rate=0.5)], "spawn")
    model = trained(env)
    assert "c_rate 0.5, not 0.25" in scored(model).notes[0]
    env.close()
    assert "does not say on which days" in scored(model).notes[0]


@pytest.mark.slow
def test_wrappers_in_other_processes_are_asked_for():
    def halved(env):
        return wrappers.TransformAction(env, lambda action: action / 2, env.action_space)

    def remote(wrap):
        return SubprocVecEnv([lambda: wrap(gym.make("plmp_gym:PLMP-ESS-v0"))], "spawn")

    with closing(remote(halved)) as env:
        model = trained(env)
        for policy in model, Wrapped(model, env):
            with pytest.raises(PLMPError, match="SubprocVecEnv"):
                profits(policy)
        assert_same(profits(Wrapped(model, halved)), by_loop(model))
    with closing(remote(wrappers.FlattenObservation)) as env:
        model = trained(env)
        assert_same(profits(model), by_loop(model))


def test_only_wrappers_that_change_something_are_refused():
    batched = gym.make_vec("PLMP-ESS-v0", 2)
    for env in (
        wrappers.ClipAction(wrappers.FlattenObservation(wrappers.NormalizeReward(make()))),
        wrappers.RescaleAction(make(), np.float32(-1), np.float32(1)),
        VecNormalize(vec(make()), norm_obs=False),
        wrappers.vector.ClipAction(batched),
    ):
        check_unwrapped(env, "rule")
    for env in (
        Monitor(rescaled(make())),
        VecNormalize(vec(make())),
        wrappers.vector.NormalizeObservation(batched),
        gym.make_vec("PLMP-ESS-v0", 2, "sync", wrappers=[Shrunk]),
    ):
        with pytest.raises(PLMPError, match="without that wrapper"):
            check_unwrapped(env, "rule")
