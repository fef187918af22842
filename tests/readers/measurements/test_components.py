"""The components of many columns, against the exact decomposition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym.readers.measurements import components


@pytest.mark.parametrize(("days", "rank"), [(40, None), (3, None), (40, 2)])
def test_many_columns_get_uncorrelated_components_with_the_most_power(days, rank, monkeypatch):
    rng = np.random.default_rng(0)
    errors = np.tensordot(rng.normal(size=(120, 2)) * [2, 1], rng.normal(size=(2, days, 24)), 1)
    if rank is None:
        errors += rng.normal(size=errors.shape)
    size_mw = rng.uniform(0.5, 2, 120)
    arguments = errors, np.ones(errors.shape, bool), size_mw, size_mw, 5
    exact = components.principal_components(*arguments)
    monkeypatch.setattr(components, "_MOST_EXACT_COLUMNS", 0)
    monkeypatch.setattr(components, "_exact", None)
    found = components.principal_components(*arguments)

    assert len(found) == len(exact) == (rank or 5)
    values = np.array([each.values.ravel() for each in found])
    assert_allclose(values @ values.T / values.shape[1], np.eye(len(found)), atol=1e-9)
    for ours, theirs in zip(found, exact, strict=True):
        assert ours.power_variance == pytest.approx(theirs.power_variance, rel=0.02)
    for ours, theirs in zip(found[:2], exact[:2], strict=True):
        assert_allclose(ours.values, theirs.values, atol=1e-6)
        assert_allclose(ours.loadings, theirs.loadings, atol=1e-6)
