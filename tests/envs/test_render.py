import gc
import warnings
import weakref
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import plots
from plmp_gym.envs import render
from plmp_gym.plots import style
from tests.plots.labels import assert_readable, stairs
from tests.plots.markets import reference, some_days, unlimited

MODES = ["rgb_array", "ansi"]
HOME = {"devices": {"battery": "battery", "tank": "water-heater"}, "load_share": 0.005}


def make(mode, market=None, **options):
    return gym.make(
        "PLMP-ESS-v0", case=market or reference("congested"), render_mode=mode, **options
    )


def picture_of(env):
    return render._VIDEOS[env.unwrapped._simulator].picture


def play(env, steps, **reset):
    env.reset(**reset)
    return [env.step(np.float32([(-1) ** (step // 3)]))[4] for step in range(steps)]


def test_the_text_has_numbers_for_past_steps_only():
    env = make("ansi")
    infos = play(env, 2, seed=0)
    rows = env.render().splitlines()[3:]
    assert len(rows) == 24
    assert rows[1].split()[-3:] == [f"{infos[1]['delta_price']:+.2f}", "+0.2500", "100%"]
    assert ["o" in row for row in rows] == [True] * 2 + [False] * 22
    assert rows[19].startswith("19:00") and set(rows[19][5:]) == set(" .-=")


@pytest.mark.parametrize("mode", MODES)
def test_the_future_does_not_show(mode):
    variables = reference("congested").case.germ
    germ, other = variables.sample(np.random.default_rng(0), (2, 24))
    other[:5] = germ[:5]

    def shown(each, steps):
        env = make(mode, load_share=1, limits="enforce")
        play(env, steps, options={"day": 0, "germ": each})
        return env.render()

    # The agent is shown the envelope of the step that comes next.
    assert np.array_equal(shown(germ, 4), shown(other, 4))
    assert not np.array_equal(shown(germ, 6), shown(other, 6))


def test_a_frame_is_the_same_whether_or_not_earlier_ones_were_drawn():
    market = some_days("balancing", 12)
    for days, steps in (2, 15), (12, 27):
        often, once = (make("rgb_array", market, site=HOME, days=days, split="all") for _ in "ab")
        for env in often, once:
            env.reset(seed=0)
            for step in range(steps):
                env.step(np.float32([(-1) ** (step // 3)] * 2))
                if env is often:
                    env.render()
        assert_array_equal(often.render(), once.render())


def test_the_text_of_a_site_has_the_current_day_and_the_meter():
    env = make("ansi", some_days("balancing", 12), site=HOME, days=2, split="all")
    env.reset(seed=0)
    infos = [env.step(np.float32([-0.2, 1]))[4] for _ in range(27)]
    rows = [line[32:].split() for line in env.render().splitlines()[3:]]
    assert [len(row) for row in rows] == [4] * 3 + [0] * 21
    shown = [[float(row[1]), float(row[3])] for row in rows[:3]]
    wanted = [[1000 * info["power_mw"].sum(), 1000 * info["meter_mw"]] for info in infos[24:]]
    assert_allclose(shown, wanted, atol=1e-4)


def test_frames_have_one_size_and_keep_nothing_of_earlier_ones():
    market = plmp_gym.clear(plmp_gym.load_case("balancing").select_days(0, 2))
    env, frames = make("rgb_array", market), []
    for day, steps in (0, 0), (0, 24), (0, 0), (1, 0):
        play(env, steps, seed=0, options={"day": day})
        frames.append(env.render())
    assert {(frame.shape, frame.dtype.name) for frame in frames} == {((480, 640, 3), "uint8")}
    assert_array_equal(frames[0], frames[2])
    assert (frames[0] != frames[1]).any() and (frames[0] != frames[3]).any()


@pytest.mark.parametrize("capacity_mwh", [0.001, 5000])
def test_a_frame_is_readable_with_odd_names_sizes_and_steps(capacity_mwh):
    case = replace(unlimited(2, steps=96).case, name="$\\nothing^$ <script> " * 8)
    env = make("rgb_array", plmp_gym.clear(case, cache=False), capacity_mwh=capacity_mwh)
    play(env, 96, seed=0)
    env.render()
    assert_readable(picture_of(env).figure)


def test_rendering_does_not_keep_an_environment_alive():
    env = make("rgb_array")
    env.reset(seed=0)
    env.render()
    scene = weakref.ref(picture_of(env))
    del env
    gc.collect()
    assert scene() is None


@pytest.mark.parametrize("mode", MODES)
def test_gymnasiums_checker_has_no_warning(mode):
    env = make(mode)
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped)


def test_record_video_writes_a_frame_for_the_reset_and_each_step(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(make("rgb_array"), str(tmp_path / "videos"))
    play(env, 24, seed=0)
    env.close()
    (path,) = (tmp_path / "videos").glob("*.mp4")
    with moviepy.VideoFileClip(path) as clip:
        assert (list(clip.size), clip.n_frames) == ([640, 480], 25)


def test_the_envelope_is_the_one_in_force_so_far_and_the_firm_one_later():
    market = plmp_gym.clear("congestion")
    env = make("ansi", market, limits="enforce")
    env.reset(seed=0, options={"day": 71})
    # Charging as far as allowed, and giving it back, never fills the storage.
    power_mw = [env.step(np.float32([(-1) ** step]))[4]["power_mw"] for step in range(14)]
    ends = np.array([row.split()[-2:] for row in env.render().splitlines()[3:]], float)
    assert_allclose(ends[10:14:2, 1], power_mw[10::2], atol=1e-4)
    firm = market.envelope([10], 0.25)[71, :, 0]
    assert_allclose(ends[15:], firm[15:], atol=1e-4)
    assert (ends[10:14, 1] > firm[10:14, 1]).any()
    assert_allclose(stairs(plots.episode(env).axes[1], style.GREEN).T, ends, atol=1e-4)


def test_a_car_is_shown_with_its_absence_its_bounds_and_the_whole_price():
    market = plmp_gym.clear(plmp_gym.load_case("overnight").select_days(60, 61))
    car = plmp_gym.ElectricVehicle().to_device(market.case)
    text = make("ansi", market, device="ev")
    text.reset(seed=0)
    infos = [text.step(np.float32([1]))[4] for _ in range(24)]
    rows = [line[32:].split() for line in text.render().splitlines()[3:]]
    price, power_kw = np.array([row[:2] for row in rows], float).T
    day_ahead = market.day_ahead[0, :, list(market.buses).index(10)]
    assert_allclose(price, day_ahead + [info["delta_price"] for info in infos], atol=0.006)
    assert_allclose(power_kw, [1000 * info["power_mw"] for info in infos], atol=1e-4)
    assert [row[3] == "away" for row in rows] == (car.power_max[0] == 0).tolist()
    assert [row[3] for row in rows].count("80-80%") == 1
