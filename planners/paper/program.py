"""The dual approximate linear program, as the two algorithms see it.

    minimise  ℓᵀμ  over θ, with μ = μ₀ + Φθ,
    such that 1ᵀμ = 1,  μ ≥ 0,  (P − B)ᵀμ = 0.

With a discount γ and starts α, the last line is (γP − B)ᵀμ + (1 − γ)α = 0.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.policies.base import Policy
from alp_gym.support.arrays import Floats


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


class Program(ABC):
    """One program.

    Attributes:
        size, mass, loss, sides: The length of θ, and 1ᵀμ, ℓᵀμ and the cost of each constraint.
        centred: Whether its features are derivatives of μ₀, of the length `LENGTH`. Every θ then
            has mass 1 and balances flow, and only μ ≥ 0 is left to enforce.
        radius, box: How far the features can be trusted, as limits on θ's length and its entries.
        boldness: The weight of a centred program's loss against its negative mass.
    """

    size: int
    mass: Linear
    loss: Linear
    sides: list[Linear]
    centred = False
    radius = box = math.inf
    boldness = 1.0

    @abstractmethod
    def pair_rows(self, n: int, sampling: str, rng: np.random.Generator) -> Rows:
        """μ at `n` pairs drawn from q₁."""

    def flow_constraints(self, n: int, sampling: str, rng: np.random.Generator) -> Rows:
        """The net flow into `n` states drawn from q₂, or if it is `centred`, one row of zeros."""
        return Rows(sparse.csr_array((1, self.size)), np.zeros(1), np.ones(1))

    @abstractmethod
    def violations(self, theta: Floats) -> tuple[float, float]:
        """V₁, the negative mass, and V₂, the imbalance of flow."""

    @abstractmethod
    def policy(self, theta: Floats, fallback: Policy | None) -> Policy:
        """The policy of [μ]₊, with one that may decide where that has no mass."""
