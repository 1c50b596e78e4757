"""Models as users write them, in numpy, for `other_models.py` and the benchmark.

All but `SixItems` are simulators. Where a model is small enough to solve, a subclass lists its
successors, for the exact solver alone. Nor does a fit see an `optimum` that is known.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from alp_gym.networks.catalogue import rybko_stolyar
from alp_gym.problems.base import Batched
from alp_gym.problems.warehouse import tuned_levels
from alp_gym.resolve import as_model

Array = np.ndarray


class SixItems:
    """The machine that makes six items to stock, from the manual."""

    bounds, start, n_actions = (21,) * 6, (0,) * 6, 7
    demand = np.array([0.16, 0.10, 0.08, 0.05, 0.04, 0.02])
    holding = np.array([1.0, 0.5, 2.0, 0.5, 3.0, 1.0])
    penalty = np.array([60, 200, 80, 400, 60, 300])

    def allowed(self, states: Array) -> Array:
        """Make an item that has room, or rest."""
        return np.column_stack([states < 21, np.ones(len(states), bool)])

    def loss(self, states: Array, actions: Array) -> Array:
        """Holding, and the expected lost sales."""
        return states @ self.holding + (states == 0) @ (self.demand * self.penalty)

    def successors(self, states: Array, actions: Array) -> tuple[Array, Array]:
        """A demand for an item, or else the machine finishes a unit."""
        sold = np.maximum(states[:, None] - np.eye(6, dtype=int), 0)
        made = states + np.eye(7, 6, dtype=int)[actions]
        chances = np.append(self.demand, 1 - self.demand.sum())
        return np.concatenate([sold, made[:, None]], axis=1), np.tile(chances, (len(states), 1))


class Outcomes:
    """A model whose chance is one draw from a fixed list of `outcomes`, with these `chances`."""

    outcomes: Array
    chances: Array
    n_actions: int

    def allowed(self, states: Array) -> Array:
        """Every action."""
        return np.ones((len(states), self.n_actions), bool)

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """The next states and the losses."""
        raise NotImplementedError

    def sample(
        self, states: Array, actions: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A step, with the loss as it fell."""
        return self.move(states, actions, rng.choice(self.outcomes, len(states), p=self.chances))


class Listed:
    """The same model with its successors and expected losses, and no simulator."""

    def __init__(self, model: Outcomes) -> None:
        self._model = model
        for name in ("bounds", "start", "n_actions", "allowed"):
            setattr(self, name, getattr(model, name))

    def _every(self, states: Array, actions: Array) -> tuple[Array, Array]:
        outcomes = self._model.outcomes
        n, k = len(states), len(outcomes)
        repeated = states.repeat(k, axis=0), actions.repeat(k), np.concatenate([outcomes] * n)
        after, losses = self._model.move(*repeated)
        return after.reshape(n, k, -1), losses.reshape(n, k)

    def loss(self, states: Array, actions: Array) -> Array:
        """The mean over the outcomes."""
        return self._every(states, actions)[1] @ self._model.chances

    def successors(self, states: Array, actions: Array) -> tuple[Array, Array]:
        """The state after each outcome."""
        return self._every(states, actions)[0], np.tile(self._model.chances, (len(states), 1))


def _truncated(distribution: Any, most: int) -> tuple[Array, Array]:
    units = np.arange(most + 1)
    return units, np.diff(np.append(distribution.cdf(units[:-1]), 1.0), prepend=0.0)


class LostSales(Outcomes):
    """The lost-sales problem with a lead time of 8, a penalty of 9 and Poisson demand."""

    bounds, start, n_actions = (54, *[8] * 7), (0,) * 8, 9
    outcomes, chances = _truncated(stats.poisson(5), 25)

    def allowed(self, states: Array) -> Array:
        """The orders that keep the stock and the open orders within their cap."""
        return np.arange(self.n_actions) <= np.maximum(54 - states.sum(axis=1, keepdims=True), 0)

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        left = np.maximum(states[:, 0] - outcomes, 0)
        after = np.column_stack([np.minimum(left + states[:, 1], 54), states[:, 2:], actions])
        return after, left + 9.0 * np.maximum(outcomes - states[:, 0], 0)


class Backlog(Outcomes):
    """Stock with a backlog, a lead time of 2, and a fixed cost for each order."""

    bounds, start, n_actions = ((-40, 80), 40), (0, 0), 41
    outcomes, chances = _truncated(stats.poisson(5), 18)

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        level = states[:, 0] - outcomes
        after = np.column_stack([np.clip(level + states[:, 1], -40, 80), actions])
        return after, 40.0 * (actions > 0) + np.maximum(level, -9 * level)


class DualSourcing(Outcomes):
    """Stock with a backlog and two suppliers: a cheap, slow one, and a dear one at once."""

    bounds, start, n_actions = ((-15, 30), 5, 5, 5), (0, 0, 0, 0), 36
    outcomes, chances = np.arange(5), np.full(5, 0.2)

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        regular, express = np.divmod(actions, 6)
        level = states[:, 0] + express - outcomes
        after = np.column_stack([np.clip(level + states[:, 1], -15, 30), states[:, 2:], regular])
        return after, 10.0 * express + np.maximum(5 * level, -495 * level)


class Maintenance(Outcomes):
    """Five parts wear out. Any set of them may be replaced, and a visit has a cost of its own."""

    bounds, start, n_actions = (5,) * 5, (0,) * 5, 32
    outcomes = np.array(list(itertools.product((0, 1), repeat=5)))
    wear = np.array([0.1, 0.15, 0.2, 0.25, 0.3])
    chances = np.where(outcomes, wear, 1 - wear).prod(axis=1)

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        replaced = self.outcomes[actions]
        failures = 200.0 * (states == 5).sum(axis=1)
        loss = failures + 60 * (actions > 0) + replaced @ [30, 10, 20, 15, 25]
        return np.minimum(states * (1 - replaced) + outcomes, 5), loss


class Hotel(Outcomes):
    """Twenty rooms are let to three kinds of guest. Income is a negative loss."""

    bounds, start, n_actions = (20, 20, 20), (0, 0, 0), 8
    outcomes, chances = np.arange(63), np.array([0.2, 0.15, 0.05, *[0.6 / 60] * 60])

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`. Guests of the three kinds stay for 100, 200 and 300 steps on average."""
        kinds, rows = np.arange(3), np.arange(len(states))
        welcome = (actions[:, None] >> kinds & 1) * (states.sum(axis=1, keepdims=True) < 20)
        comes = welcome * (outcomes[:, None] == kinds)
        kind, room = np.divmod(np.maximum(outcomes - 3, 0), 20)
        leaves = (outcomes >= 3) & (room * (kind + 1) < states[rows, kind])
        after = states + comes - leaves[:, None] * (kind[:, None] == kinds)
        return after, -(comes @ [10.0, 45.0, 90.0])


class Bulk(Outcomes):
    """Stock with a backlog in large quantities, a cost for each order, and a large fixed cost."""

    bounds, start, n_actions = ((-300, 500),), (0,), 151
    outcomes, chances = np.arange(20, 81, 4), np.full(16, 1 / 16)

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        level = np.clip(states[:, 0] + actions - outcomes, -300, 500)
        return level[:, None], 1000 + 100.0 * (actions > 0) + np.maximum(level, -9 * level)


class Weekdays(Outcomes):
    """Lost sales with a lead time of 2, in which the day of the week scales the demand."""

    bounds, start, n_actions = (40, 15, 6), (0, 0, 0), 16
    outcomes, chances = _truncated(stats.binom(10, 0.5), 10)
    factors = np.array([0.4, 1.6, 0.6, 2.0, 0.2, 1.8, 1.0])

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        stock, due, day = states.T
        level = stock - (outcomes * self.factors[day]).astype(int)
        after = np.column_stack([np.clip(level, 0, 40 - due) + due, actions, (day + 1) % 7])
        return after, np.maximum(level, -9.0 * level)


class RareFailure(Outcomes):
    """A machine that ages and may be replaced. Past an age it can fail, at great cost."""

    bounds, start, n_actions = (100,), (0,), 2
    outcomes, chances = np.arange(3), np.array([0.598, 0.4, 0.002])

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        age = states[:, 0] * (1 - actions)
        fails = (outcomes == 2) & (age > 20)
        after = np.where(fails, 0, np.minimum(age + (outcomes == 1), 100))
        return after[:, None], 0.02 * age + 60.0 * actions + 2000.0 * fails


class ServiceRate(Outcomes):
    """One queue whose server has three speeds. The slowest cannot keep up."""

    bounds, start, n_actions = (300,), (0,), 3
    outcomes, chances = np.arange(20), np.full(20, 0.05)
    speeds, prices = np.array([6, 9, 12]), np.array([0.0, 2.0, 8.0])

    def move(self, states: Array, actions: Array, outcomes: Array) -> tuple[Array, Array]:
        """See `Outcomes`."""
        arrives, leaves = outcomes < 8, (outcomes >= 8) & (outcomes < 8 + self.speeds[actions])
        after = np.clip(states[:, 0] + arrives - leaves, 0, 300)
        return after[:, None], 0.1 * states[:, 0] + self.prices[actions]


class Queues:
    """A queueing network of which the planner sees only a simulator."""

    def __init__(self, buffers: tuple[int, ...]) -> None:
        self.network = as_model(rybko_stolyar(buffers=buffers))
        self.bounds, self.start = self.network.bounds, self.network.start
        self.n_actions, self.allowed = self.network.n_actions, self.network.allowed

    def sample(
        self, states: Array, actions: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A step of the network."""
        return self.network.draw(states, actions, rng)


class OpenBacklog:
    """Stock with a backlog and no bounds, whose orders arrive at once and cost 5 each."""

    bounds, start, n_actions = ((None, None),), (0,), 31

    def sample(
        self, states: Array, actions: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Demand is Poisson with the mean 6."""
        levels = states[:, 0] + actions - rng.poisson(6, len(states))
        return levels[:, None], 5.0 * (actions > 0) + np.maximum(levels, -4 * levels)

    def optimum(self) -> Batched:
        """At a level of 4 or less, order up to 10."""
        return Batched(lambda states: np.where(states <= 4, 10 - states, 0).clip(max=30)[:, 0])


class Gambler:
    """Stakes are won with the chance 0.4, and a fortune of 50 must reach 100 before it is gone."""

    bounds, start, n_actions = (100,), (50,), 51

    def allowed(self, states: Array) -> Array:
        """The stakes that neither overdraw nor overshoot, and none."""
        return np.arange(51) <= np.minimum(states, 100 - states)

    def sample(
        self, states: Array, actions: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Winning is a loss of −1."""
        after = states[:, 0] + np.where(rng.random(len(states)) < 0.4, actions, -actions)
        return after[:, None], -1.0 * ((after == 100) & (actions > 0))

    def optimum(self) -> Batched:
        """Bold play (Dubins and Savage 1965)."""
        return Batched(lambda states: np.minimum(states, 100 - states)[:, 0])


class Stages:
    """Four stages in a row, of which the first meets demand. Each orders 0 to 14 from the next.

    A state has each stage's stock. What is sent in one period can be used in the next.
    """

    bounds, start, n_actions = ((None, None), None, None, None), (0, 0, 0, 0), (15,) * 4
    holding, shortage = np.array([1.0, 0.75, 0.5, 0.25]), 9.0

    def sample(
        self, states: Array, actions: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Demand is Poisson with the mean 5. Goods on the way cost as at their sender."""
        left = states.copy()
        left[:, 0] -= rng.poisson(5, len(states))
        loss = np.maximum(left, 0) @ self.holding + self.shortage * np.maximum(-left[:, 0], 0)
        actions[:, :-1] = np.minimum(actions[:, :-1], states[:, 1:])
        left[:, 1:] -= actions[:, :-1]
        return left + actions, loss

    def optimum(self) -> Batched:
        """The best echelon base stocks, which are optimal (Clark and Scarf 1960)."""

        def orders(states: Array, levels: Array) -> Array:
            return np.clip(levels - states.cumsum(axis=1), 0, 14)

        return Batched(partial(orders, levels=tuned_levels(self, orders, 6 * np.arange(2, 6))))
