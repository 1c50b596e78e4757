"""What a policy tells each server to do: in one state, and in the states that it visits most.

An *activity* is a server together with a queue that it may serve. Activities are the options of
the table of events, and are numbered as there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.evaluation.batched import simulator_for
from alp_gym.evaluation.chains import Chains
from alp_gym.events.rates import claimed_efforts
from alp_gym.models.protocol import grid_numbers, grid_shape
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.parts import Server
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy
from alp_gym.policies.score import ScorePolicy
from alp_gym.policies.table import TablePolicy
from alp_gym.resolve import as_network_model
from alp_gym.support import checks, storage, text
from alp_gym.support.arrays import Floats, Ints, Seed, chunks
from planners.common.visits import count_visits
from planners.values.policy import ValuePolicy

_DRAWS = 2000
"""The actions that are drawn in a state to estimate how a randomised policy shares a pool."""


@dataclass(frozen=True)
class Behaviour:
    """The `states` that a policy visits in a network, with their `shares` of the time."""

    model: NetworkModel
    policy: Policy
    states: Ints
    shares: Floats

    @classmethod
    def simulate(cls, env: Any, policy: Any, seed: Seed = 0) -> "Behaviour":
        """Run the policy on the network, and count its visits."""
        model = as_network_model(env, "a picture or a table of a policy")
        policy = as_policy(model, policy)
        simulator = simulator_for(model, policy)
        if not simulator.parallel:  # it runs in Python, so it gets fewer steps
            steps, stride = 2**18, 4
        elif len(model.bounds) <= 4:
            steps, stride = 2**22, 4
        else:  # states seldom recur, so few of them are kept
            steps, stride = 2**25, 256
        runs = Chains.begin(model, 64, checks.generator(seed))
        _, visits = count_visits(simulator, runs, steps, warm_up=steps // 256, stride=stride)
        return cls(model, policy, visits.states, visits.shares)


@dataclass(frozen=True)
class Option:
    """One thing that a server or a pool could do in a state.

    Attributes:
        server: The name of the server or pool.
        queue, waiting: The queue to serve and the jobs in it. Both are None for idling.
        servers: How many servers the policy's most probable action puts on this option.
        share: The expected share of the pool that the policy puts on it.
        worse_by: The cost of putting one more server on it, where that is known.
    """

    server: str
    queue: str | None
    waiting: int | None
    servers: int
    share: float
    worse_by: float | None


def busy_servers(
    model: NetworkModel, policy: Policy, states: Ints, rng: np.random.Generator | None
) -> Floats:
    """`(n, activities)`: the servers that the policy puts to work in each of n states.

    The actions are drawn with `rng`. Without one, they are the most probable actions.
    """
    actions = (policy.domain.network or model).actions
    allocations = []
    for part in chunks(len(states), 4096):
        choices = actions.to_choices(policy.act(states[part], rng), len(states[part]))
        allocations.append(actions.allocate(choices))
    return claimed_efforts(model.table, states, np.concatenate(allocations))


def explain(model: NetworkModel, policy: Policy, state: Ints) -> tuple[list[Option], str | None]:
    """Every server's options in one state, which comes as a batch of shape `(1, queues)`.

    Returns:
        The options, and the unit of their `worse_by`: "loss", "score", or None if it is unknown.
    """
    chosen = _with_idle(model, busy_servers(model, policy, state, None))[0]
    draws = busy_servers(model, policy, state.repeat(_DRAWS, axis=0), np.random.default_rng(0))
    expected = _with_idle(model, draws).mean(axis=0)
    worse_by, unit = _worse_by(model, policy, state, chosen)

    table, network = model.table, model.network
    options = []
    for number, (count, first, last) in enumerate(table.decisions.tolist()):
        idle_column = len(table.options) + number
        for column in [*range(first, last), idle_column]:
            queue = None if column == idle_column else int(table.options["variable"][column])
            option = Option(
                server=network.servers[number].name,
                queue=None if queue is None else network.queues[queue].name,
                waiting=None if queue is None else int(state[0, queue]),
                servers=int(chosen[column]),
                share=expected[column] / count,
                worse_by=float(worse_by[column]) if np.isfinite(worse_by[column]) else None,
            )
            options.append(option)
    return options, unit


def _with_idle(model: NetworkModel, busy: Floats) -> Floats:
    """The busy servers of each activity, and then a column for each pool's idle servers."""
    pools = model.table.decisions
    idle = pools["size"] - np.add.reduceat(busy, pools["first"], axis=1)
    return np.hstack([busy, idle])


def _worse_by(
    model: NetworkModel, policy: Policy, state: Ints, chosen: Floats
) -> tuple[Floats, str | None]:
    """The cost of one more server in each column of `chosen`, or infinity, and the cost's unit."""
    values = _action_values(model, policy, state)
    if values is not None:
        return _gaps_in_value(model, values, state, chosen), "loss"
    if isinstance(policy, ScorePolicy):
        return _gaps_in_score(model, policy.scores(state)[0], state, chosen), "score"
    return np.full(len(chosen), np.inf), None


def _action_values(model: NetworkModel, policy: Policy, state: Ints) -> Floats | None:
    """Each joint action's loss plus expected next value. None for a policy without values."""
    advisor = policy.advisor if isinstance(policy, TablePolicy) else policy
    exact_values = policy.report.values if policy.report else None
    has_values = isinstance(advisor, ValuePolicy) or exact_values is not None
    if not (has_values and model.actions.listable):
        return None
    states = state.repeat(model.n_actions, axis=0)
    actions = np.arange(model.n_actions)
    successors, probabilities = model.successors(states, actions)
    successors = successors.reshape(-1, state.shape[1])
    if isinstance(advisor, ValuePolicy):
        next_values = advisor.lookahead.discount * advisor.function(successors)
    else:
        discount = policy.report.details["discount"] or 1.0
        next_values = discount * policy.report.values[grid_numbers(grid_shape(model), successors)]
    expected_next = (probabilities * next_values.reshape(probabilities.shape)).sum(axis=1)
    return (model.loss(states, actions) + expected_next) / model.table.step_rate


def _gaps_in_value(model: NetworkModel, values: Floats, state: Ints, chosen: Floats) -> Floats:
    """For each column, the best action with more servers there, less the chosen action."""
    efforts = model.efforts(state.repeat(len(values), axis=0), np.arange(len(values)))
    allocations = _with_idle(model, efforts)
    chosen_value = values[(allocations == chosen).all(axis=1)].min()
    best_with_more = np.where(allocations > chosen, values[:, None], np.inf).min(axis=0)
    return best_with_more - chosen_value


def _gaps_in_score(model: NetworkModel, scores: Floats, state: Ints, chosen: Floats) -> Floats:
    """For each activity that has jobs and no server, how far it is behind its pool's choice."""
    activities, pools = model.table.options, model.table.decisions
    is_served = chosen[: len(activities)] > 0
    has_jobs = state[0, activities["variable"]] > 0
    best_of_pool = np.maximum.reduceat(np.where(is_served, scores, -np.inf), pools["first"])
    gaps = np.where(has_jobs & ~is_served, best_of_pool[activities["decision"]] - scores, np.inf)
    return np.append(gaps, np.full(len(pools), np.inf))  # idling has no score


def export_decisions(
    env: Any, policy: Any, path: storage.PathLike, *, top: int = 1000, seed: Seed = 0
) -> None:
    """Write a CSV file of the policy's most probable decision in its most visited states.

    A row has a state's share of the time, its queue lengths, and what each server does there.

    Args:
        env: A queueing network, its file or its environment.
        policy: Any policy that `alp_gym.evaluate` takes.
        path: The file to write.
        top: The most states to list.
        seed: The seed of the simulation that finds the visited states.
    """
    storage.require_writable(path)
    top = checks.whole("top", top, 1)
    behaviour = Behaviour.simulate(env, policy, seed)
    model, network = behaviour.model, behaviour.model.network
    most_visited = np.argsort(-behaviour.shares, kind="stable")[:top]
    states = behaviour.states[most_visited]
    busy = busy_servers(model, behaviour.policy, states, None).astype(int)

    names = [queue.name for queue in network.queues] + [server.name for server in network.servers]
    rows: list[list[Any]] = [["share of time", *names]]
    pools = list(zip(network.servers, model.table.decisions.tolist(), strict=True))
    for share, state, counts in zip(behaviour.shares[most_visited], states, busy, strict=True):
        work = [_work_in_words(server, counts[first:last]) for server, (_, first, last) in pools]
        rows.append([float(f"{share:.3g}"), *state.tolist(), *work])
    storage.write_text(path, text.csv_text(rows))


def _work_in_words(server: Server, counts: Ints) -> str:
    """The queue that a server works on, or for a pool how many work on each."""
    parts = [
        f"{count} on {queue}" if server.count > 1 else queue
        for queue, count in zip(server.serves, counts, strict=True)
        if count
    ]
    return "; ".join(parts) or "(idle)"
