"""One round's program, on a sample of the base policy's states.

Its directions are pieces of the natural gradient. So they are few, and each round generates the
columns that promise most.

w is a linear function of the inputs b, and is fitted by asking that each feature's flow balance
against them (Morimura, Uchibe, Yoshimoto, Peters and Doya 2010). With δ = b(x′) − b(x),

    E[δ w] + E[δ ψ] = 0.

Under ν the symmetric part of E[δ bᵀ] is −E[δ δᵀ] / 2. The fit uses the latter, which has far less
noise and is never positive.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from alp_gym.events.model import events_of
from alp_gym.policies.base import Policy
from alp_gym.policies.score import Scores
from alp_gym.support.arrays import Floats
from planners.features.stationary import LENGTH
from planners.gradient.direction import fisher_matrix, patterns
from planners.gradient.inputs import Inputs
from planners.gradient.natural_step import natural_parts
from planners.paper.program import Linear, Program, Rows
from planners.paper.ratios.constants import RATIOS
from planners.paper.ratios.menus import Menu, menus_in
from planners.paper.ratios.moves import Moves
from planners.paper.ratios.policy import ratio_policy
from planners.paper.ratios.surveys import Survey, Surveyor

_DEPENDENT = 1e-6
"""A mixture of directions that moves the occupancy less than this share of the most is dropped."""


def moved(scores: Scores, inputs: Inputs, weights: Floats) -> Scores:
    """The scores, with θᵀb added for these weights."""
    by_level = scores.by_level + inputs.by_level(weights)
    return replace(scores, base=scores.base + weights[0], by_level=by_level)


class RatioProgram(Program):
    """The program around a surveyed policy.

    Args:
        surveyor, survey: The problem, and the base policy.
        reach: The root mean square of r − 1 at the edge of the region of θ.
        rng: For the pairs that fit w.
    """

    centred, boldness = True, RATIOS.boldness

    def __init__(
        self, surveyor: Surveyor, survey: Survey, reach: float, rng: np.random.Generator
    ) -> None:
        self.model, self._survey, states = surveyor.model, survey, survey.sample.states
        states = states[:: math.ceil(len(states) / RATIOS.program_states)]
        b, menus = survey.inputs.at(states), menus_in(self.model, survey.scores, states)
        directions, gradients = self._generate(b, menus)
        changes = np.tensordot(b, directions, 1)
        moves, pair_changes = surveyor.moves(survey.scores, states, rng)
        pair_scores = np.einsum("na,nad->nd", pair_changes, changes)
        reached = survey.inputs.at(moves.states)
        shifts = _shifts(moves, reached, pair_scores)

        odds = np.hstack([menu.odds for menu in menus])
        scores = np.hstack([menu.scores(changes) for menu in menus])[odds > 0]
        ratios = scores + (b @ shifts)[np.nonzero(odds)[0]]
        self._mass = odds[odds > 0] / odds.sum()
        slopes = np.tensordot(gradients, directions, 2)
        gram = (ratios.T * self._mass) @ ratios
        gram += RATIOS.damping * np.tensordot(directions, directions, ((0, 1), (0, 1))) / len(menus)
        mixing = _whitening(gram, slopes[0])
        self._directions, self._shifts = directions @ mixing, shifts @ mixing
        self._scores, self._ratios = scores @ mixing, ratios @ mixing
        self._flows = _held_out_flows(moves, reached, b @ shifts, pair_scores, rng) @ mixing

        self.size, self.radius = mixing.shape[1], reach / LENGTH
        self.box, self.mass = self.radius / math.sqrt(self.size or 1), Linear(0 * mixing[0], 1.0)
        self.loss, *self.sides = map(
            Linear, slopes @ mixing, [survey.result.average_loss, *survey.result.costs]
        )

    def _generate(self, b: Floats, menus: list[Menu]) -> tuple[Floats, Floats]:
        """The directions `(inputs, options, directions)`, and the gradients, each with what lies
        beyond its patterns shrunk as far as it is doubted."""
        survey, events, (_, size, m) = (
            self._survey,
            events_of(self.model),
            self._survey.gradients.shape,
        )
        fisher, shared = fisher_matrix((menu.covariance() for menu in menus), b), None
        if events and survey.weight:
            shared = patterns(events, size).T.reshape(size * m, -1)
        pieces = np.arange(m).repeat(size) * min(m, RATIOS.pieces) // m
        directions, gradients = [], []
        for gradient in survey.gradients:
            unit = np.abs(gradient).max() or 1.0
            within, rest = natural_parts(fisher, gradient.T.ravel() / unit, shared)
            directions += [within, *(rest * (pieces == k) for k in range(pieces[-1] + 1))]
            gradients.append(fisher @ (within + (survey.weight or 1.0) * rest) * unit)
        return np.reshape(directions, (-1, m, size)).T, np.reshape(
            gradients, (-1, m, size)
        ).swapaxes(1, 2)

    def pair_rows(self, n: int, sampling: str, rng: np.random.Generator) -> Rows:
        """μ at `n` of the sample's pairs, drawn uniformly or from μ₀."""
        density = (
            self._mass if sampling == "features" else np.full(len(self._mass), 1 / len(self._mass))
        )
        drawn = rng.choice(len(density), n, p=density)
        matrix = sparse.csr_array(self._mass[drawn, None] * self._ratios[drawn])
        return Rows(matrix, self._mass[drawn], density[drawn])

    def violations(self, theta: Floats) -> tuple[float, float]:
        """V₁, and as V₂ the net flow of Φθ against test functions that w was not fitted to, as a
        share of the gross flow of μ₀."""
        negative = self._mass @ np.maximum(-1 - self._ratios @ theta, 0)
        return float(negative), float(np.abs(self._flows @ theta).sum())

    def policy(self, theta: Floats, fallback: Policy | None) -> Policy:
        """See `Program`. Where μ has no mass, the base decides."""
        weights = np.column_stack([self._directions @ theta, self._shifts @ theta])
        tilts = self._survey.inputs.by_level(weights)
        tilts[0] += weights[0]
        return ratio_policy(self.model, self._survey.scores, tilts)

    def nearest_scores(self, theta: Floats) -> Scores:
        """The logits under which the scores ψ have the mean that they have under [μ]₊, to first
        order. That is one Newton step of a fit by maximum likelihood."""
        weighted = self._scores.T * self._mass
        mean = weighted @ np.maximum(1 + self._ratios @ theta, 0)
        step = np.linalg.lstsq(weighted @ self._scores, mean, rcond=1e-9)[0]
        return moved(self._survey.scores, self._survey.inputs, self._directions @ step)


def _shifts(moves: Moves, reached: Floats, pair_scores: Floats) -> Floats:
    """`(inputs, directions)`: the weights of w, whose mean is 0. `reached` has b in each state."""
    own = reached[moves.own]
    flows = (moves.drift @ reached).T @ own - (reached.T * moves.drift.sum(axis=0)) @ reached / 2
    flows -= RATIOS.forgetting * (own.T @ own + np.eye(len(flows)))
    weights = np.linalg.solve(flows, -(moves.further_drift @ reached).T @ pair_scores)
    weights[0] -= own.mean(axis=0) @ weights
    return np.asarray(weights)


def _held_out_flows(
    moves: Moves, reached: Floats, shifts: Floats, pair_scores: Floats, rng: np.random.Generator
) -> Floats:
    """`(tests, directions)`: each feature's net flow against some products of two inputs."""
    tests = reached * reached[:, rng.permutation(reached.shape[1])]
    drifts = moves.drift @ tests
    net = drifts.T @ shifts + (moves.further_drift @ tests).T @ pair_scores
    return np.asarray(net / (np.abs(drifts).sum() or 1.0))


def _whitening(gram: Floats, slope: Floats) -> Floats:
    """The mixtures of the directions that are the features.

    They are orthogonal under μ₀, with the length `LENGTH`, and all have the same slope of the loss.
    So the steepest descent leads to a corner of a box, and a box serves as well as a ball.
    """
    scales = np.divide(1, np.sqrt(gram.diagonal()), 0 * slope, where=gram.diagonal() > 1e-12)
    sizes, axes = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = sizes > _DEPENDENT * max(sizes.max(), 1.0)
    mixing = LENGTH * scales[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    steepest = slope @ mixing
    normal = steepest + np.linalg.norm(steepest) / math.sqrt(kept.sum() or 1)
    return np.asarray(mixing - 2 * np.outer(mixing @ normal, normal) / (normal @ normal or 1.0))
