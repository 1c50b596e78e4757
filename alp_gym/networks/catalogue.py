"""Networks from the literature, by name. `files/templates.py` adds the examples of real systems."""

from collections.abc import Callable, Sequence
from functools import partial

from alp_gym.networks.description import Network
from alp_gym.networks.keys import MAX_BUFFER
from alp_gym.networks.parts import Queue, Server
from alp_gym.support import checks


def rybko_stolyar(
    buffers: Sequence[float | None] = (38, 25, 25, 38),
    arrivals: Sequence[float] = (0.08, 0.08),
    services: Sequence[float] = (0.12, 0.12, 0.28, 0.28),
    dynamics: str = "conserving",
) -> Network:
    """The four-queue network of Abbasi-Yadkori, Bartlett and Malek (2014).

    Args:
        buffers: The most jobs that each queue holds. None or infinity means no limit.
        arrivals: The probability per slot of an arrival at queue 1, and at queue 3.
        services: For each queue, the probability that a job in service finishes in one slot.
        dynamics: "conserving", or "literal", in which an empty queue can complete a job.
    """
    room = [
        None if checks.is_unlimited(value) else checks.whole(f"buffers[{i}]", value, 0, MAX_BUFFER)
        for i, value in enumerate(checks.several("buffers", buffers, 4, "whole numbers"))
    ]
    arrive = _probabilities("arrivals", arrivals, 2)
    serve = _probabilities("services", services, 4)
    return Network(
        queues=[
            Queue("queue 1", arrive[0], room[0], next={"queue 2": 1.0}),
            Queue("queue 2", 0.0, room[1]),
            Queue("queue 3", arrive[1], room[2], next={"queue 4": 1.0}),
            Queue("queue 4", 0.0, room[3]),
        ],
        servers=[
            Server("server 1", {"queue 1": serve[0], "queue 4": serve[3]}),
            Server("server 2", {"queue 2": serve[1], "queue 3": serve[2]}),
        ],
        time="discrete",
        name="rybko-stolyar",
        idling=False,
        dynamics=dynamics,
    )


def _probabilities(name: str, values: Sequence[float], length: int) -> list[float]:
    entries = checks.several(name, values, length, "probabilities")
    return [checks.number(f"{name}[{i}]", value, 0, 1) for i, value in enumerate(entries)]


def single_queue() -> Network:
    """M/M/1 with a load of 0.8."""
    return Network([Queue("queue", 0.8)], [Server("server", {"queue": 1.0})], name="single-queue")


def tandem() -> Network:
    """Two stations in a row. Waiting costs more at the second, so the first should hold back."""
    return Network(
        [Queue("first", 0.7, next={"second": 1.0}), Queue("second", cost=2.0)],
        [Server("station 1", {"first": 1.2}), Server("station 2", {"second": 1.0})],
        name="tandem",
    )


def criss_cross(regime: str) -> Network:
    """The criss-cross network, with the figures of Dai and Gluzman (2020).

    Args:
        regime: Two letters. The first says whether the servers' loads are imbalanced (i) or
            balanced (b), and the second whether the traffic is light (l), medium (m) or heavy (h).
    """
    arrival = {"l": 0.3, "m": 0.6, "h": 0.9}[regime[1]]
    second = {"i": 1.5, "b": 1.0}[regime[0]]
    return Network(
        [Queue("1", arrival, next={"2": 1.0}), Queue("2"), Queue("3", arrival)],
        [Server("server 1", {"1": 2.0, "3": 2.0}), Server("server 2", {"2": second})],
        name=f"criss-cross-{regime}",
    )


def reentrant(stations: int) -> Network:
    """A line with three classes at each station (Dai and Gluzman, 2020).

    Jobs arrive in classes 1 and 3, and pass from class k to class k + 3 at the next station. Those
    that began in class 1 then go down the line a second time, from class 2.

    Args:
        stations: The number of stations.
    """
    n = 3 * stations
    rates = (1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1.0)  # they repeat after every two stations
    onward = {k: k + 3 for k in range(1, n - 2)} | {n - 2: 2}
    queues = [
        Queue(
            str(k),
            arrival=9 / 140 if k in (1, 3) else 0.0,
            next={str(onward[k]): 1.0} if k in onward else {},
        )
        for k in range(1, n + 1)
    ]
    servers = [
        Server(f"station {s + 1}", {str(k + 1): rates[k % 6] for k in range(3 * s, 3 * s + 3)})
        for s in range(stations)
    ]
    return Network(queues, servers, name=f"reentrant-{stations}")


def n_model() -> Network:
    """A flexible server that can help a dedicated one, at a load of 0.95, with QGym's figures."""
    return Network(
        [Queue("1", 0.38), Queue("2", 1.235, cost=3.0)],
        [Server("flexible", {"1": 1.0, "2": 0.5}), Server("dedicated", {"2": 1.0})],
        name="n-model",
    )


CATALOGUE: dict[str, Callable[[], Network]] = {
    "rybko-stolyar": rybko_stolyar,
    "single-queue": single_queue,
    "tandem": tandem,
    **{f"criss-cross-{r}": partial(criss_cross, r) for r in ("il", "bl", "im", "bm", "ih", "bh")},
    **{f"reentrant-{stations}": partial(reentrant, stations) for stations in range(2, 8)},
    "n-model": n_model,
}

_BALANCE = {"i": "imbalanced", "b": "balanced"}
_TRAFFIC = {"l": "light", "m": "medium", "h": "heavy"}
SUMMARIES = {
    "rybko-stolyar": "Two flows that cross at two servers, in discrete time "
    "(Abbasi-Yadkori, Bartlett and Malek 2014).",
    "single-queue": "One queue with one server (M/M/1), at a load of 0.8.",
    "tandem": "Two stations in a row. Waiting costs more at the second.",
    **{
        f"criss-cross-{b}{t}": f"Three queues and two servers, {balance}, in {traffic} traffic "
        "(Dai and Gluzman 2020)."
        for b, balance in _BALANCE.items()
        for t, traffic in _TRAFFIC.items()
    },
    **{
        f"reentrant-{stations}": f"A line of {stations} stations, which some jobs go down twice "
        "(Dai and Gluzman 2020)."
        for stations in range(2, 8)
    },
    "n-model": "Two queues, and a flexible server that can help a dedicated one (QGym's figures).",
}
"""One line on each network, for people who choose among them."""
