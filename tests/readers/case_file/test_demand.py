import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import eval_hermitenorm, factorial

from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.readers.case_file.load import load_case
from tests import DATA

PLAIN = DATA / "reference/plain"
RAMP = np.linspace(0, 0.92, 24)
PROFILES = pd.DataFrame(
    {"ramp": RAMP, "flat": 1.0, "kw": 500 * RAMP, "zero": 0.0},
    index=pd.date_range("2025-06-02", periods=24, freq="h"),
)
GERM = {
    "normal": {"distribution": "normal"},
    "beta": {"distribution": "beta", "alpha": 4, "beta": 2},
    "gamma": {"distribution": "gamma", "shape": 4, "scale": 3},
}


@pytest.fixture(scope="module")
def load():
    """Loads cases on a chain 10-20-30-40, with two loads at bus 20 and nothing at bus 40."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, index=[10, 20, 30, 40])
    pp.create_ext_grid(net, 10)
    pp.create_lines_from_parameters(net, [10, 20, 30], [20, 30, 40], 1, 0.2, 0.1, 0, 0.4)
    pp.create_loads(net, [20, 20, 30], [1, 2, 4], [0.5, 0.1, 1], scaling=[1, 0.5, 0.25])
    pp.create_sgens(net, [20, 30], [0.3, 0.8], [0.03, 0], scaling=[1, 0])
    defaults = {"grid": net, "profiles": PROFILES, "germ": GERM, "load": [], "pv": []}
    return lambda **overrides: load_case(PLAIN, **defaults | overrides)


def net_demand(case, step=23):
    """[bus, k] P + jQ at one step."""
    demand = case.demand
    power = (demand.p_mw + 1j * demand.q_mvar)[:, case.feeder.bus_node]
    return power.T @ demand.weights.to_dense()[0, step]


def test_elements_in_no_group_stay_constant(load):
    demand = net_demand(load())
    np.testing.assert_allclose(demand[:, 0], [0, 1.7 + 0.52j, 1 + 0.25j, 0])
    assert not demand[:, 1:].any()


def test_a_group_is_nameplate_times_scaling_times_profile_times_its_germ(load):
    group = {"buses": [30], "profile": "ramp", "germ": "beta", "spread": 0.1, "scale": 3}
    case = load(load=[group], degree=2)
    mean = (1 + 0.25j) * 3 * 0.92
    np.testing.assert_allclose(net_demand(case)[2], [mean, 0, 0.1 * mean] + [0] * 7)
    assert case.demand.names == ("load 1", "constant")


def test_a_group_without_buses_takes_those_that_no_other_names(load):
    case = load(load=[{"profile": "ramp"}, {"buses": [30], "profile": "flat"}])
    expected = [0, (2 + 0.55j) * 0.92 - (0.3 + 0.03j), 1 + 0.25j, 0]
    np.testing.assert_allclose(net_demand(case)[:, 0], expected)


def test_p_mw_is_per_bus_keeps_the_power_factor_and_adds_missing_elements(load):
    case = load(load=[{"buses": [20, 40], "profile": "flat", "p_mw": 6}])
    expected = [0, 6 + 1.2j - (0.3 + 0.03j), 1 + 0.25j, 6]
    np.testing.assert_allclose(net_demand(case)[:, 0], expected)


def test_scaling_replaces_the_grids(load):
    case = load(pv=[{"profile": "flat", "scaling": 0.5}])
    np.testing.assert_allclose(net_demand(case)[:, 0].real, [0, 2 - 0.15, 1 - 0.4, 0])


def test_normalize_divides_by_the_peak(load):
    case = load(load=[{"profile": "kw", "normalize": True}])
    np.testing.assert_allclose(case.demand.weights.to_dense()[0, :, 0, 0], np.linspace(0, 1, 24))
    with pytest.raises(PLMPError, match=r"load 1: `normalize`.*'zero' is never above 0"):
        load(load=[{"profile": "zero", "normalize": True}])


@pytest.mark.parametrize(
    ("group", "note"),
    [
        ({"buses": [30]}, "pv 1 has no power, as the grid's nameplates or `scaling` are 0"),
        ({"buses": [40]}, "pv 1: the grid has no such element at bus 40"),
        ({"buses": [20, 40]}, "pv 1: the grid has no such element at bus 40"),
        ({"profile": "zero"}, "pv 1 has no power: 'zero' is 0 throughout"),
        ({"profile": "kw", "response": "clipped"}, "reaches 460, but is clipped at 1"),
    ],
)
def test_a_doubtful_group_is_warned_of_once_and_noted(load, group, note):
    with pytest.warns(PLMPWarning, match=note) as warned:
        case = load(pv=[{"profile": "flat"} | group])
    assert [str(each.message) for each in warned if each.category is PLMPWarning] == [*case.notes]
    assert len(case.notes) == 1


def own_terms(case, variable):
    return [0, *(case.germ.term(variable, n) for n in range(1, case.germ.degree + 1))]


def test_a_lognormal_response_to_a_normal_germ_has_the_known_hermite_series(load):
    group = {"profile": "ramp", "germ": "normal", "spread": 0.5, "response": "lognormal"}
    case = load(load=[group], degree=3)
    series = 0.5 ** np.arange(4) / np.sqrt(factorial(np.arange(4)))
    shape = case.demand.weights.to_dense()[0, :, 0]
    np.testing.assert_allclose(shape[:, own_terms(case, 0)], np.outer(RAMP, series), atol=1e-12)
    assert not np.delete(shape, own_terms(case, 0), axis=1).any()
    missed = 1 - np.sum(series[1:] ** 2) / np.expm1(0.25)
    assert case.demand.missed_variance[0] == pytest.approx(missed)


def test_missed_variance_above_one_percent_is_noted(load):
    group = {"profile": "flat", "germ": "normal", "spread": 0.5, "response": "lognormal"}
    with pytest.warns(PLMPWarning, match=f"degree 1 misses {1 - 0.25 / np.expm1(0.25):.1%}"):
        load(load=[group])


def test_a_lognormal_response_to_a_gamma_germ_is_right_or_refused(load):
    group = {"profile": "flat", "germ": "gamma", "response": "lognormal"}
    case = load(load=[group | {"spread": 0.3}], degree=4)
    t = 0.3 / 2  # From the gamma distribution's moment generating function, (1 − t)^−shape.
    variance = ((1 - t) ** 2 / (1 - 2 * t)) ** 4 - 1
    captured = np.sum(case.demand.weights.to_dense()[0, 0, 0, 1:] ** 2)
    assert captured / (1 - case.demand.missed_variance[0]) == pytest.approx(variance)
    with pytest.raises(PLMPError, match=r"load 1: .*infinite variance"):
        load(load=[group | {"spread": 1}])


@pytest.mark.filterwarnings("ignore:.*misses")
@pytest.mark.parametrize("step", [0, 10, 18, 23])
def test_a_clipped_response_agrees_with_adaptive_integration(load, step):
    group = {"profile": "ramp", "germ": "normal", "spread": 0.3, "response": "clipped"}
    case = load(pv=[group], degree=3)

    def integrand(x):
        psi = eval_hermitenorm(np.arange(4), x) / np.sqrt(factorial(np.arange(4)))
        return min(RAMP[step] * (1 + 0.3 * x), 1) * psi * stats.norm.pdf(x)

    expected = integrate.quad_vec(integrand, -10, 10, epsabs=1e-8)[0]
    np.testing.assert_allclose(
        case.demand.weights.to_dense()[0, step, 0, own_terms(case, 0)], expected, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*misses")
def test_a_clipped_response_to_samples_is_their_least_squares_fit(load, tmp_path):
    errors = np.random.default_rng(0).laplace(size=500)
    pd.DataFrame({"error": errors}).to_csv(tmp_path / "errors.csv", index=False)
    germ = {"own": {"distribution": "samples", "file": tmp_path / "errors.csv", "column": "error"}}
    group = {"profile": "ramp", "germ": "own", "spread": 0.4, "response": "clipped"}
    case = load(germ=germ, pv=[group], degree=2)

    exact = np.minimum(np.outer(1 + 0.4 * stats.zscore(errors), RAMP), 1)
    fitted = np.vander(errors, 3) @ np.polyfit(errors, exact, 2)
    ours = case.germ.basis(errors[:, None]) @ case.demand.weights.to_dense()[0, :, 0].T
    np.testing.assert_allclose(ours, fitted, atol=1e-10)
    missed = (exact - fitted).var(axis=0).sum() / exact.var(axis=0).sum()
    assert case.demand.missed_variance[0] == pytest.approx(missed)


def test_too_many_coefficients_are_refused(load, monkeypatch):
    monkeypatch.setattr("plmp_gym.readers.case_file.demand.MAX_COEFFICIENTS", 24 * 2 - 1)
    with pytest.raises(PLMPError, match="48 numbers, above the limit of 47"):
        load(load=[{"profile": "flat"}])
