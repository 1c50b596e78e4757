"""`ExactSolver`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.envs.unwrap import as_model
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy
from alp_gym.support import checks
from alp_gym.support.parallel import single_threaded_blas
from planners.exact.dual_program import optimal_occupancy
from planners.exact.methods import Methods
from planners.fitting import Clock
from planners.report import Report


@dataclass(frozen=True, kw_only=True)
class ExactSolver:
    """The optimal policy of a finite model, with bounds that hold whenever it stops.

    Attributes:
        discount: Minimise the discounted loss in place of the average loss.
        tolerance: Stop when the bounds are this close.
        max_iterations, time_budget: Stop earlier, with a warning and `report.converged` false.
        method: "auto", or "lp" to solve the dual linear program too, for `report.occupancy`.
    """

    discount: float | None = None
    tolerance: float = 1e-6
    max_iterations: int | None = None
    time_budget: float | None = None
    method: str = "auto"

    def __post_init__(self) -> None:
        checks.positive("tolerance", self.tolerance)
        checks.one_of("method", self.method, ("auto", "lp"))
        if self.discount is not None:
            checks.fraction("discount", self.discount)
        if self.max_iterations is not None:
            checks.whole("max_iterations", self.max_iterations, 1)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)

    def fit(self, env: Any) -> Policy:
        """Solve an environment, a network or a model."""
        clock, model = Clock(self.time_budget), as_model(env)
        methods = Methods(model, self.discount, self.tolerance, self.max_iterations, clock)
        with single_threaded_blas():
            solution = methods.solve()
        found = solution.summary(self.discount)
        if not solution.converged:
            gap = np.max(found["upper_bound"] - found["lower_bound"])
            warnings.warn(
                f"the exact solver did not converge in {solution.iterations:,} iterations; its "
                f"bounds hold, and are {gap:.3g} apart",
                stacklevel=2,
            )
        if self.method == "lp":
            multichain = np.ndim(found.get("average_loss")) > 0
            found["occupancy"] = optimal_occupancy(methods.table, self.discount, multichain)
        policy = TablePolicy(Domain.of(model), solution.actions.astype(np.int32))
        policy.report = Report(
            "ExactSolver",
            clock.seconds,
            converged=bool(solution.converged),
            details={"iterations": solution.iterations, "discount": self.discount},
            **found,
        )
        return policy
