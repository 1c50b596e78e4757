"""`ExactSolver`: its settings, and the way from a model to a policy with its report."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.models.protocol import numbers_of, start_distribution
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy
from alp_gym.resolve import as_model
from alp_gym.support import checks
from alp_gym.support.parallel import single_threaded_blas
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Fit
from planners.exact.dual_program import ColumnGeneration, optimal_occupancy, require_few_pairs
from planners.exact.unconstrained import UnconstrainedSolver


@dataclass(frozen=True, kw_only=True)
class ExactSolver(Constrained):
    """The optimal policy of a finite model, with bounds that hold whenever it stops.

    It also takes `discount`, `max_drop`, `max_abandon` and `constraints`.

    Attributes:
        tolerance: Stop when the bounds are this close. Where a typical cost is below 1, it is a
            share of that cost, so that a small unit does not end the search early.
        max_iterations, time_budget: Stop earlier, with a warning and `report.converged` false.
        method: "auto", or "lp" to solve the dual linear program too, for `report.occupancy`.
    """

    tolerance: float = 1e-6
    max_iterations: int | None = None
    time_budget: float | None = None
    method: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("tolerance", self.tolerance)
        checks.one_of("method", self.method, ("auto", "lp"))
        if self.method == "lp" and (self.caps or self.constraints):
            raise checks.wrong("method", self.method, "'auto' when there are constraints")
        if self.max_iterations is not None:
            checks.whole("max_iterations", self.max_iterations, 1)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)

    def fit(self, env: Any) -> Policy:
        """Find the optimal policy.

        Args:
            env: An environment, a network or a model, with finitely many states.
        """
        fit = Fit("ExactSolver", time_budget=self.time_budget)
        model = as_model(env)
        if self.method == "lp":
            require_few_pairs(model)
        solver = UnconstrainedSolver(
            model, self.discount, self.tolerance, self.max_iterations, fit.clock
        )
        with single_threaded_blas():
            if limits := Limits(model, self):
                policy, found = ColumnGeneration(solver).solve(limits)
            else:
                policy, found = self._unconstrained(solver)
        if not found["converged"]:
            gap = np.max(found["upper_bound"] - found["lower_bound"])
            warnings.warn(
                f"the exact solver did not converge in {solver.iterations:,} iterations; its "
                f"bounds hold, and are {gap:.3g} apart",
                stacklevel=2,
            )
        details = {"iterations": solver.iterations, "discount": self.discount}
        return fit.finish(policy, details=details, **found)

    def _unconstrained(self, solver: UnconstrainedSolver) -> tuple[TablePolicy, dict[str, Any]]:
        estimate = solver.solve()
        found = {"converged": bool(estimate.converged), **estimate.summary(self.discount)}
        multichain = np.ndim(found.get("average_loss", 0.0)) > 0
        if self.method == "lp":
            menu, rows = solver.every_action
            found["occupancy"] = np.zeros(len(solver.table.pair_state))
            found["occupancy"][rows] = optimal_occupancy(menu.table, self.discount, multichain)
        if multichain and solver.from_start:
            starts, chances = start_distribution(solver.model)
            for name in ("average_loss", "lower_bound", "upper_bound"):
                found[name] = float(found[name][numbers_of(solver.model, starts)] @ chances)
        return TablePolicy.deterministic(Domain.of(solver.model), estimate.actions), found
