"""Studies: fits and evaluations put together to answer a question. The commands print them.

Each study takes a problem and the settings of a `plan.Plan`, logs its progress, and returns a
frozen value. A new one makes its plans, and builds on `comparing.carry_out` and `Plan.evaluate`.
"""

from planners.studies.comparing import compare
from planners.studies.logs import from_log
from planners.studies.staffing.study import staff
from planners.studies.tracing import frontier
from planners.studies.variants import what_if

__all__ = ["compare", "from_log", "frontier", "staff", "what_if"]
