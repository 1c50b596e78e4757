"""The critic of `actor_critic` for a Markov model: differential values, fitted by LSTD.

The test functions are `ridges`, and the notation is that of `lstd`.
"""

from dataclasses import replace

import numpy as np

from alp_gym.evaluation.results import half_width
from alp_gym.events.model import EventModel
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import parallel_map
from planners.dual.sampling import Sample
from planners.dual.scores.actor import Gaps, improved, near_ties
from planners.dual.scores.actor_critic import ActorCritic, ActorPosition
from planners.dual.scores.constants import CRITIC
from planners.values import lstd
from planners.values.ridges import RidgeBasis, regular, ridge_basis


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
        return regular(equations, CRITIC.damping), equations.imbalance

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
