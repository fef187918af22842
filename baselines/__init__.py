"""Reference policies, and regret against hindsight. The names in `__all__` are public."""

from baselines.day_ahead import DayAheadPlan
from baselines.dp import DynamicProgramming, FullDynamicProgramming, MarkovDynamicProgramming
from baselines.evaluation.benchmark import benchmark
from baselines.evaluation.compare import compare
from baselines.evaluation.comparison import Comparison
from baselines.evaluation.diagnose import diagnose
from baselines.evaluation.diagnosis import Diagnosis
from baselines.evaluation.fleets import FleetComparison, compare_fleet
from baselines.evaluation.scores import Benchmark
from baselines.evaluation.validate import validate
from baselines.evaluation.validation import Validation
from baselines.evaluation.wrapped import Wrapped
from baselines.hindsight import hindsight_plan
from baselines.lsmc import LeastSquaresMonteCarlo
from baselines.mpc import ModelPredictive
from baselines.pretrained import Pretrained
from baselines.rule import RuleBased
from plmp_gym.name_clash import admit as _admit

__all__ = [
    "Benchmark",
    "Comparison",
    "DayAheadPlan",
    "Diagnosis",
    "DynamicProgramming",
    "FleetComparison",
    "FullDynamicProgramming",
    "LeastSquaresMonteCarlo",
    "MarkovDynamicProgramming",
    "ModelPredictive",
    "Pretrained",
    "RuleBased",
    "Validation",
    "Wrapped",
    "benchmark",
    "compare",
    "compare_fleet",
    "diagnose",
    "hindsight_plan",
    "validate",
]

_admit(__name__, __path__)
