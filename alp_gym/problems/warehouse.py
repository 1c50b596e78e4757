"""One warehouse that supplies several retailers, whose unmet demand is lost.

The warehouse's order and each retailer's are separate decisions. No optimal policy is known, and
the usual rule is an echelon base stock for each location (Clark and Scarf 1960).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from alp_gym.problems.base import MOST_COST, Batched
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints

_MOST_RETAILERS, _MOST_MEAN, _LONGEST_LEAD = 40, 20, 20
_RUNS, _STEPS, _WARM_UP = 256, 200, 40
"""The simulation by which base stocks are tuned."""


class Warehouse:
    """A model in code. Its `rules` has base stocks, which are tuned on their first use.

    A state has, for the warehouse and then for each retailer, the stock and what arrives in each of
    the next `lead_time` − 1 periods. An action has their orders in the same order, each up to three
    standard deviations above its mean demand. The warehouse ships at once, and if it is short, in
    proportion to the orders. Then demand comes, and the stock that is left is paid for.

    Args:
        means: The mean of each retailer's Poisson demand.
        lead_time: The periods until an order can be used, at every location.
        holding, warehouse_holding: The cost of a unit that is left at a retailer, and at the
            warehouse.
        penalty: The cost of a lost sale.
    """

    def __init__(
        self,
        *,
        means: Sequence[float] = (1, 2, 3, 4),
        lead_time: int = 2,
        holding: float = 1.0,
        warehouse_holding: float = 0.5,
        penalty: float = 9.0,
    ) -> None:
        if (
            isinstance(means, str)
            or not np.iterable(means)
            or not 0 < len(means) <= _MOST_RETAILERS
        ):
            raise checks.wrong("means", means, f"from 1 to {_MOST_RETAILERS} numbers")
        own = [checks.number(f"means[{k}]", one, 0, _MOST_MEAN) for k, one in enumerate(means)]
        self._means = np.array([sum(own), *own])
        self._lead = checks.whole("lead_time", lead_time, 1, _LONGEST_LEAD)
        costs = {"warehouse_holding": warehouse_holding, "holding": holding, "penalty": penalty}
        central, local, self._penalty = (checks.number(*one, 0, MOST_COST) for one in costs.items())
        self._holding = np.array([central, *[local] * len(own)])
        self._most = np.ceil(self._means + 3 * np.sqrt(self._means)).astype(np.int64)
        self.n_actions = tuple((self._most + 1).tolist())
        self.bounds = (None,) * (len(self._means) * self._lead)
        self.start = (0,) * len(self.bounds)

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """One period, with the loss as it fell."""
        due = np.asarray(states).reshape(len(states), -1, self._lead)
        stock, wanted = due[:, :, 0], actions[:, 1:].cumsum(axis=1)
        sent = wanted * np.minimum(stock[:, :1], wanted[:, -1:]) // np.maximum(wanted[:, -1:], 1)
        demand = rng.poisson(self._means[1:], wanted.shape)
        left = stock - np.hstack([sent[:, -1:], demand])
        orders = np.hstack([actions[:, :1], np.diff(sent, axis=1, prepend=0)])
        after = np.concatenate([due[:, :, 1:], orders[:, :, None]], axis=2)
        after[:, :, 0] += left.clip(0)
        loss = left.clip(0) @ self._holding + self._penalty * (-left).clip(0).sum(axis=1)
        return after.reshape(states.shape), loss

    def orders(self, states: Ints, levels: Ints) -> Ints:
        """The orders that bring each echelon's stock, with what is on its way, up to its level."""
        positions = states.reshape(len(states), -1, self._lead).sum(axis=2)
        positions[:, 0] = positions.sum(axis=1)
        return np.asarray(np.clip(levels - positions, 0, self._most))

    @cached_property
    def base_stocks(self) -> Ints:
        """The levels that a search by simulation finds best, the warehouse's first."""
        levels = self._means * (self._lead + 1)
        levels[0] += self._means[0] * self._lead
        return tuned_levels(self, self.orders, levels.round().astype(np.int64))

    @property
    def rules(self) -> Mapping[str, Any]:
        """The policy of the `base_stocks`."""
        return {"tuned base stocks": Batched(self._by_base_stocks)}

    def _by_base_stocks(self, states: Ints) -> Ints:
        return self.orders(states, self.base_stocks)


def tuned_levels(model: Any, orders: Callable[[Ints, Ints], Ints], levels: Ints) -> Ints:
    """A local minimum of the simulated loss of a rule, on common random numbers.

    A move changes one level by 1, alone or together with the first level or all the later ones.
    """

    def loss_of(levels: Ints) -> float:
        rng, states, total = np.random.default_rng(0), np.tile(model.start, (_RUNS, 1)), 0.0
        for step in range(_STEPS):
            states, loss = model.sample(states, orders(states, levels), rng)
            total += loss.sum() * (step >= _WARM_UP)
        return total

    single = np.eye(len(levels), dtype=np.int64)
    moves = np.unique(np.vstack([single, single | single[0], single.cumsum(axis=1)]), axis=0)
    least, before = loss_of(levels), np.inf
    while least < before:
        before = least
        for move in np.vstack([moves, -moves]):
            while (loss := loss_of(levels + move)) < least:
                least, levels = loss, levels + move
    return levels
