"""The kept market files. `tests/test_formats.py` opens that of format 1.

Each holds two days with what its format added. Format 2 has measurements, AC, curtailment, a
generator that follows columns, and relaxed limits. Format 3 has a measured upstream price, a
back-off, `test_from`, a SciPy variable, the errors' autoregression, and a note of clearing's.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import Market, PLMPWarning, clear
from tests import DATA

STORED = DATA / "formats" / "2"
NEWEST = DATA / "formats" / "3"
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


def test_a_market_of_format_3_opens_whole_and_its_case_clears_to_the_same():
    expected = json.loads((NEWEST / "market.json").read_text(encoding="utf-8"))
    stored = Market.load(NEWEST / "market.npz")
    case = stored.case
    cleared = clear(case, cache=False)
    for market, atol in (stored, 1e-6), (cleared, 2e-3):
        found = {
            "evening_price": market.active_price[0, 4, 4],
            "measured_price": market.real_time(market.measured_germ[1], day=1)[:, 0],
            "firm_envelope": market.envelope([4], 0.25)[0, :, 0, 1],
            "weather_quantiles": case.germ.variables[0].quantile(np.array([0.05, 0.5, 0.99])),
        }
        for name, values in found.items():
            assert_allclose(values, expected[name], atol=atol, err_msg=name)
    assert (case.back_off, case.split_days("test").tolist()) == (1e-6, [1])
    assert case.autoregression.coefficients[-1, 0] == pytest.approx(0.02609627)
    assert "back_off" in stored._solution.notes[0]
