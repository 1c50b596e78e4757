"""The first base policy: a rule that is softened, or logits that imitate any other policy."""

from dataclasses import replace

import numpy as np

from alp_gym.events.model import events_of
from alp_gym.models.base import BaseModel
from alp_gym.policies.base import Policy
from alp_gym.policies.score import Scores
from alp_gym.support.arrays import Ints
from planners.common.starts import rule_of, simple_policies
from planners.gradient.direction import fisher_matrix
from planners.gradient.first_scores import first_actor, may_need_idling
from planners.gradient.natural_step import natural_parts
from planners.paper.ratios.constants import RATIOS
from planners.paper.ratios.menus import count_scores, menus_in
from planners.paper.ratios.program import moved
from planners.paper.ratios.surveys import Surveyor, count_levels, inputs_for

_EMPTY = 4.0
"""Where a server must choose some queue, an empty one begins so far behind in logit."""


def first_scores(
    surveyor: Surveyor, start: Policy, states: Ints, rng: np.random.Generator
) -> Scores:
    """Logits that decide about as the start does, in these states of its runs.

    In a network, an imitation begins from a standard rule, whose slopes keep long queues stable.
    """
    model, n = surveyor.model, states.shape[1]
    m, levels = count_scores(model), count_levels(model)
    scores = Scores(np.zeros(m), np.zeros((m, n)), np.zeros((n, levels, m)))
    if rule := rule_of(start) or rule_of(next(iter(simple_policies(model).values()))):
        limits, actions = surveyor.limits, rule.model.actions
        may_idle = actions.idling and (
            limits.weights is None or may_need_idling(rule.model, limits.weight_matrix)
        )
        scores += Scores.of(first_actor(rule, states, may_idle)).times(RATIOS.sharpness)
        scores = replace(scores, by_level=scores.by_level[:, :levels].copy())
        if not actions.idling:
            scores.by_level[:, 0] -= _EMPTY * rule.model.claims.T
    if rule is start and rule.model.actions.idling:
        return scores
    return _imitating(model, scores, start, states, rng)


def _imitating(
    model: BaseModel, scores: Scores, start: Policy, states: Ints, rng: np.random.Generator
) -> Scores:
    """Newton's method on the likelihood of the alternatives that are nearest to the start's."""
    actions, inputs = start.act(states, rng), inputs_for(model, states)
    if events := events_of(model):
        actions = events.actions.allocate(events.actions.to_choices(actions, len(states)))
    b, wanted = inputs.at(states), actions.reshape(len(states), -1)
    for _ in range(RATIOS.imitations):
        menus, errors = menus_in(model, scores, states), []
        for menu in menus:
            distances = np.abs(menu.requests - wanted[:, None, menu.options]).sum(axis=2)
            is_open = menu.odds > 0
            nearest = np.where(is_open, distances, np.inf).argmin(axis=1)
            target = RATIOS.softness * is_open / is_open.sum(axis=1, keepdims=True)
            target[np.arange(len(states)), nearest] += 1 - RATIOS.softness
            errors.append((target[:, None] @ menu.centred)[:, 0])
        gradient = np.hstack(errors).T @ b / len(states)
        fisher = fisher_matrix((menu.covariance() for menu in menus), b)
        step = natural_parts(fisher, gradient.ravel(), None)[1].reshape(gradient.shape).T
        scores = moved(scores, inputs, step / max(np.abs(b @ step).max() / 2, 1))
    return scores
