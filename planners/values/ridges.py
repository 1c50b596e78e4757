"""Smooth test functions for `lstd`, whose Bellman residuals are small enough for a small sample.

A *ridge* is a soft hinge along a direction of the states,

    r(x) = √(1 + t²) − t,      t = wᵀx + b.

The *factors* are 1, the standardised variables, and ridges at the places where values bend: where a
variable nears 0 or its bound, and where the variables that a decision claims, or all of them, reach
their usual total. The test functions are products of two factors, and some further ridges along
random directions (Rahimi and Recht 2007). Their drift is the model's own, so a sample of states is
all that the fit needs.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.model import events_of
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.support.arrays import Floats, Ints
from planners.values.lstd import Equations

PRODUCTS, RIDGES = 500, 200
"""The numbers of test functions of both kinds. A fit's work grows with their square."""
_SHARPNESS = 2.0
"""A ridge bends over one standard deviation of the sample, divided by this."""


class RidgeBasis(NamedTuple):
    """The test functions. The first is the constant 1.

    Attributes:
        directions, offsets: w and b of the variables, then of the other factors, then of the rest.
        left, right: The two factors of each product.
        n_factors: How many factors there are, 1 included.
    """

    directions: Floats
    offsets: Floats
    left: Ints
    right: Ints
    n_factors: int

    def parts(self, states: Ints) -> tuple[Floats, Floats]:
        """The factors in each state, and the further ridges."""
        units = np.ones((len(states), 1 + len(self.offsets)))
        np.add(states @ self.directions, self.offsets, out=units[:, 1:])
        heights = units[:, 1 + states.shape[1] :]
        np.subtract(np.sqrt(1 + heights * heights), heights, out=heights)
        return units[:, : self.n_factors], units[:, self.n_factors :]

    def tests(self, factors: Floats, ridges: Floats) -> Floats:
        """Ψ, from `parts`."""
        return np.hstack([factors.take(self.left, 1) * factors.take(self.right, 1), ridges])

    def values(self, states: Ints, weights: Floats) -> Floats:
        """Ψw in each state."""
        form = np.zeros((self.n_factors,) * 2)
        form[self.left, self.right] = weights[: len(self.left)]
        factors, ridges = self.parts(states)
        products = np.einsum("ni,ni->n", factors @ form, factors)
        return np.asarray(products + ridges @ weights[len(self.left) :])


def ridge_basis(model: BaseModel, states: Ints, rng: np.random.Generator) -> RidgeBasis:
    """A basis for the region of a sample of states."""
    bounds, n = np.array(model.bounds), states.shape[1]
    spread, eye = np.maximum(states.std(axis=0), 0.3), np.eye(n)
    claimed, changed = _links(model)
    sums = np.unique(1.0 * claimed[claimed.sum(axis=1) > 1], axis=0)
    total = 1.0 * (np.arange(n) < len(model.measures.labels(STATE)))

    def bending(direction: Floats, share: float) -> tuple[Floats, float]:
        """The ridge that bends at this quantile of the sample."""
        heights = states @ direction
        sharpness = _SHARPNESS / max(heights.std(), 1.0)
        return sharpness * direction, -sharpness * np.quantile(heights, share)

    units = [(eye[k] / spread[k], -states[:, k].mean() / spread[k]) for k in range(n)]
    for k in np.flatnonzero(bounds > 1):
        if np.quantile(states[:, k], 0.02) <= 1:
            units.append((eye[k], 0.0))
        if np.quantile(states[:, k], 0.99) >= bounds[k] > 2:
            units.append((-eye[k], bounds[k]))
    units += [bending(direction, 0.3) for direction in sums]
    units += [bending(total, share) for share in (0.2, 0.5, 0.8)]
    supports = np.array([np.ones(n), *(direction != 0 for direction, _ in units)])
    near = _nearness(np.vstack([changed, claimed]))
    for _ in range(RIDGES):
        odds = near[rng.integers(n)] + 1e-3 / n
        among = rng.choice(n, rng.integers(1, 5), p=odds / odds.sum())
        direction = rng.normal(size=len(among)) @ eye[among] / spread
        if rng.random() < 0.25:
            direction = direction * 0.3 + total / max((states @ total).std(), 1.0)
        units.append(bending(direction, rng.random()))
    directions, offsets = map(np.array, zip(*units, strict=True))
    left, right = _closest_pairs(supports, near, n)
    return RidgeBasis(np.ascontiguousarray(directions.T), offsets, left, right, len(supports))


def _links(model: BaseModel) -> tuple[Floats, Floats]:
    """The variables that each decision claims, and those that each event changes. Where those are
    not known, one event changes all."""
    if (events := events_of(model)) is None:
        return np.zeros((0, len(model.bounds))), np.ones((1, len(model.bounds)))
    claimed = np.add.reduceat(events.claims, events.actions.firsts) > 0
    return claimed, abs(matrices.event_changes(events.table)).toarray()


def _nearness(links: Floats) -> Floats:
    """For two variables, a number that falls with the links between them."""
    adjacent = 1.0 * (links.T @ links + np.eye(links.shape[1]) > 0)
    walk = adjacent / adjacent.sum(axis=1, keepdims=True)
    return np.asarray(np.linalg.inv(np.eye(len(walk)) - 0.5 * walk))


def _closest_pairs(supports: Floats, near: Floats, n: int) -> tuple[Ints, Ints]:
    """Each factor with 1, and the nearest pairs of factors. Those of variables have the edge."""
    closeness = supports @ near @ supports.T / np.sqrt(np.outer(*[supports.sum(axis=1)] * 2))
    closeness[: 1 + n, : 1 + n] *= 30
    closeness[0] = np.inf
    left, right = np.triu_indices(len(supports))
    order = np.argsort(-closeness[left, right], kind="stable")
    kept = np.sort(order[: max(PRODUCTS, 3 * len(supports))])
    return left[kept], right[kept]


def regular(equations: Equations, damping: float) -> Floats:
    """Their system, with this share added to its diagonal. Some test functions depend on others."""
    own = np.abs(equations.system.diagonal())
    return equations.with_ridge(damping * (own + np.median(own[1:])))
