"""The optimum of a network with unbounded queues, as the limit of those with growing buffers.

An overflow is free, so small buffers flatter the optimum, and its policy may seek them out. Two
things therefore end the growth: the loss has stopped moving, and the policy seldom fills a buffer.
Neither proves anything of the unbounded network, so the result has no bounds.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.evaluation.exact import exact_occupancy
from alp_gym.events.model import EventModel
from alp_gym.heuristics import CMu
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import (
    as_ints,
    count_listed,
    count_states,
    numbers_of,
    start_of,
    states_at,
    unbounded,
)
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.checks import TooLargeError
from planners.common.fitting import Clock, Streams
from planners.common.starts import ranked_rules
from planners.common.units import table_unit
from planners.common.validation import Validator
from planners.common.visits import visits_of
from planners.exact.grid import has_stencil

logger = logging.getLogger(__name__)

_FIRST_BUFFER, _GROWTH = 4, 1.5
_CHEAP_STATES = 200_000
"""Up to this size, buffers grow until the change is within the tolerance."""
_SETTLED = 1e-3
"""Beyond it, a change of this share of the loss is enough. The tails fall geometrically, so what
remains is far less than the last change."""
_MOST_STATES, _MOST_STATES_WITHOUT_STENCIL = 5_000_000, 500_000
_SELDOM = 1e-4
"""The share of the time for which a buffer may be full. A queue's buffer grows if the queue is in
its last third for a tenth of that."""
_EXACT_STATES, _STEPS = 50_000, 2**24
"""Up to so many states, those shares are found exactly, and otherwise by so many steps."""

Solved = tuple[TablePolicy, int, dict[str, Any]]
"""The optimal policy, the iterations, and the fields of the report."""
Solve = Callable[[BaseModel, float], Solved]
"""From a finite model and a tolerance to those."""


@dataclass(frozen=True)
class _Solution:
    """The optimum with some buffers.

    Attributes:
        buffers: Those of the queues that have none in the network.
        policy, loss, solved: The policy, its loss from the start, and whether that converged.
        full, crowded: The share of time for which each of those queues is full, or nearly so.
    """

    buffers: Ints
    policy: TablePolicy
    loss: float
    solved: bool
    full: Floats
    crowded: Floats


class GrowingBuffers:
    """Solves one network with ever larger buffers.

    Args:
        model: A network, of which some queues are unbounded.
        solve: The solver of finite models.
        discount, tolerance: As for `ExactSolver`.
        clock: The time that all solutions share.
    """

    def __init__(
        self, model: BaseModel, solve: Solve, discount: float | None, tolerance: float, clock: Clock
    ) -> None:
        network = Domain.of(model).network
        assert network is not None
        self._network, self._solve, self._discount = network, solve, discount
        self._tolerance, self._clock, self._iterations = tolerance, clock, 0
        (self._queues,) = np.nonzero(unbounded(network)[: len(network.network.queues)])
        self._names = [network.names[k] for k in self._queues]

    def solve(self) -> Solved:
        """The solution for the unbounded network, with the iterations of all the finite ones."""
        first = _FIRST_BUFFER + as_ints(self._network.start)[self._queues]
        if not self._fits(first):
            raise TooLargeError(
                f"the exact solver needs finitely many states, and {len(first)} unbounded queues "
                f"have too many even with buffers of {_FIRST_BUFFER}; use DualALP"
            )
        last, change = self._solution(first, self._tolerance), math.inf
        gap = self._tolerance * min(table_unit(self._network), 1.0)
        while last.solved and self._clock.allows() and (buffers := self._grown(last)) is not None:
            cheap = count_states(self._finite(buffers)) <= _CHEAP_STATES
            enough = gap if cheap else max(gap, _SETTLED * abs(last.loss))
            if change <= enough and last.full.max() <= _SELDOM:
                break
            following = self._solution(buffers, max(self._tolerance, enough / 50))
            if not following.solved:
                break
            last, change = following, abs(following.loss - last.loss)
        settled = change <= max(gap, _SETTLED * abs(last.loss)) and last.full.max() <= _SELDOM
        details = {
            "buffers": dict(zip(self._names, last.buffers.tolist(), strict=True)),
            "change": change if change < math.inf else None,
            "full_share": float(last.full.max()),
        }
        loss = {"average_loss": last.loss} if self._discount is None else {}
        details |= {} if loss else {"value": last.loss}
        found = {"converged": bool(settled), "details": details, **loss}
        return self._extended(last), self._iterations, found

    def _finite(self, buffers: Ints) -> EventModel:
        return self._network.with_buffers(dict(zip(self._names, buffers.tolist(), strict=True)))

    def _fits(self, buffers: Ints) -> bool:
        if math.prod(map(float, buffers + 1)) > _MOST_STATES:
            return False
        try:
            states = count_listed(model := self._finite(buffers))
        except TooLargeError:
            return False
        return states <= (_MOST_STATES if has_stencil(model) else _MOST_STATES_WITHOUT_STENCIL)

    def _grown(self, last: _Solution) -> Ints | None:
        """Larger buffers for the crowded queues, or for all if none is; or None if they do not fit.

        Where only some of them fit, the most crowded come first. The change would then say nothing
        of the others, so those must be seldom full.
        """
        order = np.argsort(-last.crowded, kind="stable")
        wanted = int((last.crowded > _SELDOM / 10).sum()) or len(order)
        for count in range(wanted, 0, -1):
            buffers = last.buffers.copy()
            buffers[order[:count]] = np.ceil(_GROWTH * buffers[order[:count]])
            if self._fits(buffers):
                return buffers
        return None

    def _solution(self, buffers: Ints, tolerance: float) -> _Solution:
        model = self._finite(buffers)
        if self._discount and model.step_rate != self._network.step_rate:
            raise ValueError(
                "discount: the length of this network's step depends on its buffers; give every "
                "queue a buffer"
            )
        policy, iterations, found = self._solve(model, tolerance)
        self._iterations += iterations
        loss = found["values" if self._discount else "average_loss"]
        if np.ndim(loss):
            loss = loss[numbers_of(model, np.atleast_2d(start_of(model)))[0]]
        logger.info("With buffers of %s, the optimum is %.6g", buffers.tolist(), loss)
        states, shares = self._occupancy(model, policy)
        lengths = states[:, self._queues]
        full, crowded = (shares @ (lengths >= top) for top in (buffers, buffers / _GROWTH))
        return _Solution(buffers, policy, float(loss), found["converged"], full, crowded)

    def _occupancy(self, model: EventModel, policy: TablePolicy) -> tuple[Ints, Floats]:
        """The states that occur under the policy, and their shares of the time."""
        if count_states(model) <= _EXACT_STATES:
            states, _, shares = exact_occupancy(model, policy, self._discount)
            return states, shares
        rng, steps = np.random.default_rng(0), (_STEPS, _STEPS // 256)
        visits = visits_of(model, policy, self._discount, rng, steps, stride=8)
        return visits.states, visits.shares

    def _extended(self, last: _Solution) -> TablePolicy:
        """The table where no queue is near its buffer, and elsewhere the best standard rule.

        Near a buffer the table counts on overflows that the network does not have.
        """
        network, finite = self._network, last.policy.domain.require_model()
        states = states_at(finite, np.arange(int(count_states(finite))))
        inner = (states[:, self._queues] <= last.buffers / _GROWTH).all(axis=1)
        domain, states, actions = Domain.of(network), states[inner], last.policy.table[inner]
        if network.actions.n_options == 1:  # all rules then act alike
            return TablePolicy(domain, actions, states, CMu(network))
        rule, _ = next(iter(ranked_rules(network, Validator(network, Streams(0))).values()))
        return TablePolicy(domain, actions, states, rule)
