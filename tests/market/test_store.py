"""The kept market file of format 2. `tests/test_formats.py` opens that of format 1.

It holds what format 2 added: two days of a case with measurements, AC, curtailment, a generator
that follows columns, and relaxed limits.
"""

import json

import pytest
from numpy.testing import assert_allclose

from plmp_gym import Market, PLMPWarning, clear
from tests import DATA

STORED = DATA / "formats" / "2"
EXPECTED = json.loads((STORED / "market.json").read_text(encoding="utf-8"))


def assert_as_stored(market, atol):
    found = {
        "price_at_noon": market.active_price[0, 3, 10],
        "squared_voltage_at_noon": market.squared_voltage[0, 3, 10],
        "curtailment": market.mean("curtailment").sum(axis=1),
        "dispatch": market.mean("active_dispatch").iloc[:, 0],
        "measured_germ_at_noon": market.measured_germ[1, 3],
        "upper_p_mw": market.case.generators[0].p_mw[1][0],
    }
    for name, values in found.items():
        assert_allclose(values, EXPECTED[name], atol=atol, err_msg=name)
    assert market.relaxed()[["step", "element", "limit"]].values.tolist() == EXPECTED["relaxed"]


def test_a_market_of_format_2_opens_whole():
    assert_as_stored(Market.load(STORED / "market.npz"), atol=1e-6)


@pytest.mark.parametrize("method", ["fast", pytest.param("reference", marks=pytest.mark.slow)])
def test_its_case_clears_to_the_same_market(method):
    case = Market.load(STORED / "market.npz").case
    with pytest.warns(PLMPWarning, match="market.relaxed"):
        assert_as_stored(clear(case, cache=False, method=method), atol=2e-3)
