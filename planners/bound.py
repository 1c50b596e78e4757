"""A lower bound on the average loss of every policy in an open network.

This is the quadratic performance-bound program of Kumar and Kumar (1994) and of Bertsimas,
Paschalidis and Tsitsiklis (1994). In steady state the drift of each product x_i x_j is 0. That is
linear in the means m_j = E[x_j], the efforts u_a, and z_aj = E[effort of activity a times x_j].
No pool gives more effort than it has servers. Minimising the loss over all that obeys these rules
can only undercut the optimum. It holds for policies under which queues have finite variance.
"""

import numpy as np
from scipy import sparse

from alp_gym.networks.layout import routing_matrix
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.support import lp

MAX_VARIABLES = 10_000


class NoBoundError(ValueError):
    """The network is outside the bound's assumptions."""


def lower_bound(model: NetworkModel) -> float:
    """The bound, or a `NoBoundError` that says why there is none."""
    net, n, m = model.layout, len(model.bounds), len(model.layout.activities)
    if net.discrete or any(queue.buffer is not None for queue in model.network.queues):
        raise NoBoundError("it needs continuous time and unbounded queues")
    if n * m > MAX_VARIABLES:
        raise NoBoundError(f"its program would have over {MAX_VARIABLES:,} variables")
    queue, pool, rate = (net.activities[key] for key in ("queue", "pool", "rate"))
    arrival, throughput = net.queues["arrival"], offered_load(model.network).throughput
    routes, identity, counts = routing_matrix(net), sparse.eye_array(n), net.pools["count"][:, None]
    serves, members = np.eye(n)[queue].T, np.eye(len(net.pools))[pool].T
    # Row (i, j) of `drift` is E[x_j times the drift of x_i], over the variables m and z.
    effect = (routes - np.eye(n)).T @ (serves * rate)
    drift = sparse.hstack(
        [sparse.kron(arrival[:, None], identity), sparse.kron(effect, identity)], "csr"
    )
    flows = throughput[:, None] * routes
    jumps = 2 * np.diag(throughput) - flows - flows.T  # the rate of E[Δx_i Δx_j]
    i, j = np.triu_indices(n)
    equal = sparse.block_diag([drift[i * n + j] + drift[j * n + i], serves * rate])
    capacity = sparse.hstack([sparse.kron(-counts, identity), sparse.kron(members, identity)])
    at_most = sparse.block_diag([capacity, members])
    # A job in service is in its queue: z_a,k(a) ≥ u_a.
    own = sparse.eye_array(n + m * n, format="csr")[n + np.arange(m) * n + queue]
    at_most = sparse.vstack([at_most, sparse.hstack([-own, sparse.eye_array(m)])])
    limits = np.concatenate([np.zeros(len(counts) * n), counts[:, 0], np.zeros(m)])
    objective = np.append(net.queues["cost"], np.zeros(m * n + m))
    targets = np.append(-jumps[i, j], throughput)
    try:
        return lp.minimise(
            objective, (at_most, limits), (equal, targets), (0, None), seconds=60
        ).value
    except (lp.InfeasibleError, lp.SolverError) as error:
        raise NoBoundError(f"its program could not be solved ({error})") from error
