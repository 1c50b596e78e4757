"""The standard rules, as instances of the written form. `scores.py` has their formulas.

They need no tuning. None idles while it has a job to serve, or turns a job away.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from alp_gym.events.matrices import claims, option_effects
from alp_gym.heuristics import scores
from alp_gym.heuristics.rule import Rule
from alp_gym.networks.derived import has_setups
from alp_gym.networks.description import routing_matrix
from alp_gym.networks.model import network_of
from alp_gym.networks.rules import BY_WAITS, STANDARD, Clause
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.resolve import as_model, as_network_model
from alp_gym.support import checks

_LEAST_INDEX = 1e-6
"""This is added to an index, so that an assigned rule also serves jobs that cost nothing."""


class _Named(Rule):
    """The rule that `STANDARD` has under the class's `name`."""

    name: str

    def __init__(self, env: Any) -> None:
        super().__init__(as_network_model(env, type(self).__name__), self.name)


class LBFS(_Named):
    """Last buffer first served: the queue whose jobs have the fewest services ahead of them.

    Of two that are equally far from leaving, the later one in the network's list comes first.

    Args:
        env: A network, or its environment.
    """

    name = "LBFS"


class Longer(_Named):
    """Each server takes its longest queue, and breaks a tie with a fair coin.

    Args:
        env: A network, or its environment.
    """

    name = "LONGER"


class CMu(_Named):
    """The cµ rule: the highest holding cost times service rate. LBFS breaks ties.

    Args:
        env: A network, or its environment.
    """

    name = "c-mu"


class MaxWeight(_Named):
    """The highest holding cost times service rate times queue length.

    Args:
        env: A network, or its environment.
    """

    name = "MaxWeight"


class MaxPressure(_Named):
    """MaxWeight, less the weight of the queues that the served job joins.

    Args:
        env: A network, or its environment.
    """

    name = "MaxPressure"


class FCFS(_Named):
    """First come, first served across each server's queues, with no interruptions.

    Of several free servers, the fastest takes the job. The rule needs the jobs' ages, so it can be
    evaluated by simulation, but not called.

    Args:
        env: A network in continuous time, or its environment.
    """

    name = "FCFS"


class Priority(Rule):
    """Static priority.

    Args:
        env: A network, or its environment.
        order: Every queue, by name or by position, most urgent first.
    """

    def __init__(self, env: Any, order: Sequence[str | int]) -> None:
        model = as_network_model(env, "Priority")
        names = [queue.name for queue in model.network.queues]
        listed = [
            checks.one_of("order", entry, names)
            if isinstance(entry, str)
            else names[checks.whole("order", entry, 0, len(names) - 1)]
            for entry in checks.several("order", order, len(names), "queues")
        ]
        if len(set(listed)) < len(names):
            raise checks.wrong("order", order, "each queue once")
        super().__init__(model, Clause(order=listed))


def standard_rules(env: Any) -> dict[str, ScorePolicy]:
    """The rules that apply and need no settings, by name. Only a network has any.

    Args:
        env: A network, its environment, or another model.
    """
    if (model := network_of(as_model(env))) is None:
        return {}
    network = model.network
    served = [name for server in network.servers for name in server.serves]
    chooses = any(len(server.serves) > 1 and server.count for server in network.servers)
    dispatches = any(control.kind == "dispatch" for control in model.layout.controls)
    applies = {
        "c-mu/theta": chooses and scores.abandonment_rates(model).any(),
        "generalised c-mu": chooses and not routing_matrix(network).any(),
        "fastest free server": dispatches or len(set(served)) < len(served),
        "shortest queue": dispatches,
        "shortest expected delay": dispatches,
        "exhaustive": any(map(has_setups, network.servers)),
    }
    kinds = {kind.name: kind for kind in (LBFS, Longer, CMu, MaxWeight, MaxPressure)}
    return {
        name: kinds[name](model) if name in kinds else Rule(model, name)
        for name in STANDARD
        if applies.get(name, STANDARD[name].by not in BY_WAITS)  # those cannot be called
    }


def assigned_rules(env: Any) -> dict[str, ScorePolicy]:
    """The index rules with an optimal assignment, where there are pools and queues are shared.

    A greedy fill can leave a whole pool idle for want of a swap, and so be far worse.
    """
    if (model := network_of(as_model(env))) is None:
        return {}
    table = model.table
    shared, pooled = claims(table).sum(axis=0).max() > 1, table.decisions["size"].max() > 1
    if not (shared and pooled and table.idling):
        return {}
    theta, c_mu = scores.of_queue(model, scores.abandonment_rates(model)), scores.c_mu(model)
    indices = {"c-mu": c_mu, "fastest free server": option_effects(table)[0]}
    if (theta[c_mu > 0] > 0).all() and theta.any():
        indices["c-mu/theta"] = c_mu / np.where(theta > 0, theta, np.inf)
    serving = {name: scores.fixed(model, scores.unit_free(one)) for name, one in indices.items()}
    if not routing_matrix(model.network).any():
        serving["generalised c-mu"] = scores.weighted_delays(model)
    others = scores.shortest_delay(model) + scores.admit_all(model)
    others += scores.fixed(model, np.full(len(c_mu), _LEAST_INDEX))
    return {
        f"{name}, assigned": ScorePolicy(
            Domain.of(model), (one + others).to_rule()._replace(may_idle=True, assigns=True)
        )
        for name, one in serving.items()
    }
