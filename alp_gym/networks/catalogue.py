"""Networks from the literature, by name. `files/templates.py` adds the examples of real systems."""

from collections.abc import Callable, Sequence
from functools import partial

from alp_gym.networks import processes
from alp_gym.networks.description import Network
from alp_gym.networks.distributions import EXPONENTIAL, Distribution
from alp_gym.networks.keys import MAX_BUFFER
from alp_gym.networks.parts import Queue, Server
from alp_gym.support import checks

_COIN: Distribution = {"kind": "hyperexponential", "phases": [(0.5, 1.8), (0.5, 0.2)]}
_STATIONS = range(2, 11)
_KINDS_OF_LINE = [(one_stream, hyper) for hyper in (False, True) for one_stream in (False, True)]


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


def reentrant(stations: int, *, one_stream: bool = False, hyper: bool = False) -> Network:
    """A line with three classes at each station (Dai and Gluzman, 2020).

    Jobs arrive in classes 1 and 3, and pass from class k to class k + 3 at the next station. Those
    that began in class 1 then go down the line a second time, from class 2. The two variations are
    those of Che, Dong and Namkoong (2024).

    Args:
        stations: The number of stations.
        one_stream: Jobs arrive only in class 1, and go down the line a third time, from class 3.
        hyper: For each service, and each time between arrivals, a fair coin picks an exponential
            time with 1.8 or 0.2 times the mean.
    """
    n = 3 * stations
    rates = (1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1.0)  # they repeat after every two stations
    onward = {k: k + 3 for k in range(1, n - 2)} | {n - 2: 2} | ({n - 1: 3} if one_stream else {})
    entries = (1,) if one_stream else (1, 3)
    shape = _COIN if hyper else EXPONENTIAL
    queues = [
        Queue(
            str(k),
            arrival=9 / 140 if k in entries else 0.0,
            next={str(onward[k]): 1.0} if k in onward else {},
            distribution=shape if k in entries else EXPONENTIAL,
        )
        for k in range(1, n + 1)
    ]
    servers = [
        Server(
            f"station {s + 1}",
            {str(k + 1): rates[k % 6] for k in range(3 * s, 3 * s + 3)},
            distribution=shape,
        )
        for s in range(stations)
    ]
    return Network(queues, servers, name=_line_name(stations, one_stream, hyper))


def _line_name(stations: int | str, one_stream: bool, hyper: bool) -> str:
    return f"{'re-' * one_stream}reentrant-{stations}{'-hyper' * hyper}"


def _line_summary(stations: int | str, one_stream: bool, hyper: bool) -> str:
    route = "every job goes down three times" if one_stream else "some jobs go down twice"
    times = ", with hyper-exponential times" * hyper
    source = "Che, Dong and Namkoong 2024" if one_stream or hyper else "Dai and Gluzman 2020"
    return f"A line of {stations} stations, which {route}{times} ({source})."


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
    **{
        _line_name(stations, one, hyper): partial(reentrant, stations, one_stream=one, hyper=hyper)
        for one, hyper in _KINDS_OF_LINE
        for stations in _STATIONS
    },
    "n-model": n_model,
    **{name: partial(processes.process, name) for name in processes.SUMMARIES},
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
        _line_name(stations, *kind): _line_summary(stations, *kind)
        for kind in _KINDS_OF_LINE
        for stations in _STATIONS
    },
    "n-model": "Two queues, and a flexible server that can help a dedicated one (QGym's figures).",
    **{name: f"{text} (Middelhuis and others 2023)." for name, text in processes.SUMMARIES.items()},
}
"""One line on each network, for people who choose among them."""

SERIES = {
    _line_name(stations, *kind): (
        _line_name(f"{{{_STATIONS[0]}..{_STATIONS[-1]}}}", *kind),
        _line_summary(f"{_STATIONS[0]} to {_STATIONS[-1]}", *kind),
    )
    for kind in _KINDS_OF_LINE
    for stations in _STATIONS
}
"""For a network that a list shows only as one of a series, the label and summary of that series."""
