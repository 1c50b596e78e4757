"""The actor of `actor_critic`: a rule's scores, and the step that moves them.

Notation
    s(x)     The scores. The policy's efforts u(x) are the assignment with the highest total score.
    b(x)     The inputs: 1, and hats on a few knots of each variable, which are level past the last.
    Q(x, u)  The critic's action values.

In each sampled state, normal noise is added to the scores, and gives other efforts u′. These are
the assignments that nearly tie, found with no list of joint actions. A regression

    Q(x, u′) − Q(x, u) ≈ Σ_a (u′_a − u_a) w_aᵀ b(x)

gives the natural gradient w of the policy with that noise (Sutton, McAllester, Singh and Mansour
2000; Kakade 2001), and the step is s_a ← s_a − η w_aᵀ b. What it adds is bounded, so in long queues
the rule's own slopes prevail.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from alp_gym.events.model import EventModel
from alp_gym.events.rates import claimed_efforts
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import as_ints
from alp_gym.policies.score import ScorePolicy, Scores
from alp_gym.support.arrays import Floats, Ints
from planners.dual.scores.constants import ACTOR, PAIRS
from planners.gradient.first_scores import with_scores
from planners.gradient.natural_step import DAMPING, natural_step

_FEWEST_GAPS = 16
"""With fewer gaps that are not 0, two steps may agree by chance."""
_TIE_BREAK = 1e-6
"""So little noise only keeps a unit from being split between options that tie."""


class Gaps(NamedTuple):
    """Some states, a change u′ − u in each, and Q(x, u′) − Q(x, u)."""

    states: Ints
    changes: Ints
    gaps: Floats


def blend(one: ScorePolicy, other: ScorePolicy, weight: float) -> ScorePolicy:
    """The actor with a weighted mean of their scores. `weight` is that of the first."""
    return with_scores(one.model, Scores.of(one).times(weight) + Scores.of(other).times(1 - weight))


def near_ties(
    actor: ScorePolicy, states: Ints, rng: np.random.Generator, noises: Sequence[float]
) -> tuple[Ints, Ints]:
    """What takes effect of u in each state, and `(states, noises, options)` u′ − u within one group
    of rivals, for noise with each of these standard deviations."""
    model, scores = actor.model, actor.scores(states)
    usual, *others = (
        as_ints(claimed_efforts(model.table, states, actor.efforts(states, scores + shift)))
        for shift in (level * rng.normal(size=scores.shape) for level in (_TIE_BREAK, *noises))
    )
    changes, groups = np.stack(others, axis=1) - usual[:, None], model.actions.rival_groups
    lots = (changes != 0) * rng.random((*changes.shape[:2], groups.max() + 1))[..., groups]
    return usual, changes * (groups == groups[lots.argmax(axis=2), None])


def hats_by_level(model: EventModel, states: Ints) -> list[Floats]:
    """For each variable `(levels, hats)`: the inputs, on knots that suit this sample."""
    top = int(min(states.max(), ACTOR.levels - 1))
    tables = []
    for k, values in enumerate(np.minimum(states, top).T):
        is_time = k == model.timeline.variable
        shares = np.linspace(0, 1, ACTOR.time_knots) if is_time else ACTOR.knots
        knots = np.quantile(values, shares, method="nearest")
        few = values.max() - values.min() <= len(shares)
        knots = np.unique(values if few else np.append(knots, knots[0] + (knots[0] == 0)))
        hats = [np.interp(np.arange(top + 1), knots, unit) for unit in np.eye(len(knots))]
        tables.append(np.transpose(hats))
    return tables


def improved(actor: ScorePolicy, visited: Ints, pairs: Gaps, size: float) -> ScorePolicy:
    """The actor after a step that moves the scores of near ties by about `size`.

    Args:
        actor, visited: The present actor, and some states of its runs.
        pairs, size: Gaps that have no noise, and a length in units of the noise on the scores.
    """
    if not pairs.gaps.any():
        return actor
    step = _step(actor.model, hats_by_level(actor.model, visited), pairs, size, DAMPING)
    return with_scores(actor.model, Scores.of(actor) + step)


def improved_from_noise(actor: ScorePolicy, visited: Ints, pairs: Gaps, size: float) -> ScorePolicy:
    """The same for gaps that are right only on average, and whose two halves are independent.

    Each group of rivals takes a step of its own. It is the mean of the steps that the two halves of
    its sample give, and shrinks as they cease to agree, by the root of that mean's reliability
    (Spearman 1910; Brown 1910). The near ties may lie in a corner of the states, so a step is also
    cut short if it moves the scores by more than its size in those that are visited.
    """
    model, scores, groups = actor.model, Scores.of(actor), actor.model.actions.rival_groups
    (states, changes, gaps), tables = pairs, hats_by_level(model, visited)
    changed = groups[(changes != 0).argmax(axis=1)]
    for group in np.unique(changed):
        halves = np.array_split(rows := np.flatnonzero(changed == group), 2)
        if min(np.count_nonzero(gaps[half]) for half in halves) < _FEWEST_GAPS:
            continue
        steps = [
            _step(model, tables, (states[half], changes[half], gaps[half]), size, PAIRS.damping)
            for half in halves
        ]
        one, other = ((changes[rows] * step.at(states[rows])).sum(axis=1) for step in steps)
        agreement = max(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) or 1.0), 0.0)
        step = (steps[0] + steps[1]).times(math.sqrt(2 * agreement / (1 + agreement)) / 2)
        step.by_level.clip(-2 * size, 2 * size, out=step.by_level)
        moved = np.sqrt(np.mean(step.at(visited) ** 2, axis=0)).max()
        scores += step.times(size / max(moved, size))
    return with_scores(actor.model, scores)


def _step(
    model: EventModel,
    tables: list[Floats],
    pairs: tuple[Ints, Ints, Floats],
    size: float,
    damping: float,
) -> Scores:
    """−η wᵀb, from a gap for each change u′ − u."""
    states, changes, gaps = pairs
    levels = np.minimum(states, len(tables[0]) - 1)
    inputs = np.hstack([hats[values] for hats, values in zip(tables, levels.T, strict=True)])
    means = inputs.mean(axis=0)
    inputs = np.column_stack([np.ones(len(states)), inputs - means])
    units, shared = np.abs(changes).sum(axis=1), _shared_directions(model)
    directions, targets = changes @ shared / np.sqrt(units)[:, None], gaps / np.sqrt(units)
    targets /= np.abs(targets).mean()
    weights = -_regression(inputs, directions, targets, size**2 * units.sum(), damping) @ shared.T
    step = Scores.zero(model.table, len(tables[0]))
    step.base[:] = weights[0] - means @ weights[1:]
    by_variable = np.split(weights[1:], np.cumsum([hats.shape[1] for hats in tables[:-1]]))
    step.by_level[:] = [hats @ own for hats, own in zip(tables, by_variable, strict=True)]
    return step


def _shared_directions(model: EventModel) -> Floats:
    """`(options, directions)`: the ways in which a step may move the scores.

    A unit's worth is linear in what it claims and in the drift that it causes. Pools that share a
    variable therefore share weights, which keeps noise from spoiling the swaps between them.
    """
    claims, (rates, _) = model.claims, model.option_effects()
    rivalled = (claims.sum(axis=0) > 2) & (Offer.LINEAR_DRIFT in model.offers)
    by_variable = claims[:, rivalled]
    own = ~by_variable.any(axis=1)
    return np.hstack([np.eye(len(claims))[:, own], by_variable, by_variable * rates[:, None]])


def _regression(
    inputs: Floats, changes: Floats, targets: Floats, squares: float, damping: float
) -> Floats:
    """η w `(inputs, options)`, whose fitted values have this sum of squares. F is never formed."""
    variances, axes = np.linalg.eigh(inputs.T @ inputs / len(inputs))
    whitening = axes / np.sqrt(variances.clip(0) + DAMPING)
    spreads = (changes * changes).sum(axis=0)
    scales = 1 / np.sqrt(spreads + DAMPING * spreads.mean())
    inputs, changes = (inputs @ whitening).astype(np.float32), (changes * scales).astype(np.float32)
    shape = inputs.shape[1], changes.shape[1]

    def correlations(values: Floats) -> Floats:
        return np.ravel(inputs.T @ (changes * values.astype(np.float32)[:, None])).astype(float)

    def product(w: Floats) -> Floats:
        fitted = np.einsum("na,na->n", inputs @ w.reshape(shape).astype(np.float32), changes)
        return correlations(fitted) + damping * w

    fisher = linalg.LinearOperator((shape[0] * shape[1],) * 2, product, dtype=float)
    solved = natural_step(fisher, correlations(targets), squares, iterations=ACTOR.iterations)
    return np.asarray(whitening @ solved.reshape(shape) * scales)
