"""Rules with thresholds: on the jobs present at admission, the size of a batch, and the work in
progress.

Each amends another rule. `planners.common.baselines` tunes them.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.events.scoring import TIER
from alp_gym.events.table import NONE
from alp_gym.heuristics.deciders import deciders_of
from alp_gym.heuristics.rule import to_scores
from alp_gym.heuristics.standard import CMu
from alp_gym.models.base import BaseModel
from alp_gym.networks import status
from alp_gym.networks.derived import branch_shares, largest_batch, routes
from alp_gym.networks.description import forks
from alp_gym.networks.model import NetworkModel, network_of, require_network
from alp_gym.networks.parts import Queue, Source
from alp_gym.networks.rules import Clause
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy, Scores
from alp_gym.resolve import as_network_model
from alp_gym.support import checks


def admission_points(model: BaseModel, priced: bool) -> list[str]:
    """The names of the queues and sources that may reject; with `priced`, only at a cost."""
    if (own := network_of(model)) is None:
        return []
    parts: list[Queue | Source] = [*own.network.sources, *own.network.queues]
    return [p.name for p in parts if p.may_reject and (p.rejection_cost > 0 or not priced)]


def batch_sizes(model: BaseModel) -> dict[str, int]:
    """The largest batch of each server that takes several jobs at once, and may wait for them."""
    if (own := network_of(model)) is None or not own.network.idling:
        return {}
    sizes = {server.name: largest_batch(server) for server in own.network.servers}
    return {name: size for name, size in sizes.items() if size > 1}


def _require_names(argument: str, given: Any, names: Collection[str], what: str) -> None:
    if not names:
        raise ValueError(f"{argument}: this network has no {what}")
    if not isinstance(given, Mapping):
        raise checks.wrong(argument, given, f"a mapping such as {{{next(iter(names))!r}: 2}}")
    for name in given:
        checks.one_of(argument, name, names)


class _Amended(ScorePolicy):
    """Follows some clauses, and in all else any rule of scores."""

    def __init__(
        self, model: NetworkModel, clauses: list[Clause], rule: ScorePolicy | None
    ) -> None:
        rule = CMu(model) if rule is None else rule
        if not isinstance(rule, ScorePolicy):
            raise checks.wrong("rule", rule, "a rule from alp_gym.heuristics")
        rule.domain.check(model)
        super().__init__(Domain.of(model), to_scores(model, clauses, Scores.of(rule)).to_rule())


class Threshold(_Amended):
    """Turns an arrival away once so many jobs are present.

    Args:
        env: A network, or its environment.
        limits: That number of jobs, by the name of a queue or a source that has `may_reject`.
        rule: The rule that takes all other decisions. By default it is `CMu`.
        total: Whether to count the jobs of the whole network. By default only those count that are
            in the queues which the arrival may join.
    """

    def __init__(
        self,
        env: Any,
        limits: Mapping[str, int],
        rule: ScorePolicy | None = None,
        total: bool = False,
    ) -> None:
        model = as_network_model(env, "Threshold")
        at = {d.control.part.name: d.name for d in deciders_of(model) if d.rejection != NONE}
        _require_names("limits", limits, at, "queue or source with may_reject")
        counted = [queue.name for queue in model.network.queues if total]
        clauses = [
            Clause(at[name], admit_below=checks.whole(f"limits[{name!r}]", n), counting=counted)
            for name, n in limits.items()
        ]
        super().__init__(model, clauses, rule)


class MinimumBatch(_Amended):
    """A server that takes batches waits until a queue has so many jobs, and takes the longest.

    Args:
        env: A network, or its environment.
        sizes: That number of waiting jobs, by the name of a server that has `batch`.
        rule: The rule that takes all other decisions. By default it is `CMu`. A server idles where
            the rule's scores are below 0, as those of `MaxPressure` can be.
    """

    def __init__(self, env: Any, sizes: Mapping[str, int], rule: ScorePolicy | None = None) -> None:
        model = as_network_model(env, "MinimumBatch")
        largest = batch_sizes(model)
        _require_names("sizes", sizes, largest, "server with a batch that may idle")
        clauses = [
            Clause(name, min_batch=checks.whole(f"sizes[{name!r}]", size, 1, largest[name]))
            for name, size in sizes.items()
        ]
        super().__init__(model, clauses, rule)


def first_queues(model: BaseModel) -> list[str]:
    """The queues at which a pool may hold back new jobs: those that only whole jobs from outside
    join, and from which they go on."""
    if (own := network_of(model)) is None or not own.network.idling:
        return []
    network = own.network
    onward = (
        name for q in network.queues for name in (*routes(q), *q.abandon_to, *branch_shares(q))
    )
    split = (name for s in network.sources if s.fork for name in (*routes(s), *branch_shares(s)))
    pooled = {name for server in network.servers if server.count for name in server.serves}
    first = pooled - {*onward, *split}
    return [q.name for q in network.queues if q.name in first and (q.fork or q.next or q.dispatch)]


def takes_a_cap(model: BaseModel) -> bool:
    """Whether it is a process, whose jobs split or hold resources, and can be held back."""
    own = network_of(model)
    return bool(own and (forks(own.network) or own.network.resources) and first_queues(own))


def capped(model: BaseModel, jobs: int, rule: ScorePolicy) -> ScorePolicy:
    """The rule, with new jobs begun only while fewer than so many are in progress. That is CONWIP
    (Spearman, Woodruff and Hopp 1990).

    Servers that are free at the same moment may each begin one. Unless the rule goes by the waits,
    a server prefers jobs in progress to new ones.
    """
    own, scores = require_network(model, "a cap on the work in progress"), Scores.of(rule)
    first, each = (
        [*map(own.names.index, first_queues(own))],
        np.eye(len(own.bounds), dtype=np.int64),
    )
    whole_jobs = own.costs_of(own.measures.weights("time_in_system"))[: len(own.bounds)] > 0
    in_progress = whole_jobs - status.waiting_jobs(own, each)[:, first].sum(axis=1)
    # The rule's own scores shrink to less than half a job, and so only rank the options.
    scores = scores.times(0.25 / (TIER + np.abs(scores.base).max()))
    begins, serves = np.isin(own.actions.claimed, first), own.actions.claimed != NONE
    scores.base[serves] += np.where(begins, jobs - 0.5, jobs + 0.5)[serves]
    scores.slopes[begins] -= in_progress
    return ScorePolicy(Domain.of(own), replace(scores, may_idle=True).to_rule())
