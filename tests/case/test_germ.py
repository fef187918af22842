from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from plmp_gym import clear, load_case
from plmp_gym.case.distributions import Variable
from plmp_gym.case.germ import Germ
from plmp_gym.errors import PLMPError

SAMPLES = np.random.default_rng(0).gumbel(3, 2, 200)


def gauss(roots, shift, stretch):
    nodes, weights = roots
    return shift + stretch * nodes, weights / weights.sum()


# Parameters, and scipy's Gauss rule for them, which is exact for the products tested here.
LAWS = {
    "normal": ([3, 2], gauss(special.roots_hermitenorm(12), 3, 2)),
    "beta": ([5, 2], gauss(special.roots_jacobi(12, 2 - 1, 5 - 1), 0.5, 0.5)),
    "uniform": ([-1, 4], gauss(special.roots_legendre(12), 1.5, 2.5)),
    "gamma": ([2.5, 3], gauss(special.roots_genlaguerre(12, 2.5 - 1), 0, 3)),
    "samples": (SAMPLES, (SAMPLES, np.full(200, 1 / 200))),
}


def variable(distribution, degree):
    return Variable.create(distribution, distribution, LAWS[distribution][0], degree)


def gram(germ, points, weights):
    basis = germ.basis(points)
    return basis.T @ (weights[:, None] * basis)


@pytest.mark.parametrize("distribution", LAWS)
def test_polynomials_are_orthonormal_under_a_gauss_rule_and_under_their_own(distribution):
    germ = Germ((variable(distribution, 8),), 8)
    for nodes, weights in (LAWS[distribution][1], germ.variables[0].quadrature()):
        np.testing.assert_allclose(gram(germ, nodes[:, None], weights), np.eye(9), atol=1e-7)


@pytest.mark.parametrize(
    ("alpha", "beta"),
    [(1, 1), (0.5, 0.5), (1.5, 0.5), (0.7, 1.3), (0.2, 3), (300, 200)],
)
def test_beta_polynomials_are_orthonormal_at_awkward_parameters(alpha, beta):
    germ = Germ((Variable.create("x", "beta", [alpha, beta], 4),), 4)
    nodes, weights = gauss(special.roots_jacobi(12, beta - 1, alpha - 1), 0.5, 0.5)
    np.testing.assert_allclose(gram(germ, nodes[:, None], weights), np.eye(5), atol=1e-7)


@pytest.mark.parametrize("place", [(0, 0), (0, 2), (1, 1), (1, 3)])
def test_a_slightly_wrong_recurrence_is_caught(place):
    sound = Variable.create("x", "samples", np.random.default_rng(0).gamma(2, size=99), 3)
    recurrence = sound.recurrence.copy()
    recurrence[place] *= 1.001
    with pytest.raises(PLMPError, match="do not come out orthonormal"):
        replace(sound, recurrence=recurrence).verify()


def test_the_real_time_price_has_the_day_ahead_mean_when_alpha_and_beta_add_to_2():
    normal = {"distribution": "normal"}
    demand = {"distribution": "beta", "alpha": 1.5, "beta": 0.5}
    case = load_case("congestion", germ={"weather": normal, "demand": demand, "sun": normal})
    market = clear(case.select_days(71, 72), cache=False)
    at_mean = market.real_time(np.tile([0, 0.75, 0], (24, 1)))
    np.testing.assert_allclose(at_mean, market.day_ahead[0], atol=1e-9)


def test_a_basis_of_three_variables_is_orthonormal():
    names = ["normal", "beta", "gamma"]
    germ = Germ(tuple(variable(name, 3) for name in names), 3)
    nodes, weights = zip(*(LAWS[name][1] for name in names), strict=True)
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, 3)
    product = np.einsum("i,j,k->ijk", *weights).ravel()
    np.testing.assert_allclose(gram(germ, points, product), np.eye(20), atol=1e-9)


def test_terms_come_by_degree_and_then_in_file_order():
    germ = Germ((variable("normal", 2), variable("uniform", 2)), 2)
    a, b = (7 - 3) / 2, (0.5 - 1.5) / (5 / 12**0.5)
    expected = [1, a, b, (a**2 - 1) / 2**0.5, a * b, (b**2 - 1) * 5**0.5 / 2]
    np.testing.assert_allclose(germ.basis(np.array([7, 0.5])), expected)
    assert [germ.term(0, 1), germ.term(1, 1), germ.term(0, 2), germ.term(1, 2)] == [1, 2, 3, 5]


def test_random_and_quasi_random_germs_follow_the_distributions():
    germ = Germ(tuple(variable(name, 1) for name in LAWS), 1)
    for points in (germ.sample(np.random.default_rng(1), (100_000,)), germ.quasi_random(4096)):
        equal = np.full(len(points), 1 / len(points))
        np.testing.assert_allclose(gram(germ, points, equal), np.eye(6), atol=0.03)


@pytest.mark.parametrize("count", [5, 50, 200])
def test_fixed_points_give_the_quantiles_of_a_sum_of_many_variables(count):
    germ = Germ((Variable.create("x", "normal", [0, 1], 1),) * count, 1)
    points, levels = germ.quasi_random(4096), np.array([0.05, 0.25, 0.5, 0.95])
    uneven = np.random.default_rng(0).random((count, 50))
    for weights, tolerance in (
        (np.eye(count), 0.003),
        (np.ones((count, 1)), 0.015),
        (uneven, 0.06),
    ):
        sums = points @ (weights / np.linalg.norm(weights, axis=0))
        errors = np.quantile(sums, levels, axis=0) - special.ndtri(levels)[:, None]
        assert np.abs(errors).max() < tolerance
        assert np.abs(errors.mean(axis=1)).max() < 0.015


def test_up_to_four_variables_keep_sobols_own_points():
    points = Germ((variable("normal", 1),) * 4, 1).quasi_uniform(4) - 0.125
    assert points.tolist() == [[0] * 4, [0.5] * 4, [0.75, *[0.25] * 3], [0.25, *[0.75] * 3]]


def test_too_few_distinct_samples_are_refused():
    with pytest.raises(PLMPError, match="at least 3 different samples"):
        Variable.create("errors", "samples", [1, 2, 1, 2], 2)
