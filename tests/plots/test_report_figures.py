import pytest

from plmp_gym.plots.report_figures import MarketFigures
from tests.plots.labels import assert_readable
from tests.plots.markets import example_day, reference, unlimited


def figures_of(market):
    return MarketFigures(market, 0, market.case.default_bus)


def test_without_limits_the_step_is_the_most_volatile_hour():
    figures = figures_of(example_day("balancing"))
    assert figures.step() == 16
    assert (figures.generator(), figures.voltage_bus()) == (None, None)


def test_congestion_picks_the_line_and_its_generator():
    figures = figures_of(example_day("oberrhein"))
    assert figures.branch() == ("active_flow", "line 54-169")
    assert figures.generator() == "generator 1 at bus 169"
    assert figures.step() in (18, 19)


def test_a_voltage_limit_picks_its_bus_at_midday():
    figures = figures_of(example_day("voltage"))
    assert (figures.voltage_bus(), figures.step()) == (9, 11)
    assert figures.branch() == ("active_flow", "line 8-9")


def test_a_grid_without_ratings_or_generators_has_no_figures_of_them():
    assert [name for name, *_ in figures_of(unlimited(2)).over_the_day()] == ["price", "import"]


@pytest.mark.parametrize(
    ("market", "name"),
    [
        (example_day, "voltage"),
        *(
            pytest.param(example_day, name, marks=pytest.mark.slow)
            for name in ("balancing", "congestion", "oberrhein")
        ),
        *(
            pytest.param(reference, name, marks=pytest.mark.slow)
            for name in ("plain", "congested", "overvoltage")
        ),
    ],
)
def test_no_label_overlaps_or_is_clipped(market, name):
    figures = figures_of(market(name))
    for _, figure, _ in *figures.over_the_day(), *figures.over_the_grid():
        assert_readable(figure)
