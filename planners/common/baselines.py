"""The rules that have thresholds, tuned by simulation on a fit's own random numbers.

The search first doubles a value that all thresholds share, and then goes on by `compass_search`.
Before and after, it tries each standard rule for the other decisions. All trials meet the same
random numbers, which no evaluation uses. On a model with few states, a trial is exact.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from alp_gym.heuristics import MinimumBatch, Threshold, standard_rules
from alp_gym.heuristics.thresholds import admission_points, batch_sizes, capped, takes_a_cap
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import STATE
from alp_gym.policies.score import ScorePolicy
from planners.common.compass import compass_search
from planners.common.constraints import Limits
from planners.common.fitting import Clock
from planners.common.starts import rules_by_age
from planners.common.validation import Rank, Validator, rank_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CompassConstants:
    """The tuning constants of the search for thresholds."""

    steps: int = 2**21
    """The steps of a trial. Few do, since the loss is flat near the best threshold."""
    moves: int = 60
    """The most trials that move a single threshold, so that many thresholds stay affordable."""
    highest: int = 2**14
    """No threshold is higher. A trial is too short to meet so many jobs."""
    highest_cap: int = 2**10
    """No cap on the work in progress is higher. Its trials are shorter, since they follow jobs."""
    budget_share: float = 0.15
    """The share of a time budget that the search may take."""


COMPASS = CompassConstants()


class Tuned(NamedTuple):
    """A rule with its thresholds in words, and its rank in the trials."""

    rule: ScorePolicy
    words: str
    rank: Rank


class _Family(NamedTuple):
    """Rules with a threshold for each name in `highest`, from `lowest` up to that entry.

    The `words` for a threshold give way to `at_highest`, where that stands for no threshold.
    """

    make: Callable[[Mapping[str, int], ScorePolicy], ScorePolicy]
    lowest: int
    highest: Mapping[str, int]
    words: str
    at_highest: str = ""


def tuned_thresholds(
    model: BaseModel, validator: Validator, limits: Limits, clock: Clock
) -> dict[str, Tuned]:
    """Those of "minimum batch" and "threshold" that apply. The second may build on the first.

    Where turning a job away has neither a price nor a cap, the best threshold would admit nobody,
    so none is tuned there.
    """

    def rank(rule: ScorePolicy) -> Rank:
        return validator.exact_where_cheap().rank(rule, limits, COMPASS.steps)

    tuned: dict[str, Tuned] = {}
    if sizes := batch_sizes(model):
        logger.info("Tuning the minimum batch")
        family = _Family(partial(MinimumBatch, model), 1, sizes, "waits for {} at {}")
        tuned["minimum batch"] = _search(family, standard_rules(model), rank, clock)
    if names := admission_points(model, priced="max_drop" not in limits.names):
        logger.info("Tuning the threshold for admission")
        lengths = model.bounds[: len(model.measures.labels(STATE))]
        highest = dict.fromkeys(names, min(sum(lengths), COMPASS.highest))
        families = [_Family(partial(Threshold, model), 0, highest, "admits below {} at {}")]
        if len(lengths) > 1:
            make = partial(Threshold, model, total=True)
            families.append(_Family(make, 0, highest, "admits below {} in the network at {}"))
        others = standard_rules(model) | {name: one.rule for name, one in tuned.items()}
        found = [_search(family, others, rank, clock) for family in families]
        tuned["threshold"] = min(found, key=lambda one: one.rank)
    return tuned


def tuned_cap(
    model: BaseModel, validator: Validator, limits: Limits, clock: Clock
) -> dict[str, Tuned]:
    """The "work cap", for a process whose jobs split or hold resources."""
    if not takes_a_cap(model):
        return {}
    logger.info("Tuning the cap on the work in progress")
    family = _Family(
        lambda values, rule: capped(model, values["progress"], rule),
        1,
        {"progress": COMPASS.highest_cap},
        "begins new jobs below {} in {}",
        "holds back no job",
    )
    others = standard_rules(model) | rules_by_age(model)
    rank = partial(validator.rank, limits=limits, steps=COMPASS.steps // 4)
    return {"work cap": _search(family, others, rank, clock)}


def _search(
    family: _Family,
    others: Mapping[str, ScorePolicy],
    rank: Callable[[ScorePolicy], Rank],
    clock: Clock,
) -> Tuned:
    """The best member that the search finds, with the best of `others` for the other decisions."""

    def make(values: tuple[int, ...], other: str) -> ScorePolicy:
        return family.make(dict(zip(family.highest, values, strict=True)), others[other])

    def clipped(values: list[int]) -> tuple[int, ...]:
        pairs = zip(values, family.highest.values(), strict=True)
        return tuple(min(max(value, family.lowest), top) for value, top in pairs)

    @cache
    def trial(values: tuple[int, ...], other: str) -> Rank:
        return rank(make(values, other))

    def best_other(values: tuple[int, ...], so_far: str) -> str:
        in_time = (name for name in others if clock.allows(share=COMPASS.budget_share))
        tried = {so_far: trial(values, so_far)} | {name: trial(values, name) for name in in_time}
        return min(tried, key=tried.__getitem__)

    n = len(family.highest)
    doublings = range(max(family.highest.values()).bit_length() + 1)
    shared = [clipped([2**power] * n) for power in doublings]
    middle = shared[len(shared) // 3]
    other = best_other(middle, "c-mu")
    best = min(shared[-1], middle, key=partial(trial, other=other))
    for values in shared:
        if not clock.allows(share=COMPASS.budget_share):
            break
        if trial(values, other) == trial(shared[-1], other) < rank_of(math.inf):
            break  # the thresholds are too high to be reached
        best = min(best, values, key=partial(trial, other=other))

    enough = trial.cache_info().currsize + COMPASS.moves
    best = compass_search(
        partial(trial, other=other),
        best,
        [(family.lowest, top) for top in family.highest.values()],
        max(best) // 2,
        lambda: trial.cache_info().currsize < enough and clock.allows(share=COMPASS.budget_share),
    )
    other = best_other(best, other)

    jobs = [f"{value} job{'s' * (value != 1)}" for value in best]
    words = ", ".join(map(family.words.format, jobs, family.highest))
    words = (best == tuple(family.highest.values()) and family.at_highest) or words
    return Tuned(make(best, other), f"{words}, and otherwise follows {other}", trial(best, other))
