"""The report's plots, as matplotlib figures. `planners.reporting` draws them."""

from planners.reporting.charts import (
    comparison,
    frontier,
    learning_curve,
    time_in_system,
    utilisation,
)
from planners.reporting.diagram import network
from planners.reporting.hours import by_hour
from planners.reporting.maps import policy_maps, queue_lengths

__all__ = [
    "by_hour",
    "comparison",
    "frontier",
    "learning_curve",
    "network",
    "policy_maps",
    "queue_lengths",
    "time_in_system",
    "utilisation",
]
