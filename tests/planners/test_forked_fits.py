"""`DualALP` on networks whose jobs split."""

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, Source, compare
from alp_gym.heuristics import Rule
from alp_gym.networks.model import NetworkModel
from alp_gym.resolve import as_model
from planners import DualALP
from planners.common.starts import rules_for
from planners.dual.twin import for_model


@pytest.mark.long
def test_it_learns_to_keep_a_part_from_a_slow_server():
    """Each standard rule gives it one, and the whole job then waits for that."""
    network = Network(
        [Queue("a", cost=0), Queue("b", cost=0)],
        [
            Server("fast", {"a": 1}, preemptive=False),
            Server("slow", {"a": 0.1}, preemptive=False),
            Server("other", {"b": 2}),
        ],
        sources=[Source("in", 0.3, fork=["a", "b"])],
        job_cost=1,
    )
    rules = rules_for(NetworkModel(network))
    results = compare(network, {"fit": DualALP(rounds=8).fit(network), **rules}, max_steps=2**21)
    assert results["fit"].average_loss < 0.85 * min(results[name].average_loss for name in rules)


def test_a_rule_of_the_twin_decides_alike_in_the_network_with_forks():
    model = as_model("composite")
    twin, rng = model.exponential, np.random.default_rng(0)
    assert not twin.not_markov and twin.names == model.names[: len(twin.names)]
    assert [queue.cost for queue in twin.network.queues] == [2] * 10 + [1] * 2
    exception = {"first": "low1", "when": "high1", "at_least": 3}
    rule = Rule(twin, {"by": "max_weight", "exceptions": [exception]})
    wider = for_model(rule, model)
    for _ in range(20):
        state = np.zeros(len(model.names), np.int64)
        state[:12], state[-3:] = rng.integers(6, size=12), (30, 1, 0)
        theirs = rule(state[: len(twin.names)]).tolist()
        assert wider(state).tolist() == for_model(wider, twin)(state[:-3]).tolist() == theirs
