"""Further starts, from the fit of a simpler problem.

Where the rates of a model say what follows a decision, a fit is far more exact than one that has
only simulated losses to go by. So a task that lacks such rates is also fitted as its *twin*, with
exponential times, no forks and no service level. The true dynamics then decide among all policies.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from alp_gym.evaluation.horizon import Horizon, for_horizon
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Streams
from planners.common.starts import rule_of
from planners.common.validation import Validator
from planners.dual.methods import POLICY_ITERATION, check, choose
from planners.dual.needs import Task
from planners.dual.scores.paired_runs import soon_forgets

_STEPS = 2**22
"""The simulated steps by which the lengths of the queues are compared."""
_MOST_STRETCH = 8.0
"""A larger ratio is more likely due to noise, or to a policy that is not stable."""
_EVEN_SHARE, _LAST_SHARE = 0.5, 0.85
"""The share of a time budget by which the twin's fit ends. A table takes the first, and then pairs
of runs may gain as much. Where states seldom recur, they add little."""

Fitter = Callable[[BaseModel, Horizon | None, float], Policy | None]
"""Fits a model, perhaps for a horizon, within a share of the time budget; or gives up."""


def twin_starts(
    task: Task, plain: BaseModel, bounds: Constrained, fit: Fitter
) -> dict[str, Policy]:
    """The twin's policy by name, and after it that policy `stretched`, if it is a rule.

    Args:
        task, plain: The task, and its model without the measures that the task adds.
        bounds, fit: The constraints that the twin keeps, and what fits it.
    """
    if task.model.has_service_level and soon_forgets(task):
        return {}  # a policy that ignores the level seldom meets it, and pairs need the time
    twin = plain.exponential
    same_states = len(twin.bounds) == len(plain.bounds)
    if not (same_states or rule_of(task.start)):
        return {}
    for horizon in [task.horizon] * bool(task.horizon) + [None] * (not twin.instability):
        model = for_horizon(twin) if horizon else twin
        start, limits = for_model(task.start, twin), Limits(model, bounds)
        simpler = replace(task, model=model, start=start, limits=limits, horizon=horizon)
        check(simpler, "auto")
        is_table = choose(simpler) == POLICY_ITERATION
        if is_table or not simpler.indirect:
            break
    else:
        return {}
    if is_table and not same_states:
        return {}
    policy = fit(twin, horizon, _EVEN_SHARE if is_table else _LAST_SHARE)
    if policy is None or not (same_states or rule_of(policy)):
        return {}
    label = "long-run fit" if twin is plain else "exponential twin's fit"
    starts = {label: (policy := for_model(policy, plain))}
    if twin is not plain and (rule := rule_of(policy)):
        starts[f"{label}, stretched"] = stretched(rule, twin, task.streams)
    return starts


def for_model(policy: Policy, model: BaseModel) -> Policy:
    """The same policy, for a model with the same actions. Only a rule can do without some variables
    of its states, or ignore further ones."""
    old, new = policy.domain.network, Domain.of(model).network
    if old is None or new is None or old.names == new.names or (rule := rule_of(policy)) is None:
        return Policy.restore(Domain.of(model), policy.to_record())
    scores, same = Scores.of(rule), np.array(new.names)[:, None] == old.names
    by_level = np.tensordot(same, scores.by_level, 1) if len(scores.by_level) else scores.by_level
    moved = replace(scores, slopes=scores.slopes @ same.T, by_level=by_level)
    return _with_scores(rule, moved, Domain.of(model))


def _with_scores(rule: ScorePolicy, scores: Scores, domain: Domain) -> ScorePolicy:
    new, old = scores.to_rule(), rule.rule
    return ScorePolicy(domain, new._replace(temperature=old.temperature, assigns=old.assigns))


def stretched(rule: ScorePolicy, twin: BaseModel, streams: Streams) -> ScorePolicy:
    """The twin's rule with the scores s(x / c), where the true queues are c times the twin's.

    In heavy traffic, more variable times only change the scale of the queues (Kingman 1961), and
    so they should change that of the rule's thresholds.
    """
    ours, theirs = (
        np.sum(Validator(model, streams)(for_model(rule, model), _STEPS).queue_lengths)
        for model in (rule.model, twin)
    )
    if not (0 < ours < np.inf and 0 < theirs < np.inf):
        return rule
    factor = np.clip(ours / theirs, 1 / _MOST_STRETCH, _MOST_STRETCH)
    scores, queues = Scores.of(rule), len(rule.model.measures.labels(STATE))
    scores.slopes[:, :queues] /= factor
    known = np.arange(scores.by_level.shape[1])
    levels = np.arange(int(len(known) * max(factor, 1.0)))
    by_level = scores.by_level[:, np.minimum(levels, known[-1])]
    for k, table in enumerate(scores.by_level[:queues]):
        by_level[k] = np.transpose([np.interp(levels / factor, known, one) for one in table.T])
    return _with_scores(rule, replace(scores, by_level=by_level), rule.domain)
