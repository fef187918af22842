"""Compiled code against the plain Python that it was made from, and how it is cached."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import compare, diagnose
from baselines.solvers import compiled, markov, regression
from plmp_gym import Site, Tariff
from tests.devices.builders import random_options, small_market

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


def as_plain(argument):
    """A record's fields are attributes in compiled code."""
    has_fields = isinstance(argument, np.ndarray) and argument.dtype.names
    return argument.copy().view(np.recarray) if has_fields else argument


@pytest.mark.slow
def test_every_kernel_gives_what_its_python_does(monkeypatch):
    rng = np.random.default_rng(0)
    calls = {}

    def checking(function, compile=compiled._compile):
        def run(*arguments):
            found = compile(function)(*arguments)
            count = calls[function] = calls.get(function, 0) + 1
            if rng.random() < 2 / count:
                with np.errstate(all="ignore"):
                    plain = function(*map(as_plain, arguments))
                pairs = zip(found, plain, strict=True) if type(found) is tuple else [(found, plain)]
                for pair in pairs:
                    assert_allclose(*pair, rtol=1e-5, atol=1e-6, err_msg=function.__name__)
            return found

        return run

    monkeypatch.setattr(compiled, "_compile", checking)
    for name in "_FEWEST_PATHS", "_MOST_PATHS":
        monkeypatch.setattr(regression, name, 12)
    monkeypatch.setattr(markov, "_points", lambda *_: 12)
    market = small_market("measured", days=(150, 153))
    site = Site({"battery": "battery", "car": "ev"}, pv_share=0.04, import_limit_kw=6)
    settings = [random_options(seed, market.case) for seed in range(3)]
    settings += [{"site": site, "tariff": Tariff(import_fee=50)}, {"price_impact": True}]
    for options in settings:
        compare(case=market, episodes=3, days=1, **options)
    diagnose("rule", episodes=3, case=market)
    assert len(calls) == 13


@pytest.mark.slow
def test_only_the_first_run_compiles_and_says_so(tmp_path):
    script = "import baselines; baselines.compare(episodes=2, baselines=[])"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script],
            env=variables,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1
    assert "compiling" not in second.stderr
    assert first.stdout == ""
