"""Policy iteration on a model that is estimated from draws.

A round draws more, and then solves the estimate by modified policy iteration (Puterman 1994,
section 8.7). A state x with n(x) draws of each action adds a regret of the order of μ(x) / n(x),
where μ is the occupancy. So the draws go to the states in proportion to √μ.

In the estimate no run can pass the edge of the table, so a policy there may let things slide, and
the states beyond would copy that. Once the table has stopped growing, the policy is therefore that
of a model in which leaving it costs the whole span of the values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.models.protocol import restart_distribution, start_distribution
from alp_gym.models.rows import mixing_matrix
from alp_gym.policies.domain import Domain
from alp_gym.policies.nearest import NearestPolicy
from alp_gym.support.arrays import Floats, Ints, first_least
from planners.dual.empirical.constants import EMPIRICAL
from planners.dual.empirical.counts import Counts
from planners.dual.needs import Task
from planners.dual.plain_runs import MethodOfDraws, judged
from planners.dual.search import Candidate, LossEstimate


@dataclass(frozen=True)
class EmpiricalPosition:
    """Where the method stands. Before the first round nothing is listed.

    Attributes:
        counts: The draws so far.
        values, actions, occupancy: For each listed state, from the estimate.
        leak: The share of the policy's steps that lead to a state which is not listed.
    """

    counts: Counts
    values: Floats
    actions: Ints
    occupancy: Floats
    leak: float = 1.0


class EmpiricalIteration(MethodOfDraws[EmpiricalPosition]):
    """The `Method` for a simulator, or for a total, where the states are few."""

    rounds = EMPIRICAL.rounds

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._starts = (restart_distribution if task.discount else start_distribution)(task.model)

    def _first_counts(self) -> tuple[Counts, bool]:
        """A total needs every state that can be reached, or its runs might never end."""
        reach = EMPIRICAL.most_pairs if self._task.totals else EMPIRICAL.first_reach
        limits = reach, EMPIRICAL.most_pairs, self._streams("table")
        return self.begin().counts.grown(self._model, *limits)

    def has_room(self) -> bool:
        """Whether the table holds the states near the start."""
        return self._first_counts()[1]

    def begin(self) -> EmpiricalPosition:
        """See `Method`."""
        counts = Counts.begin(self._starts[0], self._streams("offset"))
        return EmpiricalPosition(counts, np.zeros(0), counts.pair_action, np.zeros(0))

    def step(
        self, position: EmpiricalPosition, number: int, size: float
    ) -> tuple[LossEstimate, float | None, EmpiricalPosition]:
        """See `Method`. The imbalance is the share of the flow that leaves the table."""
        candidate = (self.candidates(position) or [(self._task.start, 0.0, ())])[0]
        estimate, rng = judged(self._task, candidate), self._streams("draws", number)
        if not position.counts.size:
            position = self._solved(self._first_counts()[0], position.values)
        counts = position.counts.with_draws(self._model, _spread(position), rng)
        if position.leak > EMPIRICAL.least_leak or self._task.totals:
            reach = EMPIRICAL.most_pairs if self._task.totals else EMPIRICAL.further_reach
            counts, _ = counts.grown(self._model, reach, EMPIRICAL.room * EMPIRICAL.most_pairs, rng)
        return estimate, position.leak, self._solved(counts, position.values)

    def _solved(self, counts: Counts, earlier: Floats) -> EmpiricalPosition:
        """The values of a total begin anew: waiting at no loss would keep any that are too low."""
        task, size = self._task, counts.size
        if size < len(self._starts[0]):
            raise ValueError("method: the starts alone have too many pairs to list")
        matrix, loss, leaks = counts.estimate()
        firsts = np.searchsorted(counts.pair_state, np.arange(size))
        discount = task.discount or 1 - EMPIRICAL.haste * task.totals
        values = np.zeros(size)
        if len(earlier) and not task.totals:
            values = np.append(earlier, np.full(size - len(earlier), earlier.max()))
        work = max(matrix.nnz * size / len(loss), EMPIRICAL.least_work)
        sweeps = int(np.ceil(EMPIRICAL.work / work / EMPIRICAL.improvements))

        def best_rows(loss: Floats, values: Floats) -> Ints:
            """The pairs of the best policy for this loss. The values change in place."""
            for _ in range(EMPIRICAL.improvements):
                rows = first_least(loss + discount * (matrix @ values), firsts)
                own, costs = discount * matrix[rows], loss[rows]
                for _ in range(sweeps):
                    values += (1 - EMPIRICAL.laziness) * (costs + own @ values - values)
                values -= values[0] * (not task.totals)
            return first_least(loss + discount * (matrix @ values), firsts)

        rows = best_rows(loss, values)
        shares = EMPIRICAL.exploration / np.bincount(counts.pair_state)[counts.pair_state]
        shares[rows] += 1 - EMPIRICAL.exploration
        chain = mixing_matrix(counts.pair_state, shares, size) @ matrix
        steps = sweeps * EMPIRICAL.improvements // 4
        occupancy = self._occupancy(counts.states[:size], discount * chain, steps)
        leak = float(occupancy @ leaks[rows])
        if leak <= EMPIRICAL.least_leak and leaks.any() and not task.totals:
            rows = best_rows(loss + np.ptp(values) * leaks, values.copy())
        return EmpiricalPosition(counts, values, counts.pair_action[rows], occupancy, leak)

    def _occupancy(self, states: Ints, chain: sparse.csr_array, steps: int) -> Floats:
        """The shares of the first steps from the start, apart from those after the end."""
        chances, backwards = self._starts[1], sparse.csr_array(chain.T)
        shares, visits = np.pad(chances, (0, len(states) - len(chances))), np.zeros(len(states))
        for _ in range(steps):
            visits += shares
            shares = backwards @ shares + 1e-100  # subnormal numbers would be slow
        visits[self._model.has_ended(states)] = 1e-100
        return visits / visits.sum()

    def candidates(self, *positions: EmpiricalPosition) -> list[Candidate]:
        """See `Method`. The last has the most draws, so an earlier one could only win by luck."""
        last = positions[-1]
        if not last.counts.size:
            return []
        states = last.counts.states[: last.counts.size]
        return [(NearestPolicy(Domain.of(self._model), states, last.actions), 0.0, ())]

    def to_record(self, position: EmpiricalPosition) -> dict[str, Any]:
        """See `Method`."""
        return vars(position) | {"counts": position.counts.to_record()}

    def from_record(self, record: Mapping[str, Any]) -> EmpiricalPosition:
        """See `Method`."""
        return EmpiricalPosition(**{**record, "counts": Counts.from_record(record["counts"])})


def _spread(position: EmpiricalPosition) -> Ints:
    """A round's draws for each action of each listed state."""
    actions, roots = np.bincount(position.counts.pair_state), np.sqrt(position.occupancy)
    even = EMPIRICAL.even_share
    shares = even / actions.sum() + (1 - even) * roots / (roots @ actions)
    total = min(EMPIRICAL.round_draws, EMPIRICAL.pair_draws * actions.sum())
    return np.maximum(np.round(total * shares), 1).astype(np.int64)
