"""The planners of alp-gym: each has `fit(env)`, which returns a policy.

Names are imported on first use, so that the command line starts at once. `alp_gym_launcher` tells
this package from others of its name by the first four words above.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from planners.common.constraints import Constraint
    from planners.common.fitting import sweep
    from planners.common.problem_rules import tuned_rules
    from planners.common.report import Report
    from planners.dual.planner import DualALP
    from planners.exact.planner import ExactSolver
    from planners.loading import load_policy
    from planners.paper.sampled import SampledALP
    from planners.paper.subgradient import SubgradientALP
    from planners.primal import PrimalALP
    from planners.reporting.handover import export_decisions
    from planners.reporting.portable import export_policy
    from planners.reporting.rules.search import short_rule
    from planners.sb3.planner import SB3Baseline

__all__ = [
    "Constraint",
    "DualALP",
    "ExactSolver",
    "PrimalALP",
    "Report",
    "SB3Baseline",
    "SampledALP",
    "SubgradientALP",
    "export_decisions",
    "export_policy",
    "load_policy",
    "short_rule",
    "sweep",
    "tuned_rules",
]

_MODULES = {
    "Constraint": "common.constraints",
    "DualALP": "dual.planner",
    "ExactSolver": "exact.planner",
    "PrimalALP": "primal",
    "Report": "common.report",
    "SB3Baseline": "sb3.planner",
    "SampledALP": "paper.sampled",
    "SubgradientALP": "paper.subgradient",
    "export_decisions": "reporting.handover",
    "export_policy": "reporting.portable",
    "load_policy": "loading",
    "short_rule": "reporting.rules.search",
    "sweep": "common.fitting",
    "tuned_rules": "common.problem_rules",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'planners' has no attribute {name!r}")
    return getattr(importlib.import_module(f"planners.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
