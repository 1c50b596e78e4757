"""Differences of stationary occupancies, as features.

Each column φ_j of `tilts` sums to 0 and balances flow, so μ₀ + εφ_j is the stationary occupancy of
a nearby policy for as long as it is not negative. Every μ = μ₀ + Φθ then has mass 1 and balances
flow too, and of the paper's constraints only μ ≥ 0 is left. A program can therefore go far beyond
any one feature, until that constraint stops it.

The columns are mixed linearly, which leaves their span as it is, so that Σ φ_i φ_j / μ₀ is a
multiple of the identity. A Euclidean step in θ then changes the occupancy by the same amount in
every direction, as a subgradient method needs.
"""

from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import Model, as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import overriding
from alp_gym.support.arrays import Floats, Ints, chunks
from planners.common.starts import Exploring, simple_policies
from planners.features import tilts
from planners.features.base import Features, PairFunction
from planners.features.tables import table_record
from planners.features.tilts import Transitions

SOFTNESS = 0.08
"""The probability that a softened rule spreads over the work-conserving actions. A tilt changes an
action's probability in proportion to what it is, so a program cannot take up one that has none."""
_WASTEFUL = 0.1
"""What is spread over all actions, as a share of that: idling costs more than a poor choice."""
LENGTH = 0.5
"""The root of Σ φ_j² / μ₀. At this length μ₀ ± φ_j is still nearly an occupancy."""
_DEPENDENT = 1e-5
"""A mixture of directions that moves the occupancy less than this share of the most is dropped."""
_BATCH = 2**14


def _soften(probabilities: Floats, transitions: Transitions) -> Floats:
    """The probabilities, with each allowed action raised to at least its share of `SOFTNESS`."""
    for actions, share in ((transitions.conserving, 1.0), (transitions.allowed, _WASTEFUL)):
        least = share * SOFTNESS / actions.sum(axis=1, keepdims=True)
        probabilities = np.maximum(probabilities, least * actions)
    return probabilities / probabilities.sum(axis=1, keepdims=True)


class Differences(Features):
    """The columns φ_j around one policy, and last of all μ₀ itself.

    Args:
        model: The model.
        policy: The policy, which is softened before its occupancy is taken.
        discount: The discount of the occupancies, or None for the long run.
        rng: Draws the directions, and simulates where the model cannot be listed.

    Attributes:
        states, allowed: The states that the features cover, and their allowed actions.
        base: The softened policy's probabilities in them.
    """

    def __init__(
        self,
        model: BaseModel,
        policy: Policy,
        discount: float | None,
        rng: np.random.Generator,
    ) -> None:
        # A user's code cannot be stored, so a rule then decides in the states that are not covered.
        self._elsewhere = next(iter(simple_policies(model).values())) if policy.outside else policy
        transitions = Transitions.of_all_states(model) or Transitions.visited_by(
            model, Exploring(Domain.of(model), policy, SOFTNESS), discount, rng
        )
        base = _soften(policy.probabilities(transitions.states), transitions)
        chain = transitions.chain(base)
        shares = transitions.shares(chain, discount)
        covered = tilts.covered_states(shares, model.n_actions)
        self.states, self.allowed = transitions.states[covered], transitions.allowed[covered]
        self.base, self._index = base[covered], StateIndex.of(self.states)
        hats, marks = tilts.draw_directions(model, self.states, shares[covered], rng)
        self.size = hats.shape[1] + 1
        moved = np.zeros_like(hats)
        if hats.size:
            moved = tilts.solve_tilts(
                transitions, chain, (shares, base), covered, (hats, marks), discount
            )
        del chain
        self._values = self._columns(shares[covered] / shares[covered].sum(), moved, hats, marks)
        sizes = [np.abs(self._values[part]).sum(axis=2) for part in chunks(len(covered), _BATCH)]
        self._cumulative = np.concatenate(sizes).ravel().cumsum(dtype=np.float64)

    def _columns(self, shares: Floats, moved: Floats, hats: Floats, marks: Floats) -> Floats:
        """`(states, actions, size)`: the φ_j, made orthogonal, and μ₀."""
        values = np.empty((*self.base.shape, self.size), np.float32)
        mass, parts = shares[:, None] * self.base, list(chunks(len(shares), _BATCH))
        moved -= shares.astype(np.float32) @ moved
        gram = np.zeros((self.size - 1,) * 2)
        for part in parts:
            usual = self.base[part].astype(np.float32) @ marks
            relative = moved[part, None] + hats[part, None] * (marks - usual[:, None])  # w + ψ
            values[part, :, :-1] = relative
            relative *= np.sqrt(mass[part, :, None], dtype=np.float32)
            rows = relative.reshape(mass[part].size, -1)
            gram += rows.T @ rows
        sizes, axes = np.linalg.eigh(gram)
        kept = sizes > _DEPENDENT * sizes.max(initial=0.0)
        mixing = (LENGTH * axes[:, kept] / np.sqrt(sizes[kept]) @ axes[:, kept].T).astype(
            np.float32
        )
        for part in parts:
            rows = values[part].reshape(-1, self.size)
            rows[:, :-1] = rows[:, :-1] @ mixing
            rows[:, -1] = 1
            rows *= mass[part].reshape(-1, 1).astype(np.float32)
        return values

    def policy(self, theta: Floats) -> Policy:
        """The policy of μ₀ + Φθ. Where it has no mass, the base decides."""
        mass = np.maximum(self._values @ np.append(theta, 1).astype(np.float32), 0, dtype=float)
        total = mass.sum(axis=1, keepdims=True)
        odds = np.divide(mass, total, self.base.copy(), where=total > 0)
        return overriding(self._elsewhere, self.states, odds)

    def rows(self, states: Ints, actions: Ints) -> Floats:
        """See `Features`."""
        places = self._index.find(states)
        return self._values[places, actions] * (places >= 0)[:, None]

    def sums(self, model: Model, function: PairFunction | None, rng: np.random.Generator) -> Floats:
        """Exact sums over the covered pairs."""
        if function is None:
            return np.eye(self.size)[-1]
        total = np.zeros(self.size)
        for part in chunks(len(self.states), _BATCH):
            rows, actions = np.nonzero(self.allowed[part])
            terms = np.asarray(function(self.states[part][rows], actions), np.float64)
            total += terms @ self._values[part][rows, actions]
        return total

    def draw(self, model: Model, n: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Pairs in proportion to μ₀ + Σ|φ_j|."""
        pairs = np.searchsorted(self._cumulative, rng.random(n) * self._cumulative[-1], "right")
        places, actions = np.divmod(pairs, self.base.shape[1])
        return self.states[places], as_ints(actions)

    def density(self, model: Model, rows: sparse.csr_array) -> Floats:
        """See `Features`."""
        return abs(rows).sum(axis=1) / self._cumulative[-1]

    def _record(self) -> dict[str, Any]:
        rows, actions = np.nonzero(self.allowed)
        pairs = np.column_stack([self.states[rows], actions]).astype(np.int32)
        return table_record(pairs, sparse.csr_array(self._values[rows, actions]))
