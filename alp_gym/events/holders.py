"""What single jobs hold, in the job kernel. `stocks.py` defines the terms.

A part has the use of all that its job holds, and the job keeps that while its parts are out. What a
part lacks it takes for itself, unless the stock is `common` to the branches of a fork. It then
takes it for the job that split there.
"""

from typing import Any

from alp_gym.events.stocks import MAX_STOCKS
from alp_gym.events.table import NONE, EventTable
from alp_gym.events.tallies import Run
from alp_gym.events.timing import Timing
from alp_gym.support.compiled import inner


@inner
def lacking(table: EventTable, run: Run, t: int) -> int:
    """The stocks that a job needs at its queue, and has no use of."""
    instants: Any = table.instants
    missing = instants.gates[run.tokens[t].queue].holds
    while t != NONE:
        missing, t = missing & ~run.tokens[t].holds, run.tokens[t].parent
    return int(missing)


@inner
def count_in_use(table: EventTable, run: Run, mask: int, step: float) -> None:
    """Add a step to what is in use of each of some stocks."""
    instants: Any = table.instants
    for s in range(len(instants.stocks)):
        run.lane.state[instants.stocks[s], 0] += step * (mask >> s & 1)


@inner
def give_back(table: EventTable, run: Run, t: int, kept: int) -> None:
    """Let a job give back all that it holds, but for some stocks."""
    if run.tokens[t].holds:
        count_in_use(table, run, run.tokens[t].holds & ~kept, -1.0)
        run.tokens[t].holds &= kept


@inner
def receive(table: EventTable, timing: Timing, run: Run, t: int, handed: int) -> bool:
    """Let a job hold what `hand_out` has counted for it. Returns whether its siblings share any."""
    tokens, missing = run.tokens, lacking(table, run, t)
    count_in_use(table, run, handed & ~missing, -1.0)  # a sibling has just taken these
    shared = handed & ~missing
    for s in range(MAX_STOCKS):
        holder, job = t, tokens[t].parent if missing >> s & 1 else NONE
        while job != NONE:
            holder = job if timing.splits.forks[tokens[job].fork].common >> s & 1 else holder
            job = tokens[job].parent
        tokens[holder].holds |= missing & 1 << s
        shared |= holder != t
    return bool(shared)
