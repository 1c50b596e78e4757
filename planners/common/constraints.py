"""Bounds on long-run averages other than the loss.

With the occupancy μ(x, a), constraint j has a cost c_j and a bound b_j, and asks that

    Σ_{x, a} μ(x, a) c_j(x, a) ≤ b_j,

which is linear in μ. Its *excess* is the left side less b_j, as a share of b_j. Its *shadow price*
is the rate at which the least loss falls as b_j rises.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.checker import probe_pairs
from alp_gym.models.measures import STATE, due_name
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints
from planners.common.units import typical

_LATE = "service level"
SLACK = 0.01
"""By how much of itself an approximate planner's estimate may pass a bound."""
EXCESS_CHARGE = 3.0
"""In a search, passing a bound by 1% counts as 3% more loss, so that it seldom pays."""


class UnmetBoundsError(ValueError):
    """No policy that a planner found meets the constraints. `closest` is the one that came
    nearest, with its report."""

    closest: Policy


@dataclass(frozen=True)
class Constraint:
    """The long-run average of a cost must be at most `bound`.

    Attributes:
        name: What the report calls it.
        cost: A function from states `(n, d)` and action numbers `(n,)` to costs `(n,)`.
        bound: The largest average that is accepted.
    """

    name: str
    cost: Callable[[Ints, Ints], Floats] | tuple[Any, ...]
    bound: float

    def __post_init__(self) -> None:
        checks.number(f"the bound on {self.name}", self.bound)
        if not (callable(self.cost) or isinstance(self.cost, tuple)):
            raise checks.wrong("cost", self.cost, "a function of states and actions")

    @classmethod
    def queue(cls, name: str, bound: float) -> "Constraint":
        """A bound on the mean length of a network's queue.

        Args:
            name: The queue's name.
            bound: The largest mean length that is accepted.
        """
        return cls(f"mean {name}", ("queue", name), bound)

    @classmethod
    def utilisation(cls, name: str, bound: float) -> "Constraint":
        """A bound on the share of its time that a server or a pool is busy.

        Args:
            name: The name of the server or the pool.
            bound: The largest share that is accepted.
        """
        return cls(f"utilisation of {name}", ("server", name), bound)

    @classmethod
    def abandonment(cls, name: str, bound: float) -> "Constraint":
        """A bound on the share of the jobs offered to a queue that abandon it.

        Args:
            name: The name of a queue that has `patience`.
            bound: The largest share that is accepted.
        """
        checks.number(f"the bound on abandonment of {name}", bound, 0, 1)
        return cls(f"abandonment of {name}", ("queue with patience", name), bound)

    @classmethod
    def service_level(
        cls, name: str, share: float, within: float | str | None = None
    ) -> "Constraint":
        """At least a share of a queue's jobs must begin service within a time.

        Only `DualALP` takes it. A report shows it as a bound on the share that does not, lost jobs
        included.

        Args:
            name: The queue's name.
            share: The least share that is accepted, such as 0.8.
            within: The time, as a number or with a unit. By default the queue's `target_wait`.
        """
        checks.fraction(f"the service level of {name}", share)
        return cls(f"share of {name} past the target", (_LATE, name, within), 1 - share)

    @classmethod
    def on_time(cls, name: str, share: float) -> "Constraint":
        """At least a share of a stream's jobs must leave the network, served, within their `due`.

        It is taken and reported as a `service_level` is.

        Args:
            name: The name of a source or a queue that has a `due`.
            share: The least share that is accepted, such as 0.95.
        """
        checks.fraction(f"the share of {name} on time", share)
        return cls(f"share of {name} past due", (_LATE, due_name(name), None), 1 - share)


@dataclass(frozen=True, kw_only=True)
class Constrained:
    """The settings of a planner that takes constraints.

    Attributes:
        max_drop: The largest share of arriving jobs that may be dropped.
        max_abandon: The largest share of arriving jobs that may abandon.
        constraints: Other bounds.
        discount: Minimise the discounted loss in place of the average loss. Constraints then
            bound discounted sums times `1 - discount`.
    """

    max_drop: float | None = None
    max_abandon: float | None = None
    constraints: Sequence[Constraint] = ()
    discount: float | None = None
    _takes_totals: ClassVar[bool] = False
    """Whether `discount=1` may ask for the total loss until a run has ended."""

    def __post_init__(self) -> None:
        for name, cap in self.caps.items():
            checks.number(name, cap, 0, 1)
        if self.discount is not None:
            self._check_discount()
        given: Any = self.constraints
        if not isinstance(given, Sequence) or not all(isinstance(c, Constraint) for c in given):
            raise checks.wrong("constraints", given, "a list of Constraint objects")

    def _check_discount(self) -> None:
        if not self._takes_totals:
            checks.fraction("discount", self.discount)
        elif not checks.number("discount", self.discount, 0, 1):
            raise checks.wrong("discount", self.discount, "a number above 0 and at most 1")

    def simulated_model(self, model: BaseModel) -> BaseModel:
        """The model, with the measures of waits if some constraint is a service level."""
        levels: list[Any] = [c.cost for c in self.constraints if c not in self.markov_constraints]
        return model.with_waits({name: time for _, name, time in levels}) if levels else model

    @property
    def markov_constraints(self) -> list[Constraint]:
        """Those of `constraints` that are not service levels."""
        return [c for c in self.constraints if callable(c.cost) or c.cost[0] != _LATE]

    @property
    def caps(self) -> dict[str, float]:
        """Those of `max_drop` and `max_abandon` that are set."""
        caps = {"max_drop": self.max_drop, "max_abandon": self.max_abandon}
        return {name: cap for name, cap in caps.items() if cap is not None}


_MEASURES = {
    "max_drop": "drop_share",
    "max_abandon": "abandon_share",
    "queue": STATE,
    "queue with patience": "abandonments",
    "server": "utilisation",
}
"""The measure that each kind of named cost is an entry of."""


def _late_weights(model: BaseModel, name: str, bound: float) -> Floats:
    """A cost that is at most the bound just when missed / ended is, and is near that ratio."""
    if "missed" not in model.measures:
        raise ValueError(
            "constraints: a service level depends on the ages of the jobs, which no state shows, "
            "so only DualALP can meet one"
        )
    weights = model.measures.weights
    return weights("missed", name) - bound * (weights("ended", name) - weights("one"))


def _weights(model: BaseModel, constraint: Constraint) -> Floats:
    """The weights of the measures that make up a named cost."""
    kind, name, *_ = cast(tuple[Any, ...], constraint.cost)
    if kind == _LATE:
        return _late_weights(model, name, constraint.bound)
    if "drop_share" not in model.measures:
        raise model.refusal("a bound on drops, a queue or a server", Offer.EVENTS)
    if _MEASURES[kind] not in model.measures:
        raise ValueError(
            f"{'constraints' if name else kind}: a cap on abandonment needs a queue whose jobs "
            "wait and have `patience`, and this network has none"
        )
    return model.measures.weights(_MEASURES[kind], name, called=kind)


class Limits:
    """A planner's constraints on one model. `max_drop` and `max_abandon` come first.

    Attributes:
        names, bounds: The name and the bound of each constraint.
        weights: For each constraint the weights of the measures; None if any is a function.
        scales: What an excess is measured against: the bound, or if that is 0, a small share of a
            typical cost.
    """

    def __init__(self, model: BaseModel, settings: Constrained) -> None:
        self._model = model = model.underlying
        caps = [Constraint(name, (name, None), cap) for name, cap in settings.caps.items()]
        self._all = [*caps, *settings.constraints]
        self.names = [constraint.name for constraint in self._all]
        if len(set(self.names)) < len(self.names):
            raise checks.wrong("constraints", self.names, "different names")
        self.bounds = np.array([constraint.bound for constraint in self._all], float)
        self._costs: list[Any] = [
            c.cost if callable(c.cost) else _weights(model, c) for c in self._all
        ]
        self.weights = None if any(map(callable, self._costs)) else np.array(self._costs)
        self.scales = np.abs(self.bounds)
        for j in np.flatnonzero(self.bounds == 0):
            usual = (
                typical(self.costs(*probe_pairs(model))[:, j]) if callable(self._costs[j]) else 1
            )
            self.scales[j] = 1e-4 * usual

    def __len__(self) -> int:
        return len(self._all)

    @property
    def weight_matrix(self) -> Floats:
        """`weights` as `(constraints, measures)`, also where there is no constraint."""
        return np.reshape(np.asarray(self.weights), (len(self), self._model.measures.size))

    def costs(self, states: Ints, actions: Ints) -> Floats:
        """`(n, constraints)`: each pair's costs."""
        costs = np.empty((len(states), len(self)))
        for j, cost in enumerate(self._costs):
            if not callable(cost):
                costs[:, j] = self._model.expected_measures(states, actions) @ cost
                continue
            values = cost(states, actions)
            if np.shape(values) != (len(states),) or not np.isfinite(values).all():
                raise checks.wrong(f"the cost of {self.names[j]}", values, "a finite number a pair")
            costs[:, j] = values
        return costs

    def cost(self, j: int, states: Ints, actions: Ints) -> Floats:
        """One column of `costs`."""
        return self.costs(states, actions)[:, j]

    def with_loss(self, states: Ints, actions: Ints) -> Floats:
        """`(n, 1 + constraints)`: each pair's loss, and then its costs."""
        return np.column_stack([self._model.loss(states, actions), self.costs(states, actions)])

    def excess(self, values: Sequence[float] | Floats) -> float:
        """The most by which these averages pass their bounds, as a share of the bound."""
        return float(np.max((values - self.bounds) / self.scales, initial=0.0))

    def margin(self, values: Sequence[float] | Floats) -> float:
        """The share of its loss by which a policy with these averages must beat the others. A
        service level is a promise that fresh runs should keep too, so it is risky to be near."""
        nearness = self.excess(values + SLACK * self.scales)
        return EXCESS_CHARGE * nearness * self._model.has_service_level

    def refusal(
        self, closest: Policy, lowest: Sequence[float] | Floats, proven: bool
    ) -> ValueError:
        """The error for bounds that cannot be met.

        Args:
            closest, lowest: The policy that came closest, and its averages.
            proven: Whether it is known that no policy comes closer.
        """
        reached = " and ".join(f"{value:.6g}" for value in lowest)
        missed = [f"{n} = {b:g}" for n, b in zip(self.names, self.bounds, strict=True)]
        which = (
            "the lowest that can be met is" if proven else "the lowest that this planner found is"
        )
        if len(self) > 1:
            which = f"the closest that {'any policy comes' if proven else 'this planner came'} is"
        error = UnmetBoundsError(f"cannot meet {' and '.join(missed)}: {which} {reached}")
        error.closest = closest
        return error

    def outcome(
        self, values: Sequence[float] | Floats, prices: Sequence[float] | Floats
    ) -> dict[str, Any]:
        """The fields of a report, from each constraint's average and its shadow price."""
        rows = zip(self.names, self.bounds, values, prices, strict=False)
        found = {
            name: {"bound": float(bound), "value": float(value), "shadow_price": float(price)}
            for name, bound, value, price in rows
        }
        return {"constraints": found, "shadow_price": float(prices[0]) if found else None}
