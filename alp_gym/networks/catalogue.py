"""Networks from the literature, by name."""

from collections.abc import Sequence

from alp_gym.networks.description import MAX_BUFFER, Network, Queue, Server
from alp_gym.support import checks


def rybko_stolyar(
    buffers: Sequence[int] = (38, 25, 25, 38),
    arrivals: Sequence[float] = (0.08, 0.08),
    services: Sequence[float] = (0.12, 0.12, 0.28, 0.28),
    dynamics: str = "conserving",
) -> Network:
    """The four-queue network of Abbasi-Yadkori, Bartlett and Malek (2014)."""
    room = [
        checks.whole(f"buffers[{i}]", value, 0, MAX_BUFFER)
        for i, value in enumerate(checks.several("buffers", buffers, 4, "whole numbers"))
    ]
    arrive, serve = _probabilities("arrivals", arrivals, 2), _probabilities("services", services, 4)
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
