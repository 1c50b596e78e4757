"""The quantities whose long-run averages an evaluation finds, as one vector.

It holds the loss and each coordinate of the state. For a network it goes on with the rate of
drops at each queue and the busy servers of each pool.
"""

import numpy as np

from alp_gym.models.protocol import Model
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.domain import Domain
from alp_gym.support.arrays import Floats, Ints


def network_measures(model: NetworkModel, lengths: Floats, drops: Floats, busy: Floats) -> Floats:
    """Rows of measures from queue lengths, drops in a step and busy servers by activity."""
    net = model.layout
    drops = drops * net.rate
    loss = (lengths * net.queues["cost"] + drops * net.queues["reject"]).sum(axis=1)
    return np.column_stack(
        [loss, lengths, drops, np.add.reduceat(busy, net.pools["first"], axis=1)]
    )


def expected_measures(model: Model, states: Ints, actions: Ints) -> Floats:
    """The measures of each pair."""
    if (network := Domain.of(model).network) is None:
        return np.column_stack([model.loss(states, actions), states]).astype(np.float64)
    drops = network.drops(states, actions) / network.layout.rate
    return network_measures(network, 1.0 * states, drops, 1.0 * network.busy(states, actions))


def split_measures(model: Model, measures: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The loss, the state, the drops and the busy servers, along the last axis."""
    n = len(model.bounds)
    loss, lengths, drops, busy = np.split(measures, [1, 1 + n, 1 + 2 * n], axis=-1)
    return loss[..., 0], lengths, drops, busy
