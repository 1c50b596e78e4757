"""The optimum without constraints: which method suits a model, and what to do when it stalls.

- A table of events that has a stencil gets value iteration on the grid, with no matrix.
- Any other table gets a `menu`. If some decisions are assigned, each sweep solves their transport
  problems, and policy iteration comes first where an LU costs no more than on a plane grid.
  Otherwise the menu is an explicit model.
- An explicit model that is cheap to factor gets policy iteration.
- Any other model gets value iteration on its sparse matrix.

Value iteration stalls where parts of a model are separate, or nearly so. Policy iteration then
takes over, if its LU is affordable. If assigned decisions stall too, they are listed where they
fit, since only policy iteration on rows can compare policies that have several gains.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from alp_gym.events.model import EventModel
from alp_gym.exact.elimination import factoring_work
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states, require_finite
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.checks import TooLargeError, require_memory
from alp_gym.tabular.export import tabulate
from alp_gym.tabular.model import TabularModel
from planners.common.fitting import Clock
from planners.common.units import table_unit, typical
from planners.exact.assignment import AssignmentOperator
from planners.exact.bellman import TUNING, BellmanOperator, ValueEstimate
from planners.exact.deadlocks import restricted
from planners.exact.grid import GridOperator, has_stencil, padded_cells
from planners.exact.matrix import MatrixOperator
from planners.exact.menu import Menu, menu_of
from planners.exact.policy_iteration import assigned_policy_iteration, policy_iteration
from planners.exact.value_iteration import value_iteration

_WORKING_VECTORS = 14
"""The vectors that value iteration on a grid holds at its peak, beside Anderson's history."""


class UnconstrainedSolver:
    """Solves one model, for its own loss or for others.

    Args:
        model: A finite model.
        discount: The discount, or None for the average loss.
        tolerance: As for `ExactSolver`.
        max_iterations: The limit for each solution, or None.
        clock: The time that all solutions share.

    Attributes:
        iterations: The sweeps and the steps of policy iteration so far.
        on_grid: Whether the model has a stencil.
        from_start: Whether only the runs from the start count. That is so in a table of events
            without a stencil, whose other states may be deadlocked or out of reach.
    """

    def __init__(
        self,
        model: BaseModel,
        discount: float | None,
        tolerance: float,
        max_iterations: int | None,
        clock: Clock,
    ) -> None:
        n_states = require_finite(model, "the exact solver")
        if not model.actions.countable:
            model.actions.require_listable()
        self.on_grid = has_stencil(model)
        if isinstance(model, EventModel) and self.on_grid:
            model.actions.require_listable()
            require_memory(
                f"the exact solver on {n_states:,.0f} states",
                8 * (TUNING.depth + _WORKING_VECTORS) * padded_cells(model),
                "use DualALP, or smaller buffers",
            )
        source = model.underlying
        self.from_start = isinstance(source, EventModel) and not has_stencil(source)
        self.model = model
        self.discount = discount
        self.tolerance = tolerance
        self.clock = clock
        self.iterations = 0
        self._gamma = discount or 1.0
        self._limit = max_iterations or math.inf
        self._lu_work: dict[TabularModel, float] = {}

    @cached_property
    def table(self) -> TabularModel:
        """The explicit model."""
        return tabulate(self.model)

    @cached_property
    def every_action(self) -> tuple[Menu, Ints]:
        """The menu that lists every action, and the row of `table` for each of its own."""
        return self._restricted(Menu(self.table))

    @cached_property
    def menu(self) -> Menu:
        """The smallest menu that loses nothing, for a loss that is a sum of measures."""
        if not isinstance(self.model, EventModel):
            return self.every_action[0]
        return self._restricted(menu_of(self.model))[0]

    def _restricted(self, menu: Menu) -> tuple[Menu, Ints]:
        if self.from_start:
            return restricted(self.model, menu, average=self.discount is None)
        return menu, np.arange(len(menu.table.pair_state))

    @cached_property
    def unit(self) -> float:
        """A typical cost of the model."""
        if isinstance(self.model, EventModel):
            return table_unit(self.model)
        return typical(np.asarray(self.table.loss))

    def allowed_gap(self, unit: float) -> float:
        """How close the bounds must come, for a loss whose typical cost is `unit`."""
        return max(self.tolerance * min(unit, 1.0), TUNING.resolution * unit)

    def solve(self) -> ValueEstimate:
        """Minimise the model's own loss."""
        if not self.on_grid:
            return self.solve_measures(lambda menu: menu.loss(self.model))
        estimate = self.solve_grid()
        if self._stalled(estimate) and count_states(self.model) <= TUNING.exportable_states:
            return self._take_over(estimate, self.table, np.asarray(self.table.loss))
        return estimate

    def solve_grid(
        self, weights: Floats | None = None, start: Floats | float = 0.0
    ) -> ValueEstimate:
        """Minimise the loss, or the sum of the measures with `weights`, from the values `start`."""
        assert isinstance(self.model, EventModel)
        costs = self.model.table.costs if weights is None else self.model.costs_of(weights)
        unit = table_unit(self.model, costs)
        operator = GridOperator(self.model, self._gamma, costs / unit)
        return self._value_iteration(operator, start, unit, self._limit)

    def solve_measures(
        self, loss_on: Callable[[Menu], Floats], start: Floats | float = 0.0
    ) -> ValueEstimate:
        """Minimise a sum of measures, which `loss_on` gives as `Menu.costs` does."""
        estimate = self.solve_menu(self.menu, loss_on(self.menu), start)
        if isinstance(self.model, EventModel) and self.menu.units and self._stalled(estimate):
            with suppress(TooLargeError):
                self.menu = self._restricted(menu_of(self.model, assigns=False))[0]
                return self.solve_menu(self.menu, loss_on(self.menu), start)
        return estimate

    def solve_menu(self, menu: Menu, loss: Floats, start: Floats | float = 0.0) -> ValueEstimate:
        """Minimise a loss, as `Menu.costs` gives it, from the values `start`."""
        if menu.units is None:
            return self._solve_rows(menu.table, np.ascontiguousarray(loss[:, 0]), start)
        assert isinstance(self.model, EventModel)
        unit = min(typical(loss[:, 0]), self.unit)
        operator = AssignmentOperator(menu, self.model.actions, self._gamma, loss / unit)
        work = self._work(menu)
        if work <= min(menu.table.n_states**2 + TUNING.cheap_lu, TUNING.affordable_lu):
            return self._assigned_policies(operator, start, unit, self._limit)
        estimate = self._value_iteration(operator, start, unit, self._limit)
        if self._stalled(estimate) and work <= TUNING.affordable_lu:
            steps = self._limit - estimate.iterations
            return self._assigned_policies(operator, estimate.values, unit, steps)
        return estimate

    def _assigned_policies(
        self, operator: AssignmentOperator, start: Floats | float, unit: float, max_steps: float
    ) -> ValueEstimate:
        """Policy iteration, and then as many sweeps as the bounds still need."""
        h, steps = assigned_policy_iteration(
            operator,
            operator.lift(start / unit),
            self._residual_gap(unit),
            self.clock.allows,
            max_steps - 1,
        )
        self.iterations += steps
        return self._value_iteration(operator, unit * h, unit, max_steps - steps)

    def _solve_rows(
        self, table: TabularModel, loss: Floats, start: Floats | float
    ) -> ValueEstimate:
        if self._cheap_to_factor(table):
            return self._policy_iteration(table, loss, self._limit)
        unit = typical(loss)
        operator = MatrixOperator(table, self._gamma, loss / unit)
        estimate = self._value_iteration(operator, start, unit, self._limit)
        return self._take_over(estimate, table, loss) if self._stalled(estimate) else estimate

    def _residual_gap(self, unit: float) -> float:
        """How close the entries of Th − h must come, in units of the typical cost `unit`."""
        per_step = 1 if self.discount is None else 1 - self.discount
        return max(self.allowed_gap(unit) / unit * per_step, TUNING.resolution)

    def _value_iteration(
        self, operator: BellmanOperator, start: Floats | float, unit: float, max_sweeps: float
    ) -> ValueEstimate:
        """The operator's loss is in this unit, which keeps Anderson's single precision in range."""
        gap = self._residual_gap(unit)
        estimate = value_iteration(operator, start / unit, gap, self.clock.allows, max_sweeps)
        self.iterations += estimate.iterations
        return estimate.times(unit)

    def _policy_iteration(
        self, table: TabularModel, loss: Floats, max_steps: float
    ) -> ValueEstimate:
        unit = typical(loss)
        gap = unit * self._residual_gap(unit)
        estimate = policy_iteration(table, loss, self._gamma, gap, max_steps)
        self.iterations += estimate.iterations
        return estimate

    def _work(self, menu: Menu) -> float:
        """The operations of an LU for one of a menu's policies."""
        if menu.table not in self._lu_work:
            self._lu_work[menu.table] = factoring_work(menu.graph())
        return self._lu_work[menu.table]

    def _cheap_to_factor(self, table: TabularModel) -> bool:
        entries, (n_rows, n_states) = table.transitions.nnz, table.transitions.shape
        if entries > TUNING.dense_rows * n_rows and n_states > TUNING.small_model:
            return False
        return bool(self._work(Menu(table)) <= TUNING.cheap_lu + TUNING.cheap_lu_by_entry * entries)

    def _stalled(self, estimate: ValueEstimate) -> bool:
        """Whether value iteration gave up before any limit was reached."""
        return not estimate.converged and estimate.iterations < self._limit and self.clock.allows()

    def _take_over(
        self, stalled: ValueEstimate, table: TabularModel, loss: Floats
    ) -> ValueEstimate:
        """The result of policy iteration, or the stalled one if that would cost too much."""
        if self._work(Menu(table)) > TUNING.affordable_lu:
            return stalled
        return self._policy_iteration(table, loss, self._limit - stalled.iterations)
