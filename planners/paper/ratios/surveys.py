"""What a simulation of the base policy shows: ℓᵀμ₀, the policy gradient g, and a sample of ν.

A simple table in continuous time has the gradient of `DualALP`, along whole paths. Any other model
has g = E[ψ Q], with action values Q that look one step ahead to values h (Sutton, McAllester, Singh
and Mansour 2000). Those are fitted by `lstd`. Each constraint has its own gradient, in the same
way.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.evaluation.results import half_width, summarise
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import LOSS
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import as_ints
from alp_gym.policies.base import Policy
from alp_gym.policies.score import Scores
from alp_gym.simulate import chains
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.choice import simulator_for
from alp_gym.simulate.lane_loops import LANES
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.parallel import parallel_map
from planners.common.constraints import Limits
from planners.common.fitting import Streams
from planners.common.visits import revived
from planners.gradient import estimate as paths
from planners.gradient.constants import GRADIENT
from planners.gradient.inputs import Inputs
from planners.paper.ratios.constants import RATIOS
from planners.paper.ratios.menus import by_server, draw_pairs, menu_shape, menus_in
from planners.paper.ratios.moves import Moves, looked_into, moves_of
from planners.paper.ratios.policy import ratio_policy
from planners.values import lstd
from planners.values.ridges import RidgeBasis, regular, ridge_basis

Values = Callable[[Ints], Floats]

_RUNS = GRADIENT.blocks * LANES


class Sample(NamedTuple):
    """Where some runs stand, states along them, and a critic for the loss and for each cost."""

    runs: Chains
    states: Ints
    critics: Sequence[Any] = ()


class Figures(NamedTuple):
    """A policy's averages, as in an evaluation, and those of the constraints' costs."""

    average_loss: float
    half_width: float
    drop_share: float
    costs: Floats
    deadlocked: bool = False


class Survey(NamedTuple):
    """One base policy.

    Attributes:
        scores, sample, result: Its scores, its runs, and its figures.
        inputs, gradients: The inputs b, and the gradient of their weights for the loss and each
            cost.
        weight: How far a gradient is trusted beyond its patterns, or None if it has none.
        losses: Each run's average loss, if other policies can be run on the same random numbers.
    """

    scores: Scores
    sample: Sample
    result: Figures
    inputs: Inputs
    gradients: Floats
    weight: float | None = None
    losses: Floats | None = None


def count_levels(model: BaseModel) -> int:
    """The levels of a policy's tables."""
    return min(max(model.bounds) + 1, RATIOS.levels)


def knots_of(states: Ints, count: int) -> Ints:
    """`(variables, count)`: rising knots, from each variable's least value to about its largest."""
    shares = np.interp(np.linspace(0, 1, count - 1), np.linspace(0, 1, 5), RATIOS.knots)
    knots = np.zeros((states.shape[1], count), np.int64)
    for row, values in zip(knots, states.T, strict=True):
        row[:] = least = values.min()
        if (values > least).any():
            row[1:] = np.quantile(values[values > least], shares, method="nearest")
    steps = np.arange(count)
    return as_ints(np.maximum.accumulate(knots - steps, axis=1) + steps)


def _count_hats(model: BaseModel) -> int:
    return max(1 + len(RATIOS.knots), RATIOS.few_inputs // len(model.bounds))


def too_large(model: BaseModel) -> str | None:
    """The limit on size that the model passes, if any, in words that follow "they take"."""
    (alternatives, options), n = menu_shape(model), len(model.bounds)
    sizes = {
        "variables": (n, GRADIENT.max_variables),
        "alternatives in a decision": (alternatives, RATIOS.most_alternatives),
        "weights in a decision": (options * n * _count_hats(model), RATIOS.most_weights),
    }
    passed = (f"at most {b:,} {what}, not {a:,}" for what, (a, b) in sizes.items() if a > b)
    return next(passed, None)


def inputs_for(model: BaseModel, states: Ints) -> Inputs:
    """Hats that suit this sample."""
    levels = np.arange(count_levels(model))
    count = _count_hats(model)
    knots = knots_of(np.minimum(states, levels[-1]), count)
    hats = [[np.interp(levels, own, unit) for unit in np.eye(count)] for own in knots]
    return Inputs(np.transpose(hats, (0, 2, 1)))


class Surveyor:
    """Makes the surveys of one fit."""

    def __init__(
        self, model: BaseModel, limits: Limits, discount: float | None, streams: Streams
    ) -> None:
        self.model, self.limits, self._discount, self._streams = model, limits, discount, streams
        alternatives, options = menu_shape(model)
        states = min(RATIOS.states, RATIOS.entries // (options * max(alternatives, options)))
        self._looked_into, self._samples = looked_into(model), states // _RUNS
        self._weights = None
        if limits.weights is not None:
            self._weights = np.vstack([model.measures.weights(LOSS), limits.weight_matrix])
        lacking = discount or model.lacks(Offer.JOBS, Offer.IDLING, *paths.NEEDS)
        self._has_paths = not lacking and self._weights is not None

    def warm_up(self, policy: Policy, runs: Chains | None = None) -> Sample:
        """Runs of any policy, after some steps."""
        runs = runs or Chains.begin(self.model, _RUNS, self._streams("rounds"))
        runs, _, states = self._simulate(policy, runs, 0)
        return Sample(runs, states)

    def moves(self, scores: Scores, states: Ints, rng: np.random.Generator) -> tuple[Moves, Floats]:
        """The moves of a pair of requests in each state, and the pairs' `changes`."""
        pairs = draw_pairs(menus_in(self.model, scores, states), rng)
        moves = moves_of(self._looked_into, self.limits, states, pairs, self._discount, rng)
        return moves, pairs.changes

    def __call__(self, scores: Scores, last: Sample, number: int) -> Survey:
        """Continue the runs under these scores, for round `number` of a start."""
        inputs = inputs_for(self.model, last.states)
        survey = self._along_paths if self._has_paths else self._by_values
        return survey(scores, inputs, last, number)

    def gain(self, old: Survey, new: Survey, number: int) -> tuple[float, float]:
        """How much lower the new loss is, and the half-width of that. The old policy is run on the
        new one's random numbers, if that gives the narrower interval."""
        before, after = old.result, new.result
        gains = [
            (
                before.average_loss - after.average_loss,
                math.hypot(before.half_width, after.half_width),
            )
        ]
        if new.losses is not None:
            _, averages, _ = self._simulate(
                ratio_policy(self.model, old.scores), old.sample.runs, number
            )
            paired = self.model.measures.loss(averages) - new.losses
            gains.append((float(paired.mean()), half_width(paired)))
        return min(gains, key=lambda gain: gain[1])

    def _simulate(self, policy: Policy, runs: Chains, number: int) -> tuple[Chains, Floats, Ints]:
        """Where the runs end, each one's averages, and some states of each, run after run."""
        simulator, samples = simulator_for(self.model, policy, self._discount), self._samples
        steps = (
            RATIOS.steps if policy.score_rule and simulator.parallel else RATIOS.uncompiled_steps
        )
        steps = samples * math.ceil(steps * (1 + number / GRADIENT.growth_rounds) / samples)
        runs, sums, trace = chains.run(simulator, revived(self.model, runs), steps, samples)
        return runs, sums / steps, as_ints(np.concatenate(trace))

    def _figures(self, means: Floats, width: float, averages: Floats, runs: Chains) -> Figures:
        drop_share = summarise(self.model.measures, averages, method="simulation").drop_share
        deadlocked = bool(self.model.deadlocked(runs.states).any())
        return Figures(float(means[0]), width, drop_share, means[1:], deadlocked)

    def _along_paths(self, scores: Scores, inputs: Inputs, last: Sample, number: int) -> Survey:
        policy, runs, losses = by_server(self.model, scores), last.runs, np.asarray(self._weights)
        critics = last.critics or [paths.Critic.first(policy.model)] * len(losses)
        for _ in range(1 if last.critics else 1 + GRADIENT.rounds_without_step):
            found = [
                paths.estimate_gradient(policy, inputs, loss, runs, critic, number)
                for loss, critic in zip(losses, critics, strict=True)
            ]
            runs, critics = found[0].runs, [one.critic for one in found]
        means = np.array([critic.gain for critic in critics])
        return Survey(
            scores,
            Sample(runs, as_ints(found[0].states), critics),
            self._figures(means, found[0].half_width, found[0].averages, runs),
            inputs,
            np.array([one.gradient for one in found]),
            paths.weight_beyond_patterns(policy.model, number),
        )

    def _by_values(self, scores: Scores, inputs: Inputs, last: Sample, number: int) -> Survey:
        """The last round's values serve the averages as a control variate, where that helps."""
        model, rng = self.model, self._streams("pairs", number)
        runs, averages, states = self._simulate(ratio_policy(model, scores), last.runs, number)
        moves, changes = self.moves(scores, states, rng)
        critics = _fitted_values(moves, ridge_basis(model, states, rng))
        gaps = moves.further_costs + moves.further_drift @ _values_of(critics, moves.states)
        weighted = inputs.at(states).T / len(states)
        gradients = np.array([weighted @ (changes * gap[:, None]) for gap in gaps.T])

        by_state = [moves.costs] * (self._weights is None)
        if last.critics and self._looked_into is model:
            by_state.append(moves.costs + moves.drift @ _values_of(last.critics, moves.states))
        by_run = [one.reshape(_RUNS, self._samples, -1).mean(axis=1) for one in by_state]
        by_run += [] if self._weights is None else [averages @ self._weights.T]
        best = [min(ways, key=half_width) for ways in np.transpose(by_run, (2, 0, 1))]
        result = self._figures(np.mean(best, axis=1), half_width(best[0]), averages, runs)
        sample, losses = Sample(runs, states, critics), model.measures.loss(averages)
        return Survey(scores, sample, result, inputs, gradients, losses=losses)


def _values_of(critics: Sequence[Values], states: Ints) -> Floats:
    """`(states, critics)`: h."""

    def values(part: slice) -> Floats:
        return np.column_stack([critic(states[part]) for critic in critics])

    return np.vstack(parallel_map(values, chunks(len(states), 4 * lstd.PIECE)))


def _fitted_values(moves: Moves, basis: RidgeBasis) -> list[Values]:
    """h for the loss and for each cost. States go in order, so that a piece shares successors."""
    visits = np.bincount(moves.own)
    states, n = moves.states[: len(visits)], len(moves.own)
    order = np.lexsort(states.T)
    means = sparse.csr_array((1 / visits[moves.own], (moves.own, np.arange(n))))[order]
    drift, costs = means @ moves.drift, means @ moves.costs

    def rows(piece: slice) -> tuple[Floats, Floats, Floats]:
        reached = np.union1d(drift[piece].indices, order[piece])
        tests = basis.tests(*basis.parts(moves.states[reached]))
        own = tests[np.searchsorted(reached, order[piece])]
        return own, drift[piece][:, reached] @ tests, costs[piece]

    weights = (visits * lstd.weights_by_size(states))[order]
    equations = lstd.equations(rows, weights, list(chunks(len(states), lstd.PIECE)))
    solved = np.atleast_2d(lstd.solve(regular(equations, RATIOS.ridge)))
    return [partial(basis.values, weights=own) for own in solved]
