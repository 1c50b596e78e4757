"""Who serves what in a log, and how many are on duty.

A log shows when a server was busy, and not when it was there. But while a job waits, all who could
take it and are at hand are busy. So a pool's count in a slot is the mean number that are busy over
the time in which its jobs wait. That leaves out breaks and work after a call, as the model needs.
Where jobs hardly ever wait, the count is the most that were busy at once on a usual day, or if that
is more, the number who had work in the slot and beside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from alp_gym.logs.demand import Calendar
from alp_gym.logs.records import Visits
from alp_gym.logs.stamps import DAY
from alp_gym.support.arrays import Bools, Floats

_SKILL = 0.02
"""A server has the skill of a queue that makes this share of its jobs."""
_MOST_POOLS, _IRREGULAR, _AKIN = 12, 0.1, 0.2
"""A pool joins the one most like it if the pools are too many, or if the variance of its servers
from day to day is above this share of their mean. The cosine of their work must be above the
last."""
_FEWEST_WAITS = 10
"""A slot needs so many jobs that waited, in all its days."""
_WHOLE = 0.15
"""A mean count that is so near a whole number is taken for it."""
PIECES = 3
"""Any other is met on average, by whole numbers in so many pieces of a slot."""


class Pool(NamedTuple):
    """Some servers, as whether each visit was served by one of them; and the queues that they
    serve."""

    visits: Bools
    members: int
    queues: list[int]


def pools_of(visits: Visits, calendar: Calendar) -> list[Pool]:
    """Servers with the same skills make a pool. Without their names, one pool serves all."""
    served, queues = visits.served, len(visits.queues)
    if not visits.servers:
        return [Pool(served, 0, list(range(queues)))]
    work = np.zeros((len(visits.servers), queues))
    np.add.at(work, (visits.server[served], visits.queue[served]), 1)
    active = np.flatnonzero(work.any(axis=1))
    skills = work[active] >= _SKILL * work[active].sum(axis=1, keepdims=True)
    kinds = np.unique(skills, axis=0, return_inverse=True)[1].ravel()
    groups = [active[kinds == kind] for kind in range(kinds.max() + 1)]
    presence = (
        [_present(visits, calendar, served & np.isin(visits.server, g)) for g in groups]
        if len(groups) <= 20 * _MOST_POOLS
        else None
    )
    presence = presence or [np.zeros(calendar.places.shape) for _ in groups]
    while merged := _to_merge([work[g].sum(axis=0) for g in groups], presence, calendar):
        small, large = merged
        groups[large], presence[large] = (
            np.append(groups[large], groups[small]),
            presence[large] + presence[small],
        )
        del groups[small], presence[small]
    found = []
    for group in sorted(groups, key=lambda group: -work[group].sum()):
        jobs = work[group].sum(axis=0)
        own = (jobs >= _SKILL * jobs.sum()) | (jobs * max(len(groups), 10) >= work.sum(axis=0))
        found.append(
            Pool(
                served & np.isin(visits.server, group),
                len(group),
                np.flatnonzero(own & (jobs > 0)).tolist(),
            )
        )
    return found


def _to_merge(
    work: Sequence[Floats], presence: Sequence[Floats], calendar: Calendar
) -> tuple[int, int] | None:
    """The smallest group that should join another, and that other."""
    mixes = np.array(work) / np.linalg.norm(work, axis=1, keepdims=True)
    likeness = mixes @ mixes.T - 2 * np.eye(len(mixes))
    for small in np.argsort(np.sum(work, axis=1)).tolist():
        usual = calendar.means(presence[small])[calendar.places]
        irregular = ((presence[small] - usual) ** 2).sum() > _IRREGULAR * presence[small].sum()
        if len(work) > _MOST_POOLS or (irregular and likeness[small].max() > _AKIN):
            return small, int(likeness[small].argmax())
    return None


def _present(visits: Visits, calendar: Calendar, own: Bools) -> Floats:
    """`(days, slots of a day)`: the servers who work in a slot, or both before and after it that
    day."""
    local, server = visits.local[own] + (visits.began - visits.arrived)[own], visits.server[own]
    keys, slots = (
        server.astype(np.int64) << 32 | (local // DAY).astype(np.int64),
        local % DAY // calendar.step,
    )
    order = np.lexsort([slots, keys])
    keys, slots = keys[order], slots[order]
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    midnight, last = (
        (keys[first] & 0xFFFFFFFF) * float(DAY),
        np.append(first[1:], len(keys))[: len(first)] - 1,
    )
    come, go = (calendar.by_day(midnight + slots[at] * calendar.step) for at in (first, last))
    return np.asarray(come.cumsum(axis=1) - go.cumsum(axis=1) + go)


def on_duty(visits: Visits, calendar: Calendar, pool: Pool) -> Floats:
    """The pool's mean servers in each slot."""
    waits = np.isin(visits.queue, pool.queues) & (
        visits.waited_until - visits.arrived > 2 * visits.tick
    )
    shift = visits.local - visits.arrived
    edges = (calendar.days[:, None] * DAY + calendar.step * np.arange(calendar.per_day)).ravel()
    columns = [
        (visits.began, pool.visits),
        (visits.ended, pool.visits),
        (visits.arrived, waits),
        (visits.waited_until, waits),
    ]
    times = np.concatenate(
        [*(column[own] + shift[own] for column, own in columns), edges, edges + calendar.step]
    )
    kinds = np.repeat(
        np.arange(5, dtype=np.int8), [*(own.sum() for _, own in columns), 2 * len(edges)]
    )
    order = np.argsort(times, kind="stable")
    times, kinds = times[order], kinds[order]
    busy, waiting = (
        np.cumsum((kinds == k).view(np.int8) - (kinds == k + 1), dtype=np.int32) for k in (0, 2)
    )
    lasts = np.diff(times, append=times[-1])
    peaks = np.maximum.reduceat(
        busy * (lasts > 0),
        np.column_stack(
            [np.searchsorted(times, e) for e in (edges, edges + calendar.step)]
        ).ravel(),
    )[::2]
    full = (waiting > 0) & (lasts > 0)
    time, work = (
        calendar.folded(calendar.by_day(times[full], lasts[full] * w)) for w in (1.0, busy[full])
    )
    seen = calendar.folded(calendar.by_day(visits.local[waits])) >= _FEWEST_WAITS
    usual = np.maximum(
        peaks.reshape(calendar.places.shape),
        _present(visits, calendar, pool.visits) * bool(pool.members),
    )
    means = np.where(seen, work / np.maximum(time, 1e-9), np.ceil(calendar.means(usual) - _WHOLE))
    means = np.where(abs(means - means.round()) <= _WHOLE, means.round(), means)
    return np.where(calendar.means(usual) > 0, np.maximum(means, 1 / PIECES), means)


def in_pieces(means: Floats) -> list[int]:
    """Whole numbers with these means, `PIECES` for each."""
    totals = np.round(means[:, None] * np.arange(PIECES + 1))
    return [*map(int, np.diff(totals, axis=1).ravel())]
