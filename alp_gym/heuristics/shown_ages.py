"""A rule that reads the jobs' ages, as a policy that can be called, and so be a fit's start."""

from dataclasses import replace

import numpy as np

from alp_gym.events.scoring import TIER
from alp_gym.events.tallies import BY_DUE_DATE, BY_JOINING
from alp_gym.events.timing import AGES_PER_ALLOWANCE
from alp_gym.networks.model import require_network
from alp_gym.policies.score import ScorePolicy, Scores

_TIE_BREAK = 1e-3
"""Scores below a tier only break ties of the waits. They add at most this share of a step."""


def by_shown_ages(rule: ScorePolicy) -> ScorePolicy | None:
    """The rule with each wait read off an age or an urgency, or None if a state lacks one.

    A state shows those in steps, and the policy may interrupt a service, so it only comes close.
    """
    if not rule.reads_ages:
        return rule
    layout, scores = require_network(rule.model, "an age").layout, Scores.of(rule)
    ages = {queue.name: (k, queue.target_wait or 0.0) for k, queue in layout.ages.items()}
    urgencies = {queue.name: (k, span) for k, (queue, span) in layout.urgencies.items()}
    by_order = {BY_JOINING: ages, BY_DUE_DATE: urgencies}
    waits = Scores.zero(rule.model.table)
    waits_from = np.resize(scores.waits_from, len(scores.base))
    (options,) = np.nonzero(scores.by_wait)
    for a in options:
        name = rule.model.names[rule.model.actions.claimed[a]]
        if (shown := by_order.get(waits_from[a], {}).get(name)) is None:
            return None
        variable, time = shown
        waits.slopes[a, variable] = scores.by_wait[a] * time / AGES_PER_ALLOWANCE
        waits.base[a] = -scores.by_wait[a] * (scores.allowances[a] + waits_from[a] * time)
    waits = waits.times(1 / waits.slopes.max())
    waits.base[options] -= waits.base[options].min()
    ties = scores.base[options] % TIER
    scores.base[options] += ties * (_TIE_BREAK / max(ties.max(), 1.0) - 1)
    none = np.zeros(0)
    callable_scores = replace(scores + waits, by_wait=none, allowances=none, waits_from=none)
    return ScorePolicy(rule.domain, callable_scores.to_rule())
