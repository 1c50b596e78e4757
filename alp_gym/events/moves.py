"""The moves of events: which job goes from where to where.

Jobs stand in *lines*. Each measured variable is one, a *queue*, and so is each variable that is
tied to a queue: its jobs are some of that queue's, such as those in service. An event states its
moves, and what it does to these variables follows from them. The job kernel makes the same moves
with the jobs themselves.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from alp_gym.events.quantities import Event, number_of
from alp_gym.events.table import NONE
from alp_gym.support.arrays import Array, Bools, Ints

MOVE = np.dtype([("source", "i8"), ("target", "i8"), ("jobs", "i8"), ("fork", "i8")])
"""The record of a `Move`, in which NONE stands for the outside, with its event's fork."""


class Moves(NamedTuple):
    """The moves of event e are `records[first[e] : first[e + 1]]`. Reflexes follow the events."""

    records: Array
    first: Ints

    @classmethod
    def of(cls, events: Sequence[Event]) -> "Moves":
        """The moves that these events state."""
        records = [
            (number_of(source), number_of(target), jobs, event.fork)
            for event in events
            for source, target, jobs in event.moves
        ]
        sizes = [0, *(len(event.moves) for event in events)]
        return cls(np.array(records, MOVE), np.cumsum(sizes, dtype=np.int64))

    @property
    def events(self) -> Ints:
        """The event of each record."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))


def change_of(event: Event, queues: Ints) -> dict[int, int]:
    """The step that an event adds to each variable that it changes.

    `queues` has for each variable the queue whose jobs it counts, or NONE.
    """
    change: Counter[int] = Counter()
    for source, target, jobs in event.moves:
        for line, step in ((source, -jobs), (target, jobs)):
            if line is not None:
                change.update(dict.fromkeys([line.number, int(queues[line.number])], step))
    if NONE in change:
        raise ValueError("a job can only move to or from a measured variable, or one tied to that")
    change.update({variable.number: step for variable, step in event.change.items()})
    return {k: step for k, step in change.items() if step}


def obstacles(event: Event, queues: Ints, timed: int | None, served: Bools) -> Iterator[str]:
    """Why the job kernel cannot tell which jobs an event moves.

    Args:
        event, queues: As in `change_of`.
        timed: The line of the job whose time the event ends, or NONE if it ends no job's. For a
            reflex it is None.
        served: Whether each line's jobs may be in service.
    """
    sources = [number_of(move.source) for move in event.moves]
    targets = [move.target.number for move in event.moves if move.target]
    if any(queues[variable.number] != NONE for variable in event.change):
        yield "it changes a number of jobs, and does not state their moves"
    if timed is None and (NONE in sources or served[sources].any()):
        yield "a reflex can only move jobs that are there, and that are never in service there"
    if timed is not None and [line for line in sources if line != NONE] != [timed] * (timed >= 0):
        yield "it must move the job whose time it ends, and no other that is there"
    if timed is not None and any(move.source and move.jobs > 1 for move in event.moves):
        yield "only those that `times` counts can leave with the job whose time it ends"
    if event.times and NONE in sources:
        yield "the number of jobs that it brings in must not depend on the state"
    if len(set(targets)) < len(targets):
        yield "two of its moves lead to the same line"
    for source, target, _ in event.moves:
        enters = target is not None and queues[target.number] != target.number
        if enters and (source is None or queues[source.number] != queues[number_of(target)]):
            yield "a job must join a queue before it joins a line that is tied to it"


def reach(moves: Moves, queues: Ints, gives_up: Bools) -> Bools:
    """Whether a job that is served at one queue (row) may come to another (column).

    `gives_up` says of each event whether it ends a job's wait, and not its service.
    """
    source, target = moves.records["source"], moves.records["target"]
    onward = (source != NONE) & (target != NONE) & (queues[target] == target)
    after_service, after_any = np.zeros((2, len(queues), len(queues)), bool)
    served = onward & ~gives_up[moves.events]
    after_service[queues[source[served]], target[served]] = True
    after_any[queues[source[onward]], target[onward]] = True
    return np.asarray(
        after_service @ np.isfinite(csgraph.shortest_path(after_any, unweighted=True))
    )
