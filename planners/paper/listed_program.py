"""The program of features that have rows, which are made on demand."""

from functools import partial
from typing import Any, cast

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
from planners.common.constraints import Limits
from planners.features.base import MAX_FEATURES, Features, Joined, PairFunction, uniform_pairs
from planners.features.stationary import Differences
from planners.paper.policy import OccupancyPolicy
from planners.paper.program import Linear, Program, Rows

_HELD_OUT = 4_000
"""The states, and a fifth of the pairs, from which violations are estimated."""


class ListedProgram(Program):
    """The program of one model.

    Args:
        model: The model.
        columns: Φ, and then μ₀ if there is one.
        has_base: Whether the last column is μ₀.
        discount: γ, or None for the average loss.
        rng, limits: For the sums that have to be sampled, and the constraints if there are any.
    """

    def __init__(
        self,
        model: BaseModel,
        columns: Features,
        has_base: bool,
        discount: float | None,
        rng: np.random.Generator,
        limits: Limits | None = None,
    ) -> None:
        self.model, self.size = model, columns.size - has_base
        if not 1 <= self.size <= MAX_FEATURES:
            raise checks.wrong("features", self.size, f"from 1 to {MAX_FEATURES:,} of them")
        self._columns, self._discount, self._rng = Joined([columns]), discount, rng
        starts, chances = protocol.restart_distribution(model)
        self._starts, self._start_chances = StateIndex.of(starts), np.append(chances, 0.0)
        self.mass, self.loss = self.total(None), self.total(model.given.loss)
        self.sides = (
            [self.total(partial(limits.cost, j)) for j in range(len(limits))] if limits else []
        )
        states = _HELD_OUT // (8 if self.centred else 1)  # then a mere check
        self._held_out = (
            self.pair_rows(5 * _HELD_OUT, "features", rng),
            self.flow_rows(states, "features", rng),
        )

    def violations(self, theta: Floats) -> tuple[float, float]:
        """See `Program`. They are estimated on held-out samples."""
        pairs, flows = (rows.estimate(theta) for rows in self._held_out)
        return float(np.maximum(-pairs, 0).mean()), float(np.abs(flows).mean())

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
        """See `Program`."""
        return (super().flow_constraints if self.centred else self.flow_rows)(n, sampling, rng)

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


class DifferencesProgram(ListedProgram):
    """The program of `features.differences`, whose last column is μ₀."""

    centred, radius = True, 6.0
    """That S keeps the cost bounded where the penalty is too weak, and lets Σ (Φθ)² / μ₀ reach
    9."""

    def policy(self, theta: Floats, fallback: Policy | None) -> Policy:
        """See `Program`. It is a table, and where μ has no mass the base decides."""
        (features,) = cast(list[Differences], self._columns.parts)
        return features.policy(theta)
