"""A written rule as scores that a step can change."""

from dataclasses import replace

import numpy as np

from alp_gym.events.model import EventModel
from alp_gym.events.table import NONE
from alp_gym.models.offers import Offer
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from alp_gym.support.arrays import Floats, Ints

_HUGE = 2.0**19
"""Rules use constants beyond this to say "always" and "never"."""
_HANDICAP = 2.0
"""Where a rule says "always" or "never", the first actor is so far from the other choice."""
_FIRM, _MOST_LEVELS = 64.0, 1024
"""A score that no steps outweigh, and the longest table of levels that may hold it."""
_URGE = 0.05
"""What each job adds to the scores of all options that compete for it, if they may idle."""


def with_scores(model: EventModel, scores: Scores) -> ScorePolicy:
    """The actor with these scores. Where decisions share variables, it assigns their units."""
    shared = (model.claims.sum(axis=0) > 1).any()
    return ScorePolicy(
        Domain.of(model),
        scores.to_rule()._replace(assigns=bool(shared and not len(scores.reserves))),
    )


def may_need_idling(model: EventModel, cost_weights: Floats) -> bool:
    """Learned scores can fall below 0 in states that no round meets, such as an empty call centre.
    So an actor may idle only where that might serve the loss or a constraint."""
    if model.targets is not None and len(cost_weights):  # these may weigh the waits
        return True
    costs = [model.costs_of(), *map(model.costs_of, cost_weights)]
    return not all(model.serving_pays(one) for one in costs)


def without_standstill(model: EventModel, scores: Scores) -> Scores:
    """The scores, with those of a stock's holders far above idling while all of it is in use.

    No job can then join them, so a server that waited for more would wait for ever.
    """
    if Offer.LINEAR_DRIFT in model.offers or not scores.may_idle:
        return scores
    options, stocks = np.nonzero(model.option_instants().releases)
    counts = np.array(model.bounds)[stocks]
    urge, few = (
        Scores.zero(model.table, counts[counts < _MOST_LEVELS].max(initial=-1) + 1),
        counts < _MOST_LEVELS,
    )
    urge.by_level[stocks[few], counts[few], options[few]] = _FIRM
    return scores + urge


def first_actor(rule: ScorePolicy, states: Ints, may_idle: bool) -> ScorePolicy:
    """An actor that decides about as the rule does, with scores whose usual gaps are near 1.

    Each group of options that compete is scaled by itself. Where the rule never idles, never gives
    up a reserve, or never takes an option, that is now only a few units of score away, so that a
    step can change it. Without `may_idle`, no step makes it idle beside work that it could do.
    """
    scores = Scores.of(rule)
    serves = rule.model.actions.claimed != NONE
    never = (scores.base < -_HUGE) & ~scores.slopes.any(axis=1)
    always = serves & ((scores.base > _HUGE) | (not scores.may_idle))
    groups = rule.model.actions.rival_groups
    sampled, used = rule.scores(states), rule.efforts(states) > 0
    for group in np.unique(groups):
        own = (groups == group) & ~never
        if not own.any():
            continue
        lowest = sampled[:, own & always][used[:, own & always]]
        shifts = always[own] * (np.quantile(lowest, 0.002) if len(lowest) else 0.0)
        gaps = np.diff(np.sort(sampled[:, own] - shifts, axis=1), axis=1)
        gaps = np.append(gaps, [] if always[own].all() else np.abs(sampled[:, own] - shifts))
        unit = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0
        scores.base[own] = (scores.base[own] - shifts) / unit + _HANDICAP * always[own]
        scores.slopes[own] /= unit
        scores.by_level[..., own] /= unit
        refused = (groups == group) & never
        floor = np.quantile(sampled[:, own].max(axis=1), 0.01) / unit if not serves[own][0] else 0
        scores.base[refused] = floor - _HANDICAP
    # The learned terms are bounded, so this slope keeps a server from idling for ever.
    scores.slopes[:] += may_idle * _URGE * ((groups == groups[:, None]) @ rule.model.claims > 0)
    reserves = scores.reserves.copy()
    reserves["floor"] = (np.median(scores.at(states), axis=0) + _HANDICAP)[: len(reserves)]
    scores = replace(scores, may_idle=may_idle, reserves=reserves)
    return with_scores(rule.model, without_standstill(rule.model, scores))
