"""The critic of `actor_critic` for a Markov model: differential values, fitted by LSTD.

The notation is that of `lstd`. A *ridge* is a soft hinge along a direction of the states,

    r(x) = √(1 + t²) − t,      t = wᵀx + b.

The *factors* are 1, the standardised variables, and ridges at the places where values bend: where a
variable nears 0 or its bound, and where the variables that a decision claims, or all of them, reach
their usual total. The test functions are products of two factors, and some further ridges along
random directions (Rahimi and Recht 2007). Their drift is the model's own, so a sample of states is
all that the fit needs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.results import half_width
from alp_gym.events import matrices
from alp_gym.events.model import EventModel
from alp_gym.models.measures import STATE
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import parallel_map
from planners.dual import lstd
from planners.dual.sampling import Sample
from planners.dual.scores.actor import Gaps, improved, near_ties
from planners.dual.scores.actor_critic import ActorCritic, ActorPosition
from planners.dual.scores.constants import CRITIC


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


def ridge_basis(model: EventModel, states: Ints, rng: np.random.Generator) -> RidgeBasis:
    """A basis for the region of a sample of states."""
    bounds, n = np.array(model.bounds), states.shape[1]
    spread, eye = np.maximum(states.std(axis=0), 0.3), np.eye(n)
    claimed = np.add.reduceat(model.claims, model.actions.firsts) > 0
    sums = np.unique(1.0 * claimed[claimed.sum(axis=1) > 1], axis=0)
    total = 1.0 * (np.arange(n) < len(model.measures.labels(STATE)))

    def bending(direction: Floats, share: float) -> tuple[Floats, float]:
        """The ridge that bends at this quantile of the sample."""
        heights = states @ direction
        sharpness = CRITIC.sharpness / max(heights.std(), 1.0)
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
    near = _nearness(model)
    for _ in range(CRITIC.ridges):
        odds = near[rng.integers(n)] + 1e-3 / n
        among = rng.choice(n, rng.integers(1, 5), p=odds / odds.sum())
        direction = rng.normal(size=len(among)) @ eye[among] / spread
        if rng.random() < 0.25:
            direction = direction * 0.3 + total / max((states @ total).std(), 1.0)
        units.append(bending(direction, rng.random()))
    directions, offsets = map(np.array, zip(*units, strict=True))
    left, right = _closest_pairs(supports, near, n)
    return RidgeBasis(np.ascontiguousarray(directions.T), offsets, left, right, len(supports))


def _nearness(model: EventModel) -> Floats:
    """For two variables, a number that falls with the events and decisions between them."""
    claimed = np.add.reduceat(model.claims, model.actions.firsts)
    links = np.vstack([abs(matrices.event_changes(model.table)).toarray(), claimed])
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
    kept = np.sort(order[: max(CRITIC.products, 3 * len(supports))])
    return left[kept], right[kept]


class FittedActorCritic(ActorCritic):
    """Its gaps come from a look one step ahead at values, which it fits anew in each round.

    The values may be wrong, so a step gives only a *challenger*, which must hold its own against
    the actor on the same random numbers.
    """

    def simulate(self, position: ActorPosition, number: int) -> tuple[ActorPosition, Sample]:
        """See `ActorCritic`. The winner becomes the actor, and sets the next step's length."""
        sample = self.sample(position.actor, position.runs, number + 1)
        if position.challenger is None:
            return position, sample
        trial = self.sample(position.challenger, position.runs, number + 1)
        rise = (trial.averages - sample.averages) @ self.priced(position.prices)
        before, after = (self.model.deadlocked(one.runs.states).sum() for one in (sample, trial))
        if after > before or rise.mean() > CRITIC.tolerance * half_width(rise):
            return replace(position, length=position.length * CRITIC.shrinkage), sample
        factor = CRITIC.growth if rise.mean() < -half_width(rise) else CRITIC.decay
        return replace(position, actor=position.challenger, length=position.length * factor), trial

    def improve(
        self, position: ActorPosition, sample: Sample, excess: float, number: int, size: float
    ) -> ActorPosition:
        """See `ActorCritic`. It remembers the basis, the LSTD equations so far with older ones
        fading, and the last flow imbalance."""
        task, states, memory = self.task, sample.states, position.memory
        model = position.actor.model.in_continuous_time()
        basis = (
            RidgeBasis(**memory["basis"])
            if memory
            else ridge_basis(model, states, task.streams("ridges"))
        )
        ahead = LookAhead(model, basis, self.priced(position.prices), task.discount or 1.0)
        rng = task.streams("noise", number)
        usual, changes = near_ties(position.actor, states, rng, CRITIC.noise)
        system, imbalance = ahead.lstd_system(states, usual)
        system += CRITIC.retention * memory.get("system", 0.0)
        gaps = ahead.gaps(lstd.solve(system), states, usual, changes)
        challenger = improved(position.actor, states, gaps, size * position.length)
        memory = {"basis": basis._asdict(), "system": system, "imbalance": imbalance}
        return replace(position, challenger=challenger, memory=memory)


class LookAhead:
    """Looks one step ahead from pairs of a state and a request.

    Args:
        model: The model, in continuous time.
        basis: The test functions.
        loss: The weight of each measure in the priced loss.
        discount: The weight of the next state's value.
    """

    def __init__(self, model: EventModel, basis: RidgeBasis, loss: Floats, discount: float) -> None:
        self._model, self._basis, self._loss, self._discount = model, basis, loss, discount

    def lstd_system(self, states: Ints, requests: Ints) -> tuple[Floats, float]:
        """The LSTD equations of a sample as `[matrix | right side]`, and its flow imbalance."""
        equations = lstd.equations(
            lambda part: self._rows(states[part], requests[part]),
            lstd.weights_by_size(states),
            list(chunks(len(states), lstd.PIECE)),
        )
        own = np.abs(equations.system.diagonal())
        return equations.with_ridge(CRITIC.ridge * (own + np.median(own[1:]))), equations.imbalance

    def _rows(self, states: Ints, requests: Ints) -> tuple[Floats, Floats, Floats]:
        """Ψ, A Ψ and ℓ in these states."""
        basis, (after, chances, measures) = self._basis, self._model.describe(states, requests)
        factors, ridges = basis.parts(states)
        there, further = basis.parts(after.reshape(-1, states.shape[1]))
        there = there.reshape(*chances.shape, -1)
        moments = (there * chances[:, :, None]).transpose(0, 2, 1) @ there
        further = (chances[:, None] @ further.reshape(*chances.shape, -1))[:, 0]
        tests = basis.tests(factors, ridges)
        ahead = np.hstack([moments[:, basis.left, basis.right], further])
        return tests, self._discount * ahead - tests, measures @ self._loss

    def gaps(self, weights: Floats, states: Ints, usual: Ints, changes: Ints) -> Gaps:
        """Those of the `near_ties` that change something. Large ones are damped, so that a few do
        not rule the step."""
        rows, noises = np.nonzero(changes.any(axis=2))
        changes, gaps = changes[rows, noises], np.zeros(len(rows))
        if len(rows):
            distinct, places = np.unique(rows, return_inverse=True)
            gaps = self.values(weights, states[rows], usual[rows] + changes)
            gaps -= self.values(weights, states[distinct], usual[distinct])[places]
        if gaps.any():
            units = np.abs(changes).sum(axis=1)
            gaps = np.arcsinh(gaps / units / np.median(np.abs(gaps / units)[gaps != 0])) * units
        return Gaps(states[rows], changes, gaps)

    def values(self, weights: Floats, states: Ints, requests: Ints) -> Floats:
        """Q for each state's request, with the values Ψw."""

        def values(part: slice) -> Floats:
            after, chances, measures = self._model.describe(states[part], requests[part])
            distinct = StateIndex(states.shape[1])
            columns = distinct.add(after.reshape(-1, states.shape[1])).reshape(chances.shape)
            ahead = np.einsum(
                "nk,nk->n", chances, self._basis.values(distinct.states, weights)[columns]
            )
            return np.asarray(measures @ self._loss + self._discount * ahead)

        return np.concatenate(parallel_map(values, chunks(len(states), lstd.PIECE)))
