"""The data of one update of `iteration`, from one block of runs. A worker can collect it.

Each run is split in two *branches*. One takes the policy's action and the other a different one,
and from then on both follow the policy on the same random numbers. The difference between their
returns thus shows what the action was worth, with little noise, and the critic also meets the
states that the policy alone would never visit.

Notation
    c     The loss of a step, and then its cost for each constraint.
    h     The critic, with an output for each of those.
    δ_t   c_t + h(x_{t+1}) − h(x_t), less its mean, which estimates the average of c. For a total
          there is no such average, and h is 0 where a run has ended.
    λ     The return of x_t is h(x_t) + Σ_k λ^k δ_{t+k}.
    Q     c(x, a) + γ h(y), with y drawn after (x, a), and γ = 1 without a discount.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import with_restarts
from alp_gym.policies.base import Policy
from alp_gym.policies.perceptron import Perceptron, PerceptronPolicy, soft_minima
from alp_gym.support.arrays import Floats, Ints
from planners.common.constraints import Limits
from planners.dual.neural.constants import NEURAL
from planners.values.lstd import LOOKAHEAD


class Sample(NamedTuple):
    """What a block saw. The samples of several blocks are joined along their first axes.

    Attributes:
        runs: Where the runs now stand.
        states, returns: `(pairs, 2, ...)`: the states of both branches, and their returns.
        errors: The same shape: each return less the critic's value.
        costs, drifts: `(pairs, costs)`: c_t, and c_t + h(x_{t+1}) − h(x_t), of the first branch.
        tried: Some of the states.
        actions, weights, values: `(tried, k, ...)`: a few actions in each of those, their weights
            in the actor's regression, and their Q less its weighted mean.
    """

    runs: Ints
    states: Ints
    returns: Floats
    errors: Floats
    costs: Floats
    drifts: Floats
    tried: Ints
    actions: Ints
    weights: Floats
    values: Floats


@dataclass(frozen=True)
class Sampler:
    """The problem and the present networks.

    Attributes:
        model, limits, discount, totals: The problem.
        actor, critic: The policy, and h.
        guide, guidance: Another policy, and the share of the steps in which it acts.
    """

    model: BaseModel
    limits: Limits
    discount: float | None
    totals: bool
    actor: PerceptronPolicy
    critic: Perceptron
    guide: Policy
    guidance: float

    def __call__(self, job: tuple[Ints, int]) -> Sample:
        """The sample from these runs, with the random numbers of this seed."""
        runs, rng = job[0], np.random.default_rng(job[1])
        paths, costs, drawn = self._paths(runs, rng)
        values = self._values(paths)
        following = values[1:] if len(drawn) == 1 else self._values(drawn).mean(axis=0)
        drifts = costs + following - values[:-1]
        average = 0.0 if self.totals else drifts.mean(axis=(0, 1, 2))
        errors = _summed(drifts - average, _trace_decay(values[..., 0]))
        states, returns, errors, costs, drifts = (
            by_step.reshape(-1, *by_step.shape[2:])
            for by_step in (paths[:-1], values[:-1] + errors, errors, costs, drifts)
        )
        everywhere = states.reshape(-1, states.shape[2])
        if self.totals:  # the start may never recur, and after the end nothing matters
            everywhere = np.vstack([runs, runs, everywhere[~self.model.has_ended(everywhere)]])
        tried = everywhere[rng.integers(len(everywhere), size=NEURAL.tried)]
        measured = returns.astype(np.float32), errors, costs[:, 0], drifts[:, 0]
        return Sample(paths[-1, :, 0], states, *measured, tried, *self._look_ahead(tried, rng))

    def _values(self, states: Ints) -> Floats:
        values = self.critic(rows := states.reshape(-1, states.shape[-1]))
        values[self.model.has_ended(rows)] = 0
        return values.reshape(*states.shape[:-1], -1)

    def _draw(self, states: Ints, actions: Ints, seed: int, restarts: bool) -> tuple[Ints, Floats]:
        """Next states `(draws, n, d)` and c. Calls with one seed share their random numbers."""
        rng = np.random.default_rng(seed)
        after, loss = self.model.draw_several(states, actions, rng, NEURAL.draws)
        if restarts and self.discount:
            after = with_restarts(self.model, after, self.discount, np.random.default_rng(seed + 1))
        return after, np.column_stack([loss, self.limits.costs(states, actions)])

    def _act(self, states: Ints, guided: Ints, seed: int) -> Ints:
        rng = np.random.default_rng(seed)
        actions = self.actor.act(states, rng)
        if len(guided):
            actions[guided] = self.guide.act(states[guided], rng)
        return actions

    def _paths(self, runs: Ints, rng: np.random.Generator) -> tuple[Ints, Floats, Ints]:
        """The states `(steps + 1, runs, 2, d)` after the split, c, and every next state drawn."""
        paths, costs, drawn = [], [], []
        branches = [runs, runs]
        for step in range(NEURAL.path_steps + 1):
            guided = np.flatnonzero(rng.random(len(runs)) < self.guidance)
            decisions, events = rng.integers(2**62, size=2).tolist()
            actions = [self._act(branches[0], guided, decisions)]
            if step == 0:
                actions.append(self._other_actions(runs, actions[0], rng))
            else:
                actions.append(self._act(branches[1], guided, decisions))
            outcomes = [
                self._draw(*pair, events, True) for pair in zip(branches, actions, strict=True)
            ]
            branches = [after[0] for after, _ in outcomes]
            drawn.append(np.stack([after for after, _ in outcomes], axis=2))
            costs.append(np.stack([cost for _, cost in outcomes], axis=1))
            paths.append(drawn[-1][0])
        return np.stack(paths), np.stack(costs[1:]), np.stack(drawn[1:], axis=1)

    def _interest(self, states: Ints, rng: np.random.Generator) -> Floats:
        """How much each choice deserves a trial: most if it is nearly the best, and never not.

        Of several decisions, only one is tried in a state.
        """
        form, allowed = self.model.actions, self.model.action_masks(states)
        nearly_best = soft_minima(form, self.actor.network(states), allowed, self.actor.temperature)
        uniform = soft_minima(form, np.zeros(allowed.shape), allowed, 1.0)
        interest = nearly_best + NEURAL.uniform_trials * (uniform - nearly_best)
        if form.parts is None:
            return np.asarray(interest)
        tried = rng.integers(len(form.parts), size=(len(states), 1))
        return np.asarray(interest * (np.arange(len(form.parts)).repeat(form.parts) == tried))

    def _with_choices(self, actions: Ints, choices: Ints) -> Ints:
        """The actions, with these choices in the layout of the masks put in."""
        edges, changed = self.model.actions.edges, actions.copy()
        parts = np.searchsorted(edges, choices, "right") - 1
        changed.reshape(len(choices), -1)[np.arange(len(choices)), parts] = choices - edges[parts]
        return changed

    def _other_actions(self, states: Ints, taken: Ints, rng: np.random.Generator) -> Ints:
        """An action that differs from the one taken in one choice, where the state has one."""
        interest = self._interest(states, rng)
        keys = interest / rng.exponential(size=interest.shape)
        places = taken.reshape(len(states), -1) + self.model.actions.edges[:-1]
        np.put_along_axis(keys, places, np.finfo(float).tiny, axis=1)
        return self._with_choices(taken, keys.argmax(axis=1))

    def _look_ahead(self, states: Ints, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
        """The last three fields of a `Sample`.

        The choices are drawn by their interest, without replacement. Each weight is the interest
        over the chance of being drawn, as in priority sampling. All meet the same random numbers.
        """
        form, interest = self.model.actions, np.pad(self._interest(states, rng), ((0, 0), (0, 1)))
        usual = (
            np.zeros(len(states), np.int64) if form.parts is None else self.actor.act(states, rng)
        )
        keys = interest / rng.exponential(size=interest.shape)
        count = min(NEURAL.tried_actions, np.diff(form.edges).max())
        order = np.argpartition(-keys, range(count + 1), axis=1)[:, : count + 1]
        threshold = np.take_along_axis(keys, order[:, -1:], axis=1) + 1e-30
        weights = np.take_along_axis(interest, order[:, :-1], axis=1)
        weights /= np.maximum(-np.expm1(-weights / threshold), 1e-30)
        weights /= weights.sum(axis=1, keepdims=True)
        actions, seed = np.where(weights > 0, order[:, :-1], order[:, :1]), int(rng.integers(2**62))
        by_action = []
        for column in actions.T:
            after, costs = self._draw(states, self._with_choices(usual, column), seed, False)
            by_action.append(costs + (self.discount or 1.0) * self._values(after).mean(axis=0))
        values = np.stack(by_action, axis=1)
        values -= (weights[..., None] * values).sum(axis=1, keepdims=True)
        return actions, weights.astype(np.float32), values.astype(np.float32)


def _trace_decay(values: Floats) -> float:
    """λ. The returns look ahead for a share of the correlation time of the critic's values."""
    steps = float(np.mean(np.diff(values, axis=0).astype(float) ** 2))
    memory = 2 * float(values.var(dtype=float)) / steps if steps else 0.0
    return 1 - 1 / max(LOOKAHEAD * memory, NEURAL.least_horizon)


def _summed(errors: Floats, decay: float) -> Floats:
    """Σ_k λ^k δ_{t+k} for each step t, in place."""
    for step in reversed(range(len(errors) - 1)):
        errors[step] += decay * errors[step + 1]
    return errors
