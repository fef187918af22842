"""Cases from measurements: forecasts, fitted errors, and the germ that replays them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plmp_gym import Market, PLMPError, PLMPWarning, clear, load_case
from plmp_gym.readers.case_file.document import DATA_FOLDER
from tests import DATA
from tests.readers.grids.nets import small_net

HOUR = np.arange(24)
DAYLIGHT = np.maximum(np.sin((HOUR - 6) / 12 * np.pi), 0).round(6)
LOAD_STD = 3 + 2 * np.sin(HOUR / 24 * 2 * np.pi)
ALL = slice(None)


def persistent(rng, days, correlation):
    """[day, step] Standard normal, and AR(1) within a day."""
    z = rng.standard_normal((days, 24))
    for step in range(1, 24):
        z[:, step] = correlation * z[:, step - 1] + (1 - correlation**2) ** 0.5 * z[:, step]
    return z


def table(**columns):
    index = pd.date_range("2025-01-06", periods=next(iter(columns.values())).size, freq="h")
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def meters(days):
    """Two loads whose errors correlate at 0.8, the first with a bias of 4, and PV."""
    rng = np.random.default_rng(0)
    first, other = persistent(rng, days, 0.7), persistent(rng, days, 0.7)
    base = np.tile(60 + 20 * DAYLIGHT, (days, 1))
    return table(
        a=base + 4 + LOAD_STD * first,
        b=base + LOAD_STD * (0.8 * first + 0.6 * other),
        base=base,
        sun=DAYLIGHT * (50 + 8 * persistent(rng, days, 0.9)),
        clear_sky=np.tile(50 * DAYLIGHT, (days, 1)),
    )


def group(profile, forecast, **keys):
    return {"profile": profile, "forecast": forecast, "p_mw": 0.01, **keys}


def load(profiles, own=True, **overrides):
    base, sky = ("base", "clear_sky") if own else ("history", "history")
    keys = {
        "grid": small_net(),
        "profiles": profiles,
        "germ": None,
        "load": [group("a", base, buses=[20]), group("b", base, buses=[30])],
        "pv": [group("sun", sky)],
    }
    return load_case(DATA / "reference/plain", **keys | overrides)


@cache
def long_case():
    return load(meters(280))


def coefficients(case):
    """[day, step, group, k]"""
    return case.demand.weights.to_dense()


def replayed(case):
    """[day, step, group]"""
    return np.einsum("dsgk,dsk->dsg", coefficients(case), case.germ.basis(case.measurements.germ))


def test_bias_scale_correlation_and_persistence_are_those_that_made_the_data():
    case = long_case()
    z = coefficients(case)
    assert [each.name for each in case.germ.variables] == [
        *("load error 1", "load error 2", "pv error 1")
    ]
    assert_allclose(z[:, :, 0, 0].mean(axis=0), 64 + 20 * DAYLIGHT, atol=0.8)
    std = np.linalg.norm(z[..., 1:], axis=-1).mean(axis=0)
    assert_allclose(std[:, 0], LOAD_STD, rtol=0.2)
    assert_allclose(std[:, 2], 8 * DAYLIGHT, rtol=0.2)
    a, b = (each / np.linalg.norm(each) for each in z[100, 12, :2, 1:])
    assert a @ b == pytest.approx(0.8, abs=0.03)
    assert_allclose(case.measurements.persistence, [0.7, 0.7, 0.9], atol=0.04)
    assert not z[:, :, :2, 3].any() and not z[:, :, 2, 1:3].any()


def test_the_variables_are_the_uncorrelated_errors_of_training_days_in_daylight():
    case = long_case()
    germ = case.measurements.germ[case.split_days("train")]
    assert np.corrcoef(germ[..., :2].reshape(-1, 2).T)[0, 1] == pytest.approx(0, abs=1e-3)
    sun = case.germ.variables[2]
    assert_allclose(sun.parameters, np.sort(germ[:, DAYLIGHT > 0, 2], axis=None), atol=1e-3)
    assert_allclose(case.measurements.germ[:, DAYLIGHT == 0, 2], sun.mean, atol=1e-12)


def test_the_scale_follows_the_season():
    frame = meters(280)
    growth = np.repeat(np.linspace(0.5, 3, 280), 24)
    case = load(frame.assign(a=frame.base + growth * (frame.a - frame.base - 4)))
    std = np.linalg.norm(coefficients(case)[:, :, 0, 1:], axis=-1) / LOAD_STD
    assert_allclose(std[[50, 150, 270]].mean(axis=1), growth[::24][[50, 150, 270]], rtol=0.2)


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_measured_germ_reproduces_every_column(own, degree):
    frame = meters(50)
    germ = {"price": {"distribution": "beta", "alpha": 4, "beta": 2}}
    drawn = {"buses": [40], "profile": "base", "p_mw": 0.01, "germ": "price", "spread": 0.1}
    loads = [group("a", "base" if own else "history", buses=[20]), group("b", "base", buses=[30])]
    case = load(frame, own, degree=degree, germ=germ, load=[*loads, drawn])
    assert (case.days, case.start) == (
        (50, "2025-01-06T00:00:00") if own else (36, "2025-01-20T00:00:00")
    )
    expected = frame[["a", "b", "base", "sun"]].assign(one=1).to_numpy()[-case.days * 24 :]
    assert_allclose(replayed(case).reshape(-1, 5), expected, atol=1e-9)
    assert_allclose(case.measurements.weight.reshape(-1, 5), expected, atol=1e-9)
    assert_allclose(case.measurements.germ[..., 0], 2 / 3)
    assert case.measurements.fitted.tolist() == [False, True, True, True]
    assert case.measurements.persistence[0] == 0 and not case.demand.missed_variance.any()


def test_with_nothing_binding_the_replayed_price_follows_the_measured_import(tmp_path):
    frame = meters(40)
    clear(load(frame, flow_limit="paper"), cache=False).save(tmp_path / "market.npz")
    market = Market.load(tmp_path / "market.npz")
    case, day = market.case, 30
    measured_mw = 1.5 + 0.01 * (frame.a + frame.b - frame.sun).to_numpy().reshape(40, 24)[day]
    surprise_mw = measured_mw - market.coefficients("slack_import", day)[:, 0, 0]
    delta = market.real_time(case.measurements.germ[day], day) - market.day_ahead[day]
    assert_allclose(delta[:, 3], 2 * case.slack.variance * surprise_mw / case.base_mva, atol=1e-8)
    assert_allclose((case.measurements.weight @ case.demand.p_mw.sum(axis=1))[day], measured_mw)


@pytest.mark.parametrize("own", [True, False])
def test_a_test_day_reaches_only_the_test_days_from_two_days_later(own):
    frame, dropped = meters(90), 0 if own else 14
    changed = frame.copy()
    rows = slice((dropped + 30) * 24, (dropped + 31) * 24)
    changed.iloc[rows, [0, 1, 3]] *= 3
    loads = [group("a", "base" if own else "history", normalize=True)]
    before, after = (load(each, own, load=loads) for each in (frame, changed))
    differs = np.flatnonzero((coefficients(before) != coefficients(after)).any(axis=(1, 2, 3)))
    assert differs[:3].tolist() == [32, 33, 34] and set(differs) <= set(before.split_days("test"))
    for old, new in zip(before.germ.variables, after.germ.variables, strict=True):
        assert_array_equal(old.parameters, new.parameters)
    assert_array_equal(before.measurements.persistence, after.measurements.persistence)


def test_history_knows_weekends_and_stops_at_the_day_before_yesterday():
    level = np.tile([100, 100, 100, 100, 100, 70, 40], 7)[:, None]
    values = level + np.random.default_rng(0).standard_normal((49, 24))
    values[-3:] += 40  # From the last Friday on, which Sunday's forecast is the first to know.
    case = load(table(a=values), load=[group("a", "history")], pv=[])
    mean = coefficients(case)[:, :, 0, 0].mean(axis=1)
    assert_allclose(mean[:-1], level[14:-1, 0], atol=0.7)
    assert mean[-1] == pytest.approx(40 + 40 / 28, abs=0.5)


def test_selected_days_keep_their_split():
    case = long_case()
    part = case.select_days(20, 70)
    assert part.split_days("test").tolist() == [*range(8, 15), *range(43, 50)]
    assert_allclose(replayed(part), replayed(case)[20:70])
    assert not case.select_days(35, 63).has_test_days


def test_normalize_divides_both_columns_by_the_peak_of_training_days():
    frame = meters(35)
    frame.iloc[-1, 0] = 500
    plain, scaled = (load(frame, load=[group("a", "base", normalize=n)]) for n in (False, True))
    peak = frame.a.iloc[: 28 * 24].max()
    assert_allclose(coefficients(scaled)[:, :, 0] * peak, coefficients(plain)[:, :, 0])


def test_drivers_keep_the_most_power_and_the_rest_is_reported():
    rng = np.random.default_rng(1)
    columns = {name: 50 + rng.standard_normal((70, 24)) for name in "abc"}
    frame = table(**columns, base=np.full((70, 24), 50.0))
    sizes = {"a": 1e-4, "b": 1e-2, "c": 1e-6}
    loads = [
        group(name, "base", buses=[bus], p_mw=size)
        for (name, size), bus in zip(sizes.items(), (20, 30, 40), strict=True)
    ]
    with pytest.warns(PLMPWarning, match="`drivers = 2` leaves out .* of 'c'"):
        case = load(frame, load=loads, pv=[], drivers=2)
    assert_allclose(case.demand.missed_variance, [0, 0, 1, 0], atol=0.01)
    lost = (replayed(case) - case.measurements.weight).var(axis=(0, 1))
    assert_allclose(lost, case.demand.missed_variance, atol=0.06)
    exact = load(frame, load=loads, pv=[], drivers=3)
    assert_allclose(replayed(exact), exact.measurements.weight, atol=1e-9)


@pytest.mark.filterwarnings("ignore:`drivers")
def test_few_drivers_keep_the_variance_of_the_sum_of_many_independent_meters():
    net, rng = small_net(), np.random.default_rng(2)
    net.load = net.load.iloc[[0] * 30].reset_index(drop=True)
    frame = table(**{str(i): 9 + rng.standard_normal((70, 24)) for i in range(30)})
    loads = [{"profile_by": "index", "forecast": "history", "p_mw": 1}]
    case = load(frame, grid=net, load=loads, pv=[], drivers=2)
    total = case.demand.weights.combine(case.demand.p_mw.sum(axis=1), ALL)
    errors = (case.measurements.weight @ case.demand.p_mw.sum(axis=1)).ravel() - total[:, 0]
    assert np.sqrt((total[:, 1:] ** 2).sum(axis=1).mean()) == pytest.approx(errors.std(), rel=0.07)


def test_a_column_that_adds_nothing_makes_no_variable():
    frame = meters(35)
    frame = frame.assign(b=2 * frame.a, twice=2 * frame.base)
    loads = [group("a", "base", buses=[20]), group("b", "twice", buses=[30])]
    case = load(frame, load=loads, pv=[group("sun", "clear_sky", scale=0)])
    assert len(case.germ.variables) == 1 and case.notes == ()


def test_dawn_has_a_floor_and_a_test_days_night_is_not_foreseen():
    frame = meters(70)
    sun = frame.sun.to_numpy().reshape(70, 24).copy()
    sun[50:, 6], sun[30, 2] = 1, 5
    with pytest.warns(PLMPWarning, match="Replayed prices miss errors of 'sun'"):
        case = load(frame.assign(sun=sun.ravel()))
    assert np.abs(case.measurements.germ).max() < 6
    assert not coefficients(case)[:, 2, 2].any()
    sun[30, 2] = 0
    np.testing.assert_allclose(replayed(case)[..., 2], sun, atol=1e-9)
    assert coefficients(case)[:, :, 2, 0].min() == 0


@pytest.mark.filterwarnings("ignore:Drawn errors reach")
def test_an_idle_meter_among_many_is_noted_and_q_is_measured_too():
    frame = meters(30)
    frame = frame.assign(p0=frame.a, p1=frame.b, p2=0.0, q=frame.sun - 20)
    loads = [group("p{}", "history", profile_by="index", q_profile="q")]
    with pytest.warns(PLMPWarning, match="No errors to fit, so taken as certain: 'p2'"):
        case = load(frame, load=loads, pv=[])
    power = replayed(case) @ (case.demand.p_mw + 1j * case.demand.q_mvar)[:, case.feeder.node(30)]
    assert_allclose(power.ravel(), 0.01 * (frame.b + 1j * frame.q)[14 * 24 :], atol=1e-9)


@pytest.mark.parametrize(
    ("days", "keys", "message"),
    [
        (30, group("a", "a"), "load 1: .*no errors to fit"),
        (30, group("a", "shifted"), "load 1: .*no errors to fit"),
        (30, group("flat", "history"), "load 1: .*no errors to fit"),
        (30, group("flat", "base"), "load 1: .*no errors to fit"),
        (30, group("base", "history"), "load 1: .*no errors to fit"),
        (20, group("a", "history"), "too short, with 20 whole days.*Give 21 days"),
        (6, group("a", "base"), "too short, with 6 whole days.*Give 7 days"),
        (30, group("gappy", "history"), "'gappy'.*1 d of values are missing"),
        (30, group("a", "gappy"), "'gappy'.*1 d of values are missing"),
        (30, group("a", "bass"), "no column 'bass'. Did you mean 'base'"),
        (30, group("a", "base", spread=0.1), "load 1: with a `forecast`.*Remove `germ`"),
        (30, group("a", "base", response="clipped"), "load 1: with a `forecast`"),
    ],
)
def test_what_cannot_be_fitted_gets_a_message(days, keys, message):
    frame = meters(days)
    frame = frame.assign(flat=3.0, shifted=frame.a - 5, gappy=frame.a.mask(frame.index.day == 8))
    with pytest.raises(PLMPError, match=message):
        load(frame, load=[keys], pv=[])


def test_too_many_terms_name_drivers():
    germ = {name: {"distribution": "normal"} for name in "xyz"}
    with pytest.raises(PLMPError, match=r"6 germ variables makes 924 .* lower `drivers`"):
        load(meters(10), germ=germ, degree=6)


def test_the_built_in_case_clears_replays_and_holds_its_bands_on_test_days():
    with warnings.catch_warnings(action="error", category=PLMPWarning):
        case = load_case("measured")
        assert load_case("measured", risk=0.1).notes == case.notes
    assert case.notes[0].startswith("The first 14 days") and "Day 0 is 2016-01-15" in case.notes[0]
    assert (case.days, case.time(24 * case.example_day).day, len(case.notes)) == (352, 12, 1)
    columns = pd.read_csv(DATA_FOLDER / "profiles.csv")[["commercial", "urban", "solar"]]
    assert_allclose(replayed(case)[..., :3].reshape(-1, 3), columns[14 * 24 :], atol=1e-12)

    market, test = clear(case, cache=False), case.split_days("test")
    assert np.abs(market.day_ahead).max() < 110
    net_demand = np.einsum("dsgk,g->dsk", coefficients(case)[test], case.demand.p_mw.sum(axis=1))
    drawn = net_demand @ case.germ.basis(case.germ.quasi_random(1024)).T
    below = (
        drawn < (case.measurements.weight @ case.demand.p_mw.sum(axis=1))[test][..., None]
    ).mean(axis=-1)
    assert 0.85 < np.mean((below > 0.05) & (below < 0.95)) < 0.93


@pytest.mark.parametrize("own", [True, False])
def test_a_plant_that_starts_late_is_warned_of_with_a_cure_that_works(own):
    frame = meters(90)
    frame.loc[:"2025-02-09", "sun"] = 0
    with pytest.warns(PLMPWarning, match="from 2025-02-10: 'sun'.*`start = 2025-02-10`"):
        case = load(frame, own)
    cured = load(frame["2025-02-10":], own)
    assert len(cured.notes) == (0 if own else 1)
    assert np.abs(coefficients(case)[:, 12, 2, 3]).max() > 2 * 8
    assert np.abs(coefficients(cured)[:, 12, 2, 3]).max() < 1.5 * 8


def test_rare_jumps_that_are_drawn_far_too_large_are_warned_of():
    frame = meters(90)
    frame.iloc[[24 * 40 + 3, 24 * 50 + 19], 0] += [300, 300]
    with pytest.warns(PLMPWarning, match="over 10 times as far as the measured ones.* 'a'"):
        case = load(frame, load=[group("a", "base")], pv=[])
    z = coefficients(case)[:, :, 0]
    drawn = z[..., 1].max() * case.germ.basis(case.germ.variables[0].parameters[-1:])[1]
    assert drawn > 10 * 300


def test_a_test_day_that_no_germ_reaches_is_warned_of():
    frame = meters(40)
    frame["b"] = frame.a
    frame.iloc[30 * 24, 1] += 20
    with pytest.warns(PLMPWarning, match="Replayed prices miss errors of 'a', 'b'"):
        case = load(frame, pv=[])
    assert np.abs(replayed(case) - case.measurements.weight).max() > 5


def test_a_small_error_that_no_germ_reaches_is_warned_of_too():
    frame = meters(40)
    frame["b"] = frame.a
    frame.iloc[30 * 24, 1] += 0.01 * frame.a.max()
    with pytest.warns(PLMPWarning, match="Replayed prices miss errors of 'a', 'b'"):
        load(frame, pv=[])


def test_nights_that_are_not_quite_0_are_drawn_with_little_pv():
    frame = meters(40)
    case = load(frame.assign(sun=frame.sun + 0.001), load=[])
    assert case.notes == ()
    spread = np.abs(coefficients(case)[..., 1:]).max(axis=(0, 2, 3))
    assert 0 < spread[1] < 0.002 * frame.sun.max()


def test_one_erratic_home_is_forecast_by_the_mean_of_four_weeks():
    frame = meters(90)
    frame["a"] = np.random.default_rng(0).exponential(1, len(frame))
    case = load(frame, load=[group("a", "base")], pv=[], test_from="2025-03-01")
    by_day = frame.a.to_numpy().reshape(-1, 24)
    expected = by_day[-30:-2].mean(axis=0)
    assert np.abs(coefficients(case)[-1, :, 0, 0]) == pytest.approx(expected, abs=0.05)
