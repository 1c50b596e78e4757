"""Rules that keep servers free for urgent jobs, as starts for a fit."""

import itertools

import numpy as np

from alp_gym.heuristics.rule import Rule
from alp_gym.models.base import BaseModel
from alp_gym.networks.derived import finishes_jobs, pool_size
from alp_gym.networks.model import network_of

_MOST_CUTS = 3
"""Servers are kept free for at most so many of the most urgent queues."""


def reserving_rules(model: BaseModel) -> dict[str, Rule]:
    """Where single jobs must be in time: priority by targets, with the last servers of the pools
    kept from the less urgent queues.

    No small change of a policy finds such a rule. To hold a server back for a moment only moves the
    time for which it is busy.
    """
    own = network_of(model)
    if own is None or not (own.has_service_level or own.layout.ages) or not own.network.idling:
        return {}
    queues, pools = own.network.queues, [one for one in own.network.servers if one.count]
    targets = [q.target_wait or np.inf for q in queues] if own.targets is None else own.targets
    order = [queues[k].name for k in np.argsort(targets[: len(queues)], kind="stable")]
    rules = {"by targets": Rule(own, {"order": order})}
    holding = [pool for pool in pools if finishes_jobs(pool) and len(pool.serves) > 1]
    for cut, count in itertools.product(range(1, min(len(order), _MOST_CUTS + 1)), (1, 2, 4)):
        clauses = [
            {"at": pool.name, "keep_free": kept}
            for pool in holding
            if (kept := {name: count for name in order[cut:] if name in pool.serves})
            and len(kept) < len(pool.serves)
            and pool_size(pool) >= 2 * count
        ]
        if clauses:
            name = f"by targets, with {count} kept free from {order[cut]}"
            rules[name] = Rule(own, [{"order": order}, *clauses])
    return rules
