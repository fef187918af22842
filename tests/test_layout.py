"""Imports point one way, and the public names stay as they were released."""

import ast
import importlib
from graphlib import TopologicalSorter

import pytest

from tests import ROOT

FORBIDDEN = {
    "plmp_gym/case": ("plmp_gym.readers", "plmp_gym.market", "plmp_gym.envs", "plmp_gym.plots"),
    "plmp_gym/readers": ("plmp_gym.market", "plmp_gym.envs", "plmp_gym.plots"),
    "plmp_gym/market": ("plmp_gym.envs", "plmp_gym.plots"),
    "plmp_gym/envs": ("clarabel", "cvxpy"),
    "plmp_gym": ("baselines", "training", "plmp_gym.cli"),
    "baselines": ("training", "plmp_gym.cli", "torch", "stable_baselines3"),
    "training": ("plmp_gym.cli",),
}
PUBLIC = {
    "plmp_gym": "Battery Case Device ElectricVehicle InfeasibleError Market PLMPError PLMPWarning "
    "Site Tariff WaterHeater clear load_case parallel_env",
    "plmp_gym.plots": "by_bus diagnosis episode fan grid_fans grid_map measured_fan persistence "
    "regret voltage_histogram",
    "baselines": "Benchmark Comparison DayAheadPlan Diagnosis DynamicProgramming "
    "FleetComparison FullDynamicProgramming LeastSquaresMonteCarlo MarkovDynamicProgramming "
    "ModelPredictive Pretrained RuleBased Validation Wrapped benchmark compare "
    "compare_fleet diagnose hindsight_plan validate",
    "training": "SB3VecEnv Sweep Trained export sweep train",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    files = [path for path in (ROOT / folder).rglob("*.py") if path.parent.name != "cli"]
    files = [path for path in files if path.name != "__main__.py"]  # It only starts the commands.
    assert files
    assert not [
        (path, name)
        for path in files
        for name in imports(path)
        if name.startswith(FORBIDDEN[folder])
    ]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_there_is_no_import_circle():
    """Imports inside functions count, and so do those for annotations alone."""
    paths = {
        module_name(path): path
        for package in ("plmp_gym", "baselines", "training")
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        for module, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("plmp_gym.market.clearing") < order.index("baselines")


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names(package):
    module = importlib.import_module(package)
    assert set(module.__all__) == set(PUBLIC[package].split())
    assert all(getattr(module, name).__doc__ for name in module.__all__)
