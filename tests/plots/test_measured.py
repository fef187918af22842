import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from plmp_gym import PLMPError, plots
from plmp_gym.plots.measured import coverage
from tests.plots.labels import assert_readable
from tests.plots.markets import reference
from tests.readers.case_file.builders import prices, write_case

pytestmark = pytest.mark.filterwarnings("ignore:.*first 14 days")


@pytest.fixture(scope="module")
def market():
    return plmp_gym.clear("measured")


def net_demand_mw(market, day, germ):
    """[..., step] From the market's own quantities: what the slack and the generator supply."""
    supply = sum(
        market.coefficients(name, day)[:, 0] for name in ("slack_import", "active_dispatch")
    )
    return (market.case.germ.basis(germ) * supply).sum(axis=-1)


def test_the_dots_are_the_measurements(market):
    figure = plots.measured_fan(market, day=100, days=2)
    wanted = [net_demand_mw(market, day, market.measured_germ[day]) for day in (100, 101)]
    assert_allclose(figure.axes[0].lines[1].get_ydata(), np.ravel(wanted), atol=1e-3)
    assert_readable(figure)


def test_coverage_agrees_with_sampled_bands(market):
    germ, inside = market.case.germ.sample(np.random.default_rng(0), (1000, 24)), []
    for day in market.case.split_days("test").tolist():
        measured = net_demand_mw(market, day, market.measured_germ[day])
        inside.append(np.abs((net_demand_mw(market, day, germ) < measured).mean(axis=0) - 0.5))
    wanted = {band: np.mean(np.array(inside) <= band / 2) for band in (0.5, 0.9, 0.99)}
    assert coverage(market, "test") == pytest.approx(wanted, abs=0.015)


def test_both_models_fit_the_first_lag_and_only_one_the_next_day(market):
    figure = plots.persistence(market)
    assert len(figure.axes) == 3
    for axes in figure.axes:
        measured, markov, autoregressive = (line.get_ydata() for line in axes.lines)
        assert measured[:2] == pytest.approx(markov[:2], abs=0.05)
        assert measured[24] > markov[24] + 0.2
        assert measured[[1, 24]] == pytest.approx(autoregressive[[1, 24]], abs=0.1)
    assert_readable(figure)


@pytest.mark.parametrize("draw", [plots.measured_fan, plots.persistence])
def test_a_case_without_measurements_is_refused(draw):
    with pytest.raises(PLMPError, match=r"no measurements.*`forecast`"):
        draw(reference("plain"))


def test_without_a_grid_the_dots_are_the_measured_prices(tmp_path):
    table = prices(40)
    market = plmp_gym.clear(write_case(tmp_path, table))
    figure = plots.measured_fan(market, day=3, days=2)
    assert_allclose(figure.axes[0].lines[1].get_ydata(), table["real_time"][72:120], atol=1e-6)
    assert plots.persistence(market).axes[0].lines[0].get_ydata()[0] == pytest.approx(1)
    with pytest.raises(PLMPError, match="needs a grid"):
        plots.grid_map(market, "active_price", 0)
