"""A lower bound on the loss of QGym's hospital, over a horizon from empty.

    python scripts/hospital_bound.py HOSPITAL.yaml [--horizon TIME] [--most JOBS]

The hospital is cut into parts, and each part gets every bed that it can use. No policy does better
than the sum of the parts' optima. The two queues that carry the load share one ward and are one
part, and each other queue is a part by itself. A part's optimum comes from backward induction on
its uniformised chain, with a queue cut off at `--most` jobs, which can only lower it.
"""

import argparse

import numba
import numpy as np

import alp_gym
from alp_gym import Network, Queue, Server
from alp_gym.support.arrays import Floats

TOGETHER = 4, 5
"""The positions of the two queues that carry the load."""


def service_rates(queue: Queue, servers: list[Server], most: int) -> Floats:
    """For each length of the queue, the total rate of its fastest beds among these."""
    beds = [one.serves.get(queue.name, 0.0) for one in servers for _ in range(one.count)]
    return np.append(0.0, np.cumsum(np.pad(np.sort(beds)[::-1], (0, most))[:most]))


@numba.njit(fastmath=True)
def optimum(arrivals: Floats, first: Floats, second: Floats, horizon: float) -> float:
    """The least mean number of jobs in two queues, from their arrival rates and their rates of
    service `[length, 0 if it has the first claim to the shared beds, else 1 + the other's]`."""
    rate = arrivals.sum() + first[-1, 0] + second[-1, 0]
    steps, (n, m) = int(horizon * rate) + 1, (len(first), len(second))
    values, earlier = np.zeros((n, m)), np.zeros((n, m))
    for _ in range(steps):
        for x in range(n):
            here, more, fewer = values[x], values[min(x + 1, n - 1)], values[max(x - 1, 0)]
            for y in range(m):
                down, left = fewer[y] - here[y], here[max(y - 1, 0)] - here[y]
                served = min(
                    first[x, 0] * down + second[y, 1 + x] * left,
                    first[x, 1 + y] * down + second[y, 0] * left,
                )
                up, right = more[y] - here[y], here[min(y + 1, m - 1)] - here[y]
                drift = x + y + arrivals[0] * up + arrivals[1] * right + served
                earlier[x, y] = here[y] + drift * horizon / steps
        values, earlier = earlier, values
    return values[0, 0] / horizon


def alone(network: Network, queue: Queue, horizon: float, most: int) -> float:
    """The optimum of one queue with all its beds."""
    rates = service_rates(queue, list(network.servers), most)[:, None].repeat(2, axis=1)
    return optimum(np.array([queue.arrival, 0.0]), rates, np.zeros((1, most + 2)), horizon)


def together(network: Network, pair: list[Queue], horizon: float, most: int) -> float:
    """The optimum of two queues that share one ward, whose beds are no faster than their own. The
    drift is linear in the use of that ward, so one of the two priorities is best in each state."""
    (ward,) = (one for one in network.servers if all(q.name in one.serves for q in pair))
    others, lengths = [one for one in network.servers if one is not ward], np.arange(most + 1)
    own = [service_rates(queue, others, most) for queue in pair]
    wanted = [np.minimum(lengths - np.append(0, np.diff(r) > 0).cumsum(), ward.count) for r in own]
    tables = [
        own[i][:, None]
        + ward.serves[pair[i].name]
        * np.minimum(wanted[i][:, None], ward.count - np.append(0, wanted[1 - i]))
        for i in (0, 1)
    ]
    return optimum(np.array([queue.arrival for queue in pair]), *tables, horizon)


def main() -> None:
    """Print each part's optimum, and their sum."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network")
    parser.add_argument("--horizon", type=float, default=1000.0)
    parser.add_argument("--most", type=int, default=600)
    arguments = parser.parse_args()
    network, limits = alp_gym.load_network(arguments.network), (arguments.horizon, arguments.most)
    pair = [network.queues[k] for k in TOGETHER]
    parts = {q.name: alone(network, q, *limits) for q in network.queues if q not in pair}
    parts[" and ".join(queue.name for queue in pair)] = together(network, pair, *limits)
    for name, loss in {**parts, "in all": sum(parts.values())}.items():
        print(f"{name}: {loss:.2f}")


if __name__ == "__main__":
    main()
