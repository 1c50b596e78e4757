"""The dual approximate linear program, whose rows are made on demand.

    minimise  ℓᵀμ  over θ, with μ = μ₀ + Φθ,
    such that 1ᵀμ = 1,  μ ≥ 0,  (P − B)ᵀμ = 0.

With a discount γ and starts α, the last line is (γP − B)ᵀμ + (1 − γ)α = 0.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.models import protocol
from alp_gym.models.base import BaseModel
from alp_gym.models.rows import mixing_matrix, stack_rows
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints, chunks
from planners.features.base import MAX_FEATURES, Features, Joined, PairFunction, uniform_pairs
from planners.features.stationary import Differences
from planners.paper.policy import OccupancyPolicy


class Rows(NamedTuple):
    """Sampled expressions `matrix @ θ + offset`, and the probability of drawing each."""

    matrix: sparse.csr_array
    offset: Floats
    density: Floats

    def estimate(self, theta: Floats) -> Floats:
        """Terms whose mean estimates the sum of the expression over all pairs or states."""
        return (self.matrix @ theta + self.offset) / self.density


class Linear(NamedTuple):
    """`slope @ θ + offset`."""

    slope: Floats
    offset: float

    def __call__(self, theta: Floats) -> float:
        """The value at θ."""
        return float(self.slope @ theta + self.offset)


class Program:
    """The program of one model.

    Args:
        model: The model.
        columns: Φ, and then μ₀ if there is one.
        has_base: Whether the last column is μ₀.
        discount: γ, or None for the average loss.
        rng: For the sums that have to be sampled.
    """

    def __init__(
        self,
        model: BaseModel,
        columns: Features,
        has_base: bool,
        discount: float | None,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.size = model, columns.size - has_base
        if not 1 <= self.size <= MAX_FEATURES:
            raise checks.wrong("features", self.size, f"from 1 to {MAX_FEATURES:,} of them")
        self._columns, self._discount, self._rng = Joined([columns]), discount, rng
        self.balances_flow = isinstance(columns, Differences)
        starts, chances = protocol.restart_distribution(model)
        self._starts, self._start_chances = StateIndex.of(starts), np.append(chances, 0.0)
        self.mass, self.loss = self.total(None), self.total(model.given.loss)

    def total(self, function: PairFunction | None) -> Linear:
        """fᵀμ."""
        sums = self._columns.sums(self.model.given, function, self._rng)
        return Linear(sums[: self.size], float(sums[self.size :].sum()))

    def policy(self, theta: Floats, fallback: Policy | None) -> Policy:
        """The policy of μ."""
        weights = np.append(theta, np.ones(self._columns.size - self.size))
        return OccupancyPolicy(Domain.of(self.model), self._columns, weights, fallback)

    def pair_rows(self, n: int, sampling: str, rng: np.random.Generator) -> Rows:
        """μ at `n` pairs drawn from q₁. A pair that is not allowed gives a row of zeros."""
        if sampling == "uniform":
            rows = self._rows(*uniform_pairs(self.model, n, rng))
            density = np.full(n, 1 / (protocol.count_states(self.model) * self.model.n_actions))
        else:
            rows = self._rows(*self._columns.draw(self.model.given, n, rng))
            density = self._columns.density(self.model.given, rows)
        return self._split(rows, density)

    def flow_constraints(self, n: int, sampling: str, rng: np.random.Generator) -> Rows:
        """`flow_rows`, or one row of zeros if every θ balances flow by construction."""
        if self.balances_flow:
            return Rows(sparse.csr_array((1, self.size)), np.zeros(1), np.ones(1))
        return self.flow_rows(n, sampling, rng)

    def flow_rows(self, n: int, sampling: str, rng: np.random.Generator) -> Rows:
        """The net flow into `n` states drawn from q₂.

        In proportion to the features, q₂ takes a pair from q₁, and then with equal chances its
        state or its successor, so it covers every state through which any feature flows.
        """
        if sampling == "uniform":
            rows = self.flow_at(uniform_pairs(self.model, n, rng)[0])
            return rows._replace(density=np.full(n, 1 / protocol.count_states(self.model)))
        states = np.zeros((0, len(self.model.bounds)), np.int64)
        drawn = kept = 0
        while len(states) < n:  # features that sample uniformly also draw disallowed pairs
            more, actions = self._columns.draw(self.model.given, n, rng)
            allowed = self.model.allowed(more)[np.arange(n), actions]
            more, actions, drawn, kept = (
                more[allowed],
                actions[allowed],
                drawn + n,
                kept + allowed.sum(),
            )
            onward = np.flatnonzero(rng.random(len(more)) < 0.5)
            more[onward] = protocol.draw_successors(self.model, more[onward], actions[onward], rng)
            states = np.concatenate([states, more])
        rows = self.flow_at(states[:n])
        return rows._replace(density=rows.density * drawn / kept)

    def flow_at(self, states: Ints) -> Rows:
        """The net flow into these states, with their density under the features' q₂."""
        distinct = StateIndex(states.shape[1])
        numbers, unique = distinct.add(states), distinct.states
        parts = chunks(len(unique), max(1, protocol.batch_size(self.model) // 2))
        each = map if self._columns.outside else self.model.map_batches
        blocks, densities = zip(*each(lambda part: self._flow(unique[part]), parts), strict=True)
        matrix = stack_rows(blocks, self._columns.size)
        rows = self._split(matrix[numbers], np.concatenate(densities)[numbers])
        if self._discount is None:
            return rows
        restart = (1 - self._discount) * self._start_chances[self._starts.find(states)]
        return rows._replace(offset=rows.offset + restart)

    def _flow(self, states: Ints) -> tuple[sparse.csr_array, Floats]:
        model: Any = self.model
        before, actions, probabilities = model.predecessors(states)
        target, entry = np.nonzero(probabilities)
        entering = self._columns.rows(before[target, entry], actions[target, entry])
        inflow = mixing_matrix(target, probabilities[target, entry], len(states))
        source, own = np.nonzero(model.allowed(states))
        leaving = self._columns.rows(states[source], own)
        outflow = mixing_matrix(source, np.ones(len(source)), len(states))
        density = inflow @ self._columns.density(model.given, entering)
        density += outflow @ self._columns.density(model.given, leaving)
        net = (self._discount or 1.0) * (inflow @ entering) - outflow @ leaving
        if self._discount is None:
            net.data[self._columns.balanced_columns[net.indices]] = 0
        rounding = 1e-13 * np.repeat(outflow @ abs(leaving).sum(axis=1), np.diff(net.indptr))
        net.data[np.abs(net.data) < rounding] = 0
        net.eliminate_zeros()
        return net, density / 2

    def _rows(self, states: Ints, actions: Ints) -> sparse.csr_array:
        allowed = np.flatnonzero(self.model.allowed(states)[np.arange(len(states)), actions])
        rows = self._columns.rows(states[allowed], actions[allowed])
        return mixing_matrix(allowed, np.ones(len(allowed)), len(states)) @ rows

    def _split(self, rows: sparse.csr_array, density: Floats) -> Rows:
        offset = rows[:, self.size :].sum(axis=1)
        return Rows(rows[:, : self.size], offset, np.where(density > 0, density, 1.0))
