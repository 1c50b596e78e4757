"""`ExactSolver`: its settings, and the way from a model to a policy with its report."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alp_gym.evaluation.horizon import Horizon
from alp_gym.events.model import events_of
from alp_gym.models.base import BaseModel
from alp_gym.models.ending import until_the_end
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import start_by_number
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy
from alp_gym.resolve import as_model
from alp_gym.support import checks
from alp_gym.support.parallel import single_threaded_blas
from alp_gym.tabular import export
from planners.common.constraints import Constrained, Limits, UnmetBoundsError
from planners.common.fitting import Clock, Fit
from planners.common.units import typical
from planners.exact.dual_program import ColumnGeneration, optimal_occupancy, require_few_pairs
from planners.exact.finite_horizon import backward_induction
from planners.exact.in_time import solve_for_horizon, solve_with_schedules
from planners.exact.total_loss import least_total_loss
from planners.exact.truncation import GrowingBuffers, Solved
from planners.exact.unconstrained import UnconstrainedSolver

NEEDS = (Offer.RATES, Offer.BOUNDABLE, Offer.NUMBERED_ACTIONS)
"""Totals, constraints and the linear program also need the user's own buffers."""


@dataclass(frozen=True, kw_only=True)
class ExactSolver(Constrained):
    """The optimal policy of a finite model, with bounds that hold whenever it stops.

    It also takes `discount`, `max_drop`, `max_abandon` and `constraints`. With `discount=1` it
    minimises the expected total loss until a run is absorbed, and takes no constraints.

    A network's unbounded queues get buffers, which grow until the loss stops moving. There are then
    no bounds, and `report.details` has the last "buffers" and the "change" that they made.

    With schedules, or over a length of time, the report has the optimum of a policy that sees the
    exact time, to a share of 1e-4 at best. The returned policy sees only the slot of the schedules,
    and so may lose more.

    Attributes:
        tolerance: Stop when the bounds are this close. Where a typical cost is below 1, it is a
            share of that cost, so that a small unit does not end the search early.
        max_iterations, time_budget: Stop earlier, with a warning and `report.converged` false.
        method: "auto", or "lp" to solve the dual linear program too, for `report.occupancy`.
        horizon: Minimise the expected total loss of so many steps, with the discount if there is
            one. The policy then depends on the step: call it as `policy(observation, step)`.
            Text such as "8 h" or "8 from 9:00", and any horizon of a network with schedules, is a
            length of time instead. The average loss over it is then minimised, as `evaluate` has
            it.
    """

    tolerance: float = 1e-6
    max_iterations: int | None = None
    time_budget: float | None = None
    method: str = "auto"
    horizon: float | str | None = None
    _takes_totals = True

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
        if isinstance(self.horizon, int):
            checks.whole("horizon", self.horizon, 1)
        elif not (self.horizon is None or isinstance(self.horizon, str | Horizon)):
            checks.positive("horizon", self.horizon)
        if self._totals and (self.caps or self.constraints or self.method == "lp"):
            key = "discount=1" if self.horizon is None else "horizon"
            raise ValueError(f"{key}: it cannot go with constraints, caps or method='lp'")

    @property
    def _totals(self) -> bool:
        """Whether the aim is a total that ends, and not a rate that goes on."""
        return self.horizon is not None or self.discount == 1

    def fit(self, env: Any) -> Policy:
        """Find the optimal policy.

        Args:
            env: An environment, a network, or a model with finitely many states.
        """
        fit = Fit("ExactSolver", time_budget=self.time_budget)
        model = as_model(env)
        if Offer.ENDS in model.offers and self.horizon is None and self.discount is None:
            return replace(self, discount=1).fit(model)
        span = self._length_of_time(model)
        if span is None:
            model.require_stable()
        model.require("the exact solver", *NEEDS)
        if self._totals or self.caps or self.constraints or self.method == "lp":
            model.require("the exact solver", Offer.FINITE)
        if self.caps or self.constraints or self.method == "lp" or self.discount:
            model.require("the exact solver with these settings", Offer.SUCCESSORS)
        with single_threaded_blas():
            try:
                policy, iterations, found = self._solve(model, span, fit.clock)
            except UnmetBoundsError as error:
                error.closest = fit.finish(error.closest)
                raise
        if not found["converged"]:
            warnings.warn(_shortfall(found, iterations), stacklevel=2)
        details = {"iterations": iterations, "discount": self.discount, **found.pop("details", {})}
        return fit.finish(policy, details=details, **found)

    def _length_of_time(self, model: BaseModel) -> Horizon | None:
        """The horizon, unless it is a number of steps."""
        if not (isinstance(self.horizon, str | Horizon) or (self.horizon and model.not_markov)):
            return None
        if self.discount is not None:
            raise ValueError("horizon: a length of time cannot go with a discount")
        model.require("a horizon that is a length of time", Offer.NETWORK, Offer.JOBS)
        return Horizon.of(model, self.horizon)

    def _solve(self, model: BaseModel, span: Horizon | None, clock: Clock) -> Solved:
        network, limits = events_of(model), (self.tolerance, self.max_iterations, clock)
        if network and span:
            return solve_for_horizon(network, span, *limits)
        if self._totals:
            return self._least_total(model, clock)
        if network and Offer.SUCCESSORS not in model.offers:
            return solve_with_schedules(network, *limits)
        if Offer.FINITE in model.offers:
            return self._least_rate(model, clock)

        def solve(finite: BaseModel, tolerance: float) -> Solved:
            return replace(self, tolerance=tolerance)._least_rate(finite, clock)

        return GrowingBuffers(model, solve, self.discount, self.tolerance, clock).solve()

    def _least_rate(self, model: BaseModel, clock: Clock) -> Solved:
        """For the average or the discounted loss of a finite model."""
        if self.method == "lp":
            require_few_pairs(model)
        solver = UnconstrainedSolver(
            model, self.discount, self.tolerance, self.max_iterations, clock
        )
        if limits := Limits(model, self):
            policy, found = ColumnGeneration(solver).solve(limits)
        else:
            policy, found = self._unconstrained(solver)
        return policy, solver.iterations, found

    def _least_total(self, model: BaseModel, clock: Clock) -> Solved:
        """For the total over a horizon, or until absorption."""
        model.require("the exact solver", *export.NEEDS)
        if self.horizon is not None:
            steps = checks.whole("horizon", self.horizon, 1)
            staged, found = backward_induction(model, steps, self.discount or 1.0)
            return staged, steps, found | {"details": {"horizon": steps}}
        table = export.tabulate(until_the_end(model) if _pays_at_the_end(model) else model)
        gap = self.tolerance * min(typical(np.asarray(table.loss)), 1.0)
        most = self.max_iterations or math.inf
        actions, iterations, found = least_total_loss(table, gap, most, clock.allows)
        return TablePolicy.deterministic(Domain.of(model), actions), iterations, found

    def _unconstrained(self, solver: UnconstrainedSolver) -> tuple[TablePolicy, dict[str, Any]]:
        estimate = solver.solve()
        found = {"converged": bool(estimate.converged), **estimate.summary(self.discount)}
        multichain = np.ndim(found.get("average_loss", 0.0)) > 0
        if self.method == "lp":
            menu, rows = solver.every_action
            found["occupancy"] = np.zeros(len(solver.table.pair_state))
            found["occupancy"][rows] = optimal_occupancy(menu.table, self.discount, multichain)
        if multichain and solver.from_start:
            for name in ("average_loss", "lower_bound", "upper_bound"):
                found[name] = float(found[name] @ start_by_number(solver.model))
        return TablePolicy.deterministic(Domain.of(solver.model), estimate.actions), found


def _pays_at_the_end(model: BaseModel) -> bool:
    return callable(getattr(model.given, "final_loss", None)) and model.given is not model


def _shortfall(found: dict[str, Any], iterations: int) -> str:
    """What a result that has not converged is worth."""
    if "buffers" in found.get("details", ()):
        buffers, change, full = map(found["details"].get, ("buffers", "change", "full_share"))
        moved = "" if change is None else f", the last growth moved the loss by {change:.3g}"
        return (
            f"the exact solver did not converge as the buffers grew: they reached {buffers}"
            f"{moved}, and one is full for {full:.2%} of the time. Overflows are free, so the true "
            "optimum may be far higher; evaluate the policy, or use DualALP"
        )
    finite = np.isfinite(upper := np.atleast_1d(found["upper_bound"]))
    gap = np.max(upper[finite] - np.atleast_1d(found["lower_bound"])[finite], initial=0.0)
    return (
        f"the exact solver did not converge in {iterations:,} iterations; its bounds hold, and are "
        f"{gap:.3g} apart"
    )
