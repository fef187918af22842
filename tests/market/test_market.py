"""What an operator reads from a Market."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from plmp_gym import Market, PLMPError, clear
from plmp_gym.archive import read_archive, write_archive
from plmp_gym.market.quantities import UNITS
from plmp_gym.market.store import FORMAT


@pytest.fixture
def market(reference_market):
    return reference_market("congested")


def test_real_time_evaluates_the_polynomial(market):
    germ = np.random.default_rng(0).random((2, 5, 24, 3))
    laws = stats.norm(), stats.beta(5, 2), stats.beta(4, 2)
    psi = (germ - [law.mean() for law in laws]) / [law.std() for law in laws]
    expected = market.day_ahead[0] + np.einsum(
        "...tk,tbk->...tb", psi, market.active_price[0, ..., 1:]
    )
    assert_allclose(market.real_time(germ, day=0), expected)


@pytest.mark.parametrize("quantity", [name for name in UNITS if name != "reactive_dispatch"])
def test_statistics_agree_with_samples(quantity, reference_market):
    market = reference_market("overvoltage")
    samples = market.sample(quantity, 40_000, seed=0)
    error = 0.03 * samples.std(axis=0) + 1e-9
    assert (abs(market.mean(quantity) - samples.mean(axis=0)) <= error).all(axis=None)
    assert (abs(market.std(quantity) - samples.std(axis=0)) <= error).all(axis=None)
    assert (
        abs(market.quantile(quantity, 0.9) - np.quantile(samples, 0.9, axis=0)) <= 2 * error
    ).all(axis=None)


def test_a_voltage_whose_spread_is_all_rounding_keeps_its_mean():
    market = clear("voltage")
    assert_allclose(market.mean("voltage"), np.sqrt(market.mean("squared_voltage")), atol=1e-4)
    assert_allclose(2 * market.std("voltage"), market.std("squared_voltage"), rtol=0.06, atol=1e-9)


def test_tables_carry_times_and_the_grids_own_names(market):
    table = market.mean("active_flow", day=0)
    assert table.index[19] == pd.Timestamp("2025-06-02 19:00")
    assert "line 2-3" in table.columns
    assert list(market.std().columns) == list(range(13))
    assert market.elements("active_dispatch") == ["generator 1 at bus 4"]


def test_a_binding_limit_is_at_its_bound_and_splits_the_price(market):
    binding = market.binding().query("kind == 'flow'")
    assert set(binding["element"]) == {"line 2-3"}
    needed = market.mean("active_flow") + 1.6448536 * market.std("active_flow")
    assert needed.loc[binding.index, "line 2-3"].to_numpy() == pytest.approx(
        needed["line 2-3"].max()
    )
    parts = market.price_parts(day=0)
    assert_allclose(parts["congestion"][binding["step"], 4, 0], binding["multiplier"])
    assert not parts["congestion"][:, :3].any()
    assert not parts["voltage"].any()


def test_power_balances_in_every_sample(market):
    def drawn(quantity):
        return market.sample(quantity, 10, seed=3)

    case, rng = market.case, np.random.default_rng(3)
    basis = case.germ.basis(case.germ.sample(rng, (10, 24)))
    demand = (basis * case.demand.weights.combine(case.demand.p_mw.sum(axis=1), slice(24))).sum(2)
    assert_allclose(drawn("slack_import")[..., 0] + drawn("active_dispatch")[..., 0], demand)


def test_csv_export_reads_back_and_keeps_formulas_as_text(market, tmp_path):
    feeder = market.case.feeder
    names = np.where(feeder.branch_name == "line 2-3", "=1+1", feeder.branch_name)
    clear(replace(market.case, feeder=replace(feeder, branch_name=names)), cache=False).to_csv(
        tmp_path
    )
    read = pd.read_csv(tmp_path / "active_price_mean.csv", index_col="time", parse_dates=True)
    assert_allclose(read, market.day_ahead[0], rtol=1e-8)
    assert "'=1+1" in pd.read_csv(tmp_path / "active_flow_std.csv").columns
    assert "'=1+1" in set(pd.read_csv(tmp_path / "binding.csv")["element"])


@pytest.mark.parametrize("method", ["fast", "reference"])
def test_saved_and_pickled_markets_are_whole(method, reference_market, tmp_path):
    market = clear(
        reference_market("overvoltage", step_minutes=240).case, cache=False, method=method
    )
    market.save(tmp_path / "market.npz")
    for copy in Market.load(tmp_path / "market.npz"), pickle.loads(pickle.dumps(market)):
        for name in "active_price", "reactive_price", "squared_voltage", "buses", "cost":
            assert_array_equal(getattr(copy, name), getattr(market, name))
        assert copy.binding().equals(market.binding())


def test_loading_runs_no_code_and_names_what_is_wrong(market, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.savez(tmp_path / "trap.npz", header=np.array([Trap()]))
    with pytest.raises(PLMPError, match=r"trap\.npz is damaged"):
        Market.load(tmp_path / "trap.npz")
    assert not (tmp_path / "ran").exists()

    market.save(tmp_path / "market.npz")
    header, arrays = read_archive(tmp_path / "market.npz", "market", FORMAT)
    write_archive(tmp_path / "newer.npz", "market", 99, header, arrays)
    with pytest.raises(PLMPError, match=r"format 99.*Upgrade"):
        Market.load(tmp_path / "newer.npz")
    with pytest.raises(PLMPError, match="no such file"):
        Market.load(tmp_path / "missing.npz")


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda market: market.mean("price"), "active_price"),
        (lambda market: market.mean(day=-1), "days 0 to 0"),
        (lambda market: market.coefficients("voltage"), "squared_voltage"),
        (lambda market: market.coefficients("active_price", at=[99]), "no element 99"),
        (lambda market: market.quantile("voltage", 95), "between 0 and 1"),
        (lambda market: market.quantile("voltage", "high"), "between 0 and 1"),
        (lambda market: market.price_response(2), "list of values"),
        (lambda market: market.coefficients("active_flow", at="line 2-3"), "list of values"),
        (lambda market: market.sample("voltage", 1, seed=-1), "seed"),
        (lambda market: market.sample("voltage", -1), "count"),
        (lambda market: market.sample("voltage", 10**8), "limit here is 1,096,491"),
        (lambda market: market.settlement(day=1), "days 0 to 0"),
        (lambda market: market.measured_germ, "`forecast`"),
        (lambda market: market.real_time(np.zeros((3, 24))), "24 steps, 3 variables"),
        (lambda market: market.price_response([99]), "no supplied bus 99"),
    ],
)
def test_mistakes_are_explained(read, message, market):
    with pytest.raises(PLMPError, match=message):
        read(market)
