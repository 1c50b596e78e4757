"""Pairs of runs that differ in one decision, and that share their jobs.

A run that waits for a decision is copied twice. The copies take different requests for one step,
and then follow the same rule. The same jobs arrive in both, with the same work, patience and
routes. So the difference of their losses estimates that of the two action values, with little
noise. It stops growing once the two have *met*: they then hold the same jobs, at the same points of
their work, and go on alike for ever.
"""

from typing import Any, NamedTuple

import numpy as np

from alp_gym.events import tokens as tk
from alp_gym.events.decisions import EMPTY_CACHE, NO_DECISIONS
from alp_gym.events.model import EventModel
from alp_gym.events.rates import Lanes
from alp_gym.events.scoring import ScoreRule
from alp_gym.events.table import NONE, EventTable
from alp_gym.events.timing import Timing
from alp_gym.events.tokens import Jobs
from alp_gym.networks.model import require_network
from alp_gym.simulate.by_job import measure_sums
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.job_loop import (
    BY_REQUEST,
    BY_RULE,
    CROWDED,
    UNDECIDED,
    Decider,
    Progress,
    run_jobs,
)
from alp_gym.simulate.job_runs import JobRuns, new_jobs
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.streams import new_streams

_ROOM = 4
"""A pair has room for so many times the jobs of its walk. One that needs more is stopped."""


class Forks(NamedTuple):
    """Some pairs, with a row for each, and what they show.

    Attributes:
        rows, requests, streams: The run that is copied, the two requests, and the random streams.
        sums, tallies: Those of the second copy less those of the first.
        times: The time for which the pair was followed.
    """

    rows: Ints
    requests: Floats
    streams: Array
    sums: Floats
    tallies: Floats
    times: Floats


class Walk:
    """Copies of some runs, which go from one decision to the next under a rule.

    Args:
        model, rule: The network, and the rule.
        runs, rows: Some runs, and the numbers of those to copy, which may repeat.
        rng: The source of all jobs that are yet to come.
    """

    def __init__(
        self,
        model: EventModel,
        rule: ScoreRule,
        runs: Chains,
        rows: Ints,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._rule, self._rng = require_network(model, "a walk"), rule, rng
        jobs = runs.jobs or new_jobs(model, runs.states)
        jobs = jobs._replace(bins=jobs.bins[..., :0], extremes=jobs.extremes[:, :0]).rows(rows)
        streams = new_streams(rng, len(rows), model.n_streams)
        self._runs = JobRuns(model, runs.states[rows], streams, jobs, np.inf)
        self._runs.by_cache(EMPTY_CACHE)  # those that are new begin

    @property
    def states(self) -> Ints:
        """Where each run stands."""
        return self._runs.progress.states

    @property
    def times(self) -> Floats:
        """The time at which each run stands."""
        return self._runs.jobs.heads["now"]

    def skip_to(self, times: Floats) -> None:
        """Follow the rule up to the first decision after each run's time."""
        self._runs.end_at(times)
        self._runs.by_rule(self._rule)
        self._runs.end_at(np.full(len(times), np.inf))
        self._runs.by_cache(EMPTY_CACHE)

    def step(self, requests: Ints) -> None:
        """Take one step in each run."""
        self._runs.by_requests(requests)

    def fork(self, rows: Ints, requests: Ints, checks: Floats, end: float) -> tuple[Floats, Floats]:
        """Follow a pair from each of some runs. The runs themselves stay where they are.

        Args:
            rows, requests: The runs, and `(rows, 2, options)` the efforts of the first step.
            checks: The times after the fork at which to see if a pair has met. The last ends it.
            end: The time at which all runs end, if that is sooner.

        Returns:
            For each pair, the second copy's sums of the measures less those of the first; and the
            time for which it was followed.
        """
        model, source, count = self._model, self._runs, len(rows)
        two = np.zeros(2, np.int64)
        jobs = source.jobs.rows(two).with_room(_ROOM * source.jobs.tokens.shape[1])
        pair = JobRuns(model, self.states[two], source.progress.streams[two], jobs, 0.0)
        forks = Forks(
            np.ascontiguousarray(rows),
            np.ascontiguousarray(requests, float),
            new_streams(self._rng, count, model.n_streams),
            np.zeros((count, pair.progress.sums.shape[1])),
            np.zeros((count, *jobs.waits.shape[1:])),
            np.zeros(count),
        )
        first = np.zeros((2, requests.shape[2]))
        asked, ruled = (
            Decider(mode, self._rule, pair.room, NO_DECISIONS, first)
            for mode in (BY_REQUEST, BY_RULE)
        )
        at_work: Any = asked, ruled, jobs, pair.progress, pair.work
        table, timing = model.timed
        _follow(table, timing, source.jobs, self.states, forks, checks, float(end), *at_work)
        return measure_sums(model, forks.sums, forks.tallies, 0.0), forks.times


@inner
def _copy(source: Jobs, states: Ints, forks: Forks, f: int, jobs: Jobs, progress: Progress) -> None:
    """Put both copies where the run of fork `f` stands."""
    r = forks.rows[f]
    for c in range(2):
        jobs.heads[c] = source.heads[r]
        for j in range(source.lists.shape[1]):
            jobs.lists[c, j] = source.lists[r, j]
        for t in range(source.heads[r].used):
            jobs.tokens[c, t] = source.tokens[r, t]
        for k in range(states.shape[1]):
            progress.states[c, k] = states[r, k]
        for j in range(forks.streams.shape[1]):
            progress.streams[c, j] = forks.streams[f, j]
        progress.sums[c].fill(0.0)
        jobs.waits[c].fill(0.0)


@inner
def _have_met(jobs: Jobs, progress: Progress) -> bool:
    """Whether the copies have the same state, and the same sums of their jobs' times."""
    for k in range(progress.states.shape[1]):
        if progress.states[0, k] != progress.states[1, k]:
            return False
    now, until_due, waited = jobs.heads[0].now, 0.0, 0.0
    for c in range(2):
        for t in range(jobs.heads[c].used):
            token, sign = jobs.tokens[c, t], 1 - 2 * c
            if token.term != NONE and token.due < np.inf:
                until_due += sign * (token.due - now)
            elif token.queue != NONE and token.begun:
                until_due += sign * token.work
            if token.queue != NONE and not token.begun:
                waited += sign * (now - token.entered)
            if token.queue != NONE and token.stream != NONE:  # it matters where such a job is
                until_due += sign * (now - token.arrived) * (1 + token.queue) * (1 + token.stream)
    return bool(max(abs(until_due), abs(waited)) <= tk.SAME_TIME * now)


@inner
def _end_at(progress: Progress, time: float) -> None:
    for c in range(2):
        progress.began[c], progress.taken[c], progress.status[c] = time, 0, UNDECIDED


@inner
def _note(forks: Forks, f: int, jobs: Jobs, progress: Progress) -> None:
    for j in range(forks.sums.shape[1]):
        forks.sums[f, j] = progress.sums[1, j] - progress.sums[0, j]
    for k in range(forks.tallies.shape[1]):
        for j in range(tk.TALLIES):
            forks.tallies[f, k, j] = jobs.waits[1, k, j] - jobs.waits[0, k, j]


@kernel
def _follow(
    table: EventTable,
    timing: Timing,
    source: Jobs,
    states: Ints,
    forks: Forks,
    checks: Floats,
    end: float,
    asked: Decider,
    ruled: Decider,
    jobs: Jobs,
    progress: Progress,
    work: tuple[Lanes, Ints, Floats],
) -> None:
    """Fill in what each pair shows. `jobs` and `progress` are room for its two copies."""
    for f in range(len(forks.rows)):
        _copy(source, states, forks, f, jobs, progress)
        forked = jobs.heads[0].now
        for c in range(2):
            for a in range(asked.requests.shape[1]):
                asked.requests[c, a] = forks.requests[f, c, a]
        for stage in range(1 + len(checks)):
            level = max(jobs.heads[0].now, jobs.heads[1].now)
            _end_at(progress, max(min(forked + checks[stage - 1], end), level) if stage else end)
            run_jobs(table, timing, ruled if stage else asked, jobs, progress, work)
            if progress.status[0] == CROWDED or progress.status[1] == CROWDED:
                break
            if stage:
                _note(forks, f, jobs, progress)
                forks.times[f] = jobs.heads[0].now - forked
                if jobs.heads[0].now >= end or _have_met(jobs, progress):
                    break
