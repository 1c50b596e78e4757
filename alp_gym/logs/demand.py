"""The days of a log, and its arrivals by the time of the day or of the week."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from alp_gym.logs.records import Visits
from alp_gym.logs.stamps import DAY
from alp_gym.support.arrays import Floats, Ints

HOUR, _FEW_JOBS = 3600, 8
_CHANCE, _LEAST_CV = 0.01, 0.02
"""The days vary if Poisson's law gives their spread less than this chance, and its cv is no
less."""


@dataclass(frozen=True)
class Calendar:
    """Some days of a log, in slots of time.

    Attributes:
        days: The days that have jobs, counted from a Monday. The others are taken as closed.
        period, step: The time after which demand repeats, and the length of a slot, in seconds.
    """

    days: Ints
    period: int
    step: int

    @property
    def per_day(self) -> int:
        """The slots of a day."""
        return DAY // self.step

    @cached_property
    def places(self) -> Ints:
        """`(days, slots of a day)`: each one's slot of the period."""
        slots = self.days[:, None] * self.per_day + np.arange(self.per_day)
        return np.asarray(slots % (self.period // self.step))

    def by_day(self, local: Floats, weights: Floats | None = None) -> Floats:
        """`(days, slots of a day)`: the sums at these local times. Other days are left out."""
        day = np.searchsorted(self.days, local // DAY).clip(max=len(self.days) - 1)
        counted = 1.0 * (self.days[day] == local // DAY) * (1.0 if weights is None else weights)
        cells = day * self.per_day + (local % DAY // self.step).astype(np.int64)
        return np.bincount(cells, counted, self.places.size).reshape(self.places.shape)

    def folded(self, by_day: Floats) -> Floats:
        """The sums for each slot of the period."""
        return np.bincount(self.places.ravel(), by_day.ravel(), self.period // self.step)

    def means(self, by_day: Floats) -> Floats:
        """The means for each slot of the period, which are 0 on a weekday that has no day."""
        return np.asarray(self.folded(by_day) / np.maximum(self.folded(np.ones_like(by_day)), 1))

    def schedule(self, values: Any, step: int | None = None) -> Any:
        """The schedule in hours of a value for each slot, or for each such step. It may be
        constant."""
        values, step = list(values), step or self.step
        changes = {t * step / HOUR: v for t, v in enumerate(values) if not t or v != values[t - 1]}
        return {"period": self.period / HOUR, "from": changes} if len(changes) > 1 else values[0]


def whole_days(visits: Visits) -> tuple[Ints, list[str]]:
    """The days on which jobs came, without a first or a last one that the log cuts short; and a
    sentence on each of those."""
    local = np.sort(visits.local)
    days, firsts, counts = np.unique((local // DAY).astype(np.int64), True, return_counts=True)
    clock, notes, kept = local % DAY, [], np.ones(len(days), bool)
    for place, word in ((0, "begins"), (-1, "ends")) if len(days) > 2 else ():
        own = clock[firsts[place] :][: counts[place]]
        beyond = clock < own.min() if place == 0 else clock > own.max()
        # On an ordinary day, about one job in as many as it has lies beyond its first or its last.
        if beyond.mean() > max(0.05, 10 / counts[place]):
            kept[place] = False
            notes.append(f"The log {word} within a day, so that day is not used.")
    if np.median(counts) < _FEW_JOBS:  # a day may then be empty by chance
        every = np.arange(days[0], days[-1] + 1)
        return every[np.isin(every % 7, days % 7)], []
    return days[kept], notes


def arrival_rates(visits: Visits, calendar: Calendar) -> Floats:
    """`(queues, slots)`: the mean rate of arrivals from outside, in an hour."""
    local, queue = visits.local[visits.is_first], visits.queue[visits.is_first]
    counts = [calendar.by_day(local[queue == k]) for k in range(len(visits.queues))]
    return np.array([calendar.means(own) for own in counts]) * HOUR / calendar.step


def busyness_cv(visits: Visits, calendar: Calendar) -> float:
    """The cv of a day's demand beyond what Poisson's law gives, or 0 if the days show none.

    A day's count N with the mean m has the variance m + cv² m² (Avramidis, Deslauriers and L'Ecuyer
    2004). The test is that of the index of dispersion.
    """
    counts = calendar.by_day(visits.local[visits.is_first])
    totals, means = counts.sum(axis=1), calendar.means(counts)[calendar.places].sum(axis=1)
    if (freedom := len(totals) - len(np.unique(calendar.places[:, 0]))) < 1:
        return 0.0
    dispersion = ((totals - means) ** 2 / np.maximum(means, 1e-9)).sum()
    cv = math.sqrt(max(dispersion / freedom - 1, 0) / means.mean())
    return (
        min(round(cv, 3), 3.0)
        if special.chdtrc(freedom, dispersion) < _CHANCE and cv >= _LEAST_CV
        else 0.0
    )
