"""The business processes of Middelhuis and others, *Learning policies for resource allocation in
business processes* (2023).

Each is made of six blocks. A block has two activities and two servers, who finish what they begin.
"""

from alp_gym.networks.description import Network
from alp_gym.networks.parts import Queue, Server, Source

_HOURS = {
    "low": ((1.6, 1.4), (1.4, 1.6)),
    "high": ((2.0, 1.8), (1.8, 2.0)),
    "slow": ((1.4, 1.6), (1.8, 3.0)),
    "down": ((1.6, 1.8), (1.6, 1.8)),
    "either": ((None, 3.0), (2.4, 2.0)),
    "both": ((1.8, 1.6), (1.8, 1.6)),
}
"""For each server of a block, the mean time of each activity that it can do."""
_ARRIVALS = 0.5
_IN_TURN = ("low", "high", "slow", "down")
"""These blocks have one activity after the other. `either` has one at random, and `both` both."""
_EITHER, _BOTH = {"either1": 0.5, "either2": 0.5}, ("both1", "both2")

SUMMARIES = {
    "composite": "Six blocks of a business process in a row, the last with work in parallel",
    "reversed": "The blocks of composite in the opposite order",
    "all-parallel": "The blocks of composite side by side",
}


def process(name: str) -> Network:
    """One of the `SUMMARIES`. Its loss is the mean time of a job in the system, in hours."""
    onward = {f"{block}1": {f"{block}2": 1.0} for block in _IN_TURN}
    splits: dict[str, tuple[str, ...]] = {}
    if name == "composite":
        source = Source("cases", _ARRIVALS, {"low1": 1.0})
        onward |= {"low2": {"high1": 1.0}, "high2": {"slow1": 1.0}, "slow2": {"down1": 1.0}}
        onward["down2"], splits = _EITHER, dict.fromkeys(_EITHER, _BOTH)
    elif name == "reversed":
        source = Source("cases", _ARRIVALS, _EITHER, fork=_BOTH)
        onward |= {activity: {"down1": 1.0} for activity in _EITHER}
        onward |= {"down2": {"slow1": 1.0}, "slow2": {"high1": 1.0}, "high2": {"low1": 1.0}}
    else:
        source = Source("cases", _ARRIVALS, fork=[*onward, _EITHER, *_BOTH])
    activities = [f"{block}{number}" for block in _HOURS for number in (1, 2)]
    queues = [Queue(k, cost=0, next=onward.get(k, {}), fork=splits.get(k, ())) for k in activities]
    servers = [
        Server(
            f"{block} {letter}",
            {f"{block}{number}": 1 / mean for number, mean in enumerate(means, 1) if mean},
            preemptive=False,
        )
        for block, both in _HOURS.items()
        for letter, means in zip("ab", both, strict=True)
    ]
    return Network(queues, servers, name=name, sources=[source], unit="h", job_cost=1 / _ARRIVALS)
