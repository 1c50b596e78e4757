"""The rules that people use, as policies."""

from alp_gym.heuristics.standard import (
    LBFS,
    CMu,
    Longer,
    MaxPressure,
    MaxWeight,
    Priority,
    standard_rules,
)
from alp_gym.heuristics.thresholds import MinimumBatch, Threshold

__all__ = [
    "LBFS",
    "CMu",
    "Longer",
    "MaxPressure",
    "MaxWeight",
    "MinimumBatch",
    "Priority",
    "Threshold",
    "standard_rules",
]
