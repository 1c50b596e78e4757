"""The rule that a log suggests: first come, first served, or an order of the queues."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from alp_gym.logs.records import Visits
from alp_gym.logs.staff import Pool

_MOST_STARTS, _FEWEST_CHOICES = 20_000, 20


def suggested(visits: Visits, pools: Sequence[Pool]) -> tuple[Any, str]:
    """The rule in its written form, and a sentence on how well it explains the choices.

    A *choice* is a start of service at which jobs of two or more of the pool's queues were waiting.
    """
    oldest, taken, queues = [], [], len(visits.queues)
    lines = [
        (visits.arrived[own], np.maximum.accumulate(visits.waited_until[own]))
        for own in (visits.queue == k for k in range(queues))
    ]
    for pool in pools:
        starts = np.flatnonzero(pool.visits & np.isin(visits.queue, pool.queues))
        starts = starts[:: 1 + len(starts) // _MOST_STARTS]
        now, came = visits.began[starts], np.full((len(starts), queues), np.inf)
        for k in pool.queues:
            first = np.append(lines[k][0], np.inf)[
                np.searchsorted(lines[k][1], now + visits.tick, "right")
            ]
            came[:, k] = np.where(first < now - visits.tick, first, np.inf)
        came[np.arange(len(starts)), visits.queue[starts]] = visits.arrived[starts]
        is_choice = np.isfinite(came).sum(axis=1) > 1
        oldest.append(came[is_choice])
        taken.append(visits.queue[starts][is_choice])
    came, chosen = np.concatenate(oldest), np.concatenate(taken)
    if len(chosen) < _FEWEST_CHOICES:
        return "FCFS", "The rule is taken to be first come, first served."
    waiting = np.isfinite(came)
    wins = np.eye(queues)[chosen].T @ waiting  # how often each queue was taken while another waited
    rank = ((wins + 1) / (wins + wins.T + 2)).sum(axis=1)
    by_order = np.mean(np.where(waiting, rank, -np.inf).argmax(axis=1) == chosen)
    by_wait = np.mean(came[np.arange(len(chosen)), chosen] <= came.min(axis=1) + visits.tick)
    order = [visits.queues[k] for k in np.argsort(-rank, kind="stable")]
    words = (
        "first come, first served" if by_wait >= by_order else f"to serve {', then '.join(order)}"
    )
    sentence = (
        f"The rule is {words}, which explains {max(by_wait, by_order):.0%} of the choices between "
        f"queues."
    )
    return "FCFS" if by_wait >= by_order else {"order": order}, sentence
