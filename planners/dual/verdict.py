"""The end of a fit: its starts and best policies are compared on runs that no round has used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from alp_gym.evaluation.estimate import settling_steps
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from planners.common.constraints import Limits
from planners.common.fitting import Clock
from planners.common.report import Round, scores_of
from planners.common.tuning import EVOLUTION
from planners.common.validation import Validator, choose_best
from planners.dual.needs import Task
from planners.dual.search import Candidate, LossEstimate, Search

_FEWEST_STEPS, _FEWEST_UNCOMPILED_STEPS = 2**20, 2**17
"""No time budget makes the runs shorter, since they would then show mostly their start. The second
is for a model that is no network, whose steps are slower."""
_FEWEST_IN_A_THIRD, _STILL_MOVING = 3, 0.02
"""Rounds have not settled if they move the loss by this share, beyond their noise."""


def best_validated(
    starts: Mapping[str, Policy],
    search: Search[Any] | None,
    validator: Validator,
    limits: Limits,
    clock: Clock,
) -> tuple[Policy, LossEstimate, dict[str, LossEstimate]]:
    """The best of the starts and of a search's policies, its estimate, and those of the starts."""
    candidates: list[Candidate] = [(start, 0.0, ()) for start in starts.values()]
    if search is None:
        validate = partial(validate_rules, candidates, validator, limits)
        steps = max(EVOLUTION.validation_steps, settling_steps(validator.model))
    else:
        candidates += search.candidates()
        validate = partial(search.validate, candidates)
        usual = search.method.rounds if clock.budget else 0  # few rounds may leave time to spare
        steps = search.method.validation_steps(max(search.rounds, usual))
    is_network = Offer.EVENTS in validator.model.offers

    def judged(steps: int) -> list[LossEstimate]:
        long_enough = steps >= validator.settling_steps
        return [replace(one, settled=one.settled and long_enough) for one in validate(steps)]

    fewest = max(_FEWEST_STEPS if is_network else _FEWEST_UNCOMPILED_STEPS, validator.fewest_steps)
    estimates = clock.longest(judged, max(steps, validator.settling_steps), fewest)
    policies, margins, _ = zip(*candidates, strict=True)
    losses = [estimate.average_loss for estimate in estimates]
    excesses, deadlocks = [e.excess for e in estimates], [e.deadlocked for e in estimates]
    margins = tuple(np.add(margins, [limits.margin(one.values) for one in estimates]))
    best = choose_best(losses, excesses, margins, deadlocks)
    return policies[best], estimates[best], dict(zip(starts, estimates, strict=False))


def unsettled(task: Task, history: Sequence[Round], estimate: LossEstimate | None) -> str:
    """Why the fit of a model in code should not be trusted yet, or nothing.

    The rounds are judged in thirds, by their medians, so a fit of very few rounds passes.
    """
    if Offer.EVENTS in task.model.offers or task.limits:
        return ""
    if estimate and not estimate.settled:
        if task.totals:
            return "some runs of its policy never ended; give a horizon or a discount below 1"
        return "the loss of its policy was still growing in long runs; give more rounds, or a start"
    if (third := len(history) // 3) < _FEWEST_IN_A_THIRD:
        return ""
    figures = np.array([(line.average_loss, line.half_width) for line in history[-2 * third :]])
    (before, _), (last, width) = np.median(figures.reshape(2, third, 2), axis=1)
    swing = np.median(np.abs(np.diff(figures[third:, 0])))
    if max(abs(before - last), swing) <= 2 * width + _STILL_MOVING * abs(last):
        return ""
    return (
        f"the loss of its rounds went from {before:.4g} to {last:.4g}, and still moved by "
        f"{swing:.2g} a round; give more rounds or time, or a start"
    )


def validate_rules(
    candidates: Sequence[Candidate], validator: Validator, limits: Limits, steps: int
) -> list[LossEstimate]:
    """Estimates from plain simulation, where every constraint's cost is a sum of measures."""
    estimates = []
    for policy, _, prices in candidates:
        runs = validator.estimate(policy, steps)
        values = (limits.weight_matrix @ runs.batches.mean(axis=0)).tolist()
        result = runs.result(0.0)
        figures = scores_of(result) | {"deadlocked": result.deadlocked, "settled": result.settled}
        excess = limits.excess(values)
        estimates.append(LossEstimate(**figures, values=values, prices=list(prices), excess=excess))
    return estimates
