"""The tokens of runs that follow their jobs: their lists, and the heap of their timers.

Each variable has a list, its line. After those, each term has a list of the tokens that it has
taken from a line. A token is in one list, and has at most one timer.

Times that are equal on paper differ here by rounding, and differently in each unit of time. All
that is due within a tiny share of the present time therefore counts as due now.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from alp_gym.events.table import NONE
from alp_gym.support.arrays import Array, Floats
from alp_gym.support.compiled import inner

TOKEN = np.dtype(
    [
        ("due", "f8"),  # when its timer rings; below 0, its turn among those that ring now
        ("serial", "f8"),  # how many timers were started before its own
        ("work", "f8"),  # what is left of its work, or NONE before that is drawn
        ("patience", "f8"),  # the same for the term that times it while it waits
        ("arrived", "f8"),  # when it came to the network
        ("entered", "f8"),  # when it joined its queue
        ("wait", "f8"),  # its wait there, once its service has begun
        ("waited", "f8"),  # the sum of its waits that have ended
        ("seed", "u8"),  # of all its random numbers
        ("before", "i8"),  # its neighbours in its list
        ("after", "i8"),
        ("place", "i8"),  # of its timer in the heap
        ("heap", "i8"),  # the token at the place of the heap that has this record's number
        ("term", "i4"),  # that of its timer, or NONE
        ("holds", "i4"),  # the mask of the stocks that it holds
        ("queue", "i4"),  # the measured variable that counts it, or NONE if it is no job
        ("parent", "i4"),  # the token of the job of which it is a part, or NONE
        ("parts", "i2"),  # how many of its own parts it waits for; it is then in no list
        ("fork", "i2"),  # the fork at which it has split
        ("stream", "i2"),  # the number of its due date, or NONE
        ("begun", "?"),  # whether its service has begun, since it joined its queue
        ("lost", "?"),  # whether it has lost a part
    ],
    align=True,
)

LIST = np.dtype([("first", "i8"), ("last", "i8"), ("size", "i8"), ("owned", "i8")])
"""For a line, `owned` counts its tokens together with those that terms have taken from it. For a
term, it is the number of tokens that the term is to time."""

HEAD = np.dtype(
    [
        ("now", "f8"),
        ("origin", "f8"),  # the time at which the run began
        ("closes", "f8"),  # no wait that begins at this time or later counts as on time
        ("steps", "f8"),  # the steps that have ended since then
        ("tick", "f8"),  # when this step ends if no event comes first
        ("change", "f8"),  # when the slot ends
        ("busyness", "f8"),  # the present factor on the rates that change with the slots
        ("period", "f8"),  # the length of the periods of `Jobs.periods`
        ("timers", "i8"),  # the size of the heap
        ("serial", "f8"),  # the timers that have been started
        ("alive", "i8"),  # the tokens in use
        ("used", "i8"),  # the records that have ever been in use
        ("free", "i8"),  # the first of the records that are free again
        ("started", "?"),
        ("flooded", "?"),  # whether it was stopped for holding too many jobs
        ("decided", "?"),  # whether the policy has decided in this step
    ],
    align=True,
)

SAME_TIME = 2.0**-36
"""Times that differ by less than this share are the same. It covers 100,000 roundings."""

TALLIES = 7
BEGUN, WAIT, ON_TIME, LOST, FINISHED, LEFT, OPEN = range(TALLIES)
"""The columns of the tallies of waits: the jobs whose service began, the sum of the waits, those
that were within the target, the jobs that were lost, those whose service ended, those whose wait
the end of a horizon cut short, and those of them that may yet meet the target or miss it."""
PERIOD_TALLIES = 6
CAME, ABANDONED, DROPPED = range(ON_TIME + 1, PERIOD_TALLIES)
"""The tallies by period have the same first three columns, and then these."""
OCTAVES, BINS_PER_OCTAVE, LOWEST_OCTAVE = 48, 16, -24
BINS = 1 + OCTAVES * BINS_PER_OCTAVE
"""The first bin of waits is for no wait. The others split each doubling into equal parts."""


class Jobs(NamedTuple):
    """The jobs of some runs. Each array but the last has a row for each run.

    Attributes:
        heads, lists, tokens: Records of the types above.
        efforts: The efforts of the present step.
        waits: The tallies, in the rows that `tallies.py` gives.
        bins: The waits by bin, in the same rows. It has no bins if waits are not wanted.
        periods: The tallies of the jobs that came in each period, for periods that repeat from the
            time 0. By default there are none.
        extremes: For each of those rows and bins, the shortest and the longest wait of any run.
    """

    heads: Array
    lists: Array
    tokens: Array
    efforts: Floats
    waits: Floats
    bins: Array
    periods: Floats
    extremes: Floats

    def rows(self, which: Any) -> "Jobs":
        """A copy of some of the runs, which an array of numbers picks."""
        return Jobs._make([*(part.take(which, axis=0) for part in self[:-1]), self.extremes.copy()])

    @classmethod
    def from_record(cls, parts: Sequence[Array]) -> "Jobs | None":
        """The jobs whose arrays were stored, or None if their records have other fields."""
        kinds = HEAD, LIST, TOKEN
        if [part.dtype.names for part in parts[:3]] != [kind.names for kind in kinds]:
            return None
        return cls._make([*map(np.ndarray.astype, parts, kinds), *parts[3:]])

    def with_room(self, capacity: int) -> "Jobs":
        """The same runs, with records for at least so many tokens."""
        if capacity <= self.tokens.shape[1]:
            return self
        tokens = np.zeros((len(self.heads), capacity), TOKEN)
        tokens[:, : self.tokens.shape[1]] = self.tokens
        return self._replace(tokens=tokens)

    @classmethod
    def join(cls, parts: list["Jobs"]) -> "Jobs":
        """The runs of all the parts."""
        capacity = max(part.tokens.shape[1] for part in parts)
        *by_run, extremes = zip(*(part.with_room(capacity) for part in parts), strict=True)
        joined = (np.concatenate(same, dtype=same[0].dtype) for same in by_run)
        return cls._make([*joined, widest(*extremes)])


def judged(tallies: Floats) -> Floats:
    """The jobs of which it is known whether they met the target. The columns are the last axis."""
    return np.asarray(tallies[..., [BEGUN, LOST, LEFT]].sum(axis=-1) - tallies[..., OPEN])


def widest(*extremes: Floats) -> Floats:
    """The `Jobs.extremes` of several groups of runs together."""
    stacked = np.stack(extremes)
    return np.stack([stacked[..., 0].min(axis=0), stacked[..., 1].max(axis=0)], axis=-1)


def bin_edges(scale: float) -> Floats:
    """The largest wait of each bin. The last bin also takes all longer waits."""
    octave, part = np.divmod(np.arange(1, BINS), BINS_PER_OCTAVE)
    return np.append(0.0, scale * 2.0 ** (LOWEST_OCTAVE + octave) * (1 + part / BINS_PER_OCTAVE))


@inner
def bin_of(wait: float, scale: float) -> int:
    """The bin of a wait, from the exponent and the first four bits of its mantissa."""
    place = int(np.float64(wait / scale).view(np.int64) >> 48) - (1023 + LOWEST_OCTAVE) * 16
    return int(1 + min(max(place, 0), BINS - 2)) if wait > 0 else 0


@inner
def new_token(head: Any, tokens: Array, seed: Any) -> int:
    """A token that is in no list, and has drawn nothing."""
    if head.alive == head.used:
        t, head.used = head.used, head.used + 1
    else:
        t = head.free
        head.free = tokens[t].after
    head.alive += 1
    token = tokens[t]
    token.seed, token.waited, token.arrived, token.entered = seed, 0.0, head.now, head.now
    token.work, token.term, token.queue, token.begun = NONE, NONE, NONE, False
    token.stream, token.parent, token.parts, token.lost, token.holds = NONE, NONE, 0, False, 0
    return int(t)


@inner
def free_token(head: Any, tokens: Array, t: int) -> None:
    """Give up a token that is in no list, and has no timer."""
    tokens[t].queue, tokens[t].after, head.free = NONE, head.free, t
    head.alive -= 1


@inner
def insert(own: Any, tokens: Array, t: int, after: int) -> None:
    """Put token `t` into a list in front of the token `after`, or with NONE at the end."""
    before = own.last if after == NONE else tokens[after].before
    tokens[t].before, tokens[t].after = before, after
    if before == NONE:
        own.first = t
    else:
        tokens[before].after = t
    if after == NONE:
        own.last = t
    else:
        tokens[after].before = t
    own.size += 1


@inner
def remove(own: Any, tokens: Array, t: int) -> None:
    """Take token `t` out of its list."""
    before, after = tokens[t].before, tokens[t].after
    if before == NONE:
        own.first = after
    else:
        tokens[before].after = after
    if after == NONE:
        own.last = before
    else:
        tokens[after].before = before
    own.size -= 1


@inner
def _settle(head: Any, tokens: Array, t: int, place: int) -> None:
    """Put token `t` into the heap, from a gap at this place."""
    due = tokens[t].due
    while place > 0 and tokens[tokens[(place - 1) >> 1].heap].due > due:
        other = tokens[(place - 1) >> 1].heap
        tokens[place].heap, tokens[other].place, place = other, place, (place - 1) >> 1
    while 2 * place + 1 < head.timers:
        left, right = 2 * place + 1, min(2 * place + 2, head.timers - 1)
        child = right if tokens[tokens[right].heap].due < tokens[tokens[left].heap].due else left
        other = tokens[child].heap
        if tokens[other].due >= due:
            break
        tokens[place].heap, tokens[other].place, place = other, place, child
    tokens[place].heap, tokens[t].place = t, place


@inner
def start_timer(head: Any, tokens: Array, t: int, term: int, work: float, rate: float) -> None:
    """Let a term run down this much work of token `t`."""
    tokens[t].term, tokens[t].due = term, head.now + work / rate if rate > 0 else np.inf
    tokens[t].serial = head.serial
    head.serial += 1
    head.timers += 1
    _settle(head, tokens, t, head.timers - 1)


@inner
def stop_timer(head: Any, tokens: Array, t: int) -> None:
    """Take token `t` out of the heap."""
    head.timers -= 1
    last, tokens[t].term = tokens[head.timers].heap, NONE
    if last != t:
        _settle(head, tokens, last, tokens[t].place)


@inner
def has_come(head: Any, time: float) -> bool:
    """Whether this time is now or earlier."""
    return bool(time <= head.now * (1 + SAME_TIME))


@inner
def is_due(head: Any, tokens: Array, place: int) -> bool:
    """Whether there is a timer at this place of the heap that rings now. The first is at 0."""
    return bool(place < head.timers and has_come(head, tokens[tokens[place].heap].due))


@inner
def order_ties(head: Any, tokens: Array, timers: Array) -> None:
    """Put the timers that ring now in the order of their terms' ranks, and then of their starts."""
    tied = NONE  # a list, which is linked through their places while they are out of the heap
    while is_due(head, tokens, 0):
        t = tokens[0].heap
        term = tokens[t].term
        stop_timer(head, tokens, t)
        tokens[t].term, tokens[t].place, tied = term, tied, t
    while tied != NONE:
        t, tied = tied, tokens[tied].place
        tokens[t].due = (timers[tokens[t].term].rank - 2**16) * 2.0**36 + tokens[t].serial
        head.timers += 1
        _settle(head, tokens, t, head.timers - 1)
