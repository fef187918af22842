"""`validate`: how often the limits are really broken, and what real time really costs."""

from baselines.evaluation.violations.monte_carlo import validate
from baselines.evaluation.violations.result import Validation

__all__ = ["Validation", "validate"]
