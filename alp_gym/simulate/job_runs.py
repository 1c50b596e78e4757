"""Runs that follow their jobs, from Python: the kernel's arrays, which grow as needed."""

import numpy as np

from alp_gym.events import scoring
from alp_gym.events import tokens as tk
from alp_gym.events.decisions import NO_DECISIONS, NO_RULE, Decisions
from alp_gym.events.model import EventModel
from alp_gym.events.rates import new_lanes
from alp_gym.events.tokens import Jobs
from alp_gym.models.measures import STATE
from alp_gym.simulate import job_loop
from alp_gym.simulate.job_loop import CROWDED, FINISHED, UNDECIDED
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.checks import TooLargeError

MAX_JOBS = 2**15
"""The most jobs that one run holds at once. One that passes it is *flooded*, and stands still."""


def new_jobs(model: EventModel, states: Ints, time: float = 0.0) -> Jobs:
    """Room for the jobs of runs that are to begin in these states, at this time if it lies within
    their slot, and otherwise at the slot's beginning."""
    (table, timing), runs = model.timed, len(states)
    queues = len(model.measures.labels(STATE))
    rows = queues + len(timing.dues)
    if (present := int(states[:, :queues].sum(axis=1).max())) > MAX_JOBS:
        raise TooLargeError(
            f"start: a simulation that follows each job takes at most {MAX_JOBS:,}, got {present:,}"
        )
    heads, bins = np.zeros(runs, tk.HEAD), 0 if model.targets is None else tk.BINS
    heads["now"], heads["closes"] = time, np.inf
    return Jobs(
        heads,
        lists=np.zeros((runs, len(table.bounds) + len(table.terms)), tk.LIST),
        tokens=np.zeros((runs, present + timing.reserve + 32), tk.TOKEN),
        efforts=np.zeros((runs, len(table.options))),
        waits=np.zeros((runs, rows, tk.TALLIES)),
        bins=np.zeros((runs, rows, bins), np.uint32),
        periods=np.zeros((runs, 0, rows, tk.PERIOD_TALLIES)),
        extremes=np.tile([np.inf, -np.inf], (rows, bins, 1)),
    )


class JobRuns:
    """Some runs on their way through intervals of time. Their arrays are changed in place.

    Args:
        model, states, streams, jobs: The model, and where the runs stand.
        interval, samples: The length of an interval, and the number of them whose last states are
            wanted. Without samples there is one interval.

    Attributes:
        jobs: The jobs. It is replaced when they need more room.
        progress, room, work: The other arrays of the kernel.
    """

    def __init__(
        self,
        model: EventModel,
        states: Ints,
        streams: Array,
        jobs: Jobs,
        interval: float,
        samples: int = 0,
    ) -> None:
        (self._table, self._timing), self.jobs = model.timed, jobs
        runs, n = states.shape
        self.progress = job_loop.Progress(
            states,
            streams,
            status=np.where(jobs.heads["flooded"], FINISHED, UNDECIDED),
            began=jobs.heads["now"].copy(),
            taken=np.zeros(runs, np.int64),
            sums=np.zeros((runs, len(self._table.costs))),
            trace=np.repeat(states[:, None].astype(np.int32), samples, axis=1),
            interval=float(interval),
        )
        targets = np.full(jobs.waits.shape[1], np.inf) if model.targets is None else model.targets
        lane = new_lanes(self._table, 1, streams.shape[1])
        self.work = lane, np.zeros((1, n), np.int64), targets
        self.room = scoring.new_workspace(self._table, 1)

    @property
    def undecided(self) -> Ints:
        """The numbers of the runs that wait for a decision."""
        return np.flatnonzero(self.progress.status == UNDECIDED)

    def end_at(self, times: Floats) -> None:
        """Let each run go on until its own time, in place of the end of the interval."""
        heads = self.jobs.heads
        self.progress = self.progress._replace(interval=0.0)
        self.progress.began[:], self.progress.taken[:] = np.maximum(times, heads["now"]), 0
        self.progress.status[:] = np.where(heads["flooded"], FINISHED, UNDECIDED)

    def by_rule(self, rule: scoring.ScoreRule) -> None:
        """Run to the end under a rule."""
        self._go(job_loop.BY_RULE, rule, NO_DECISIONS, _NO_REQUESTS)

    def by_cache(self, cache: Decisions) -> None:
        """Run until a state that the cache lacks."""
        self._go(job_loop.BY_CACHE, NO_RULE, cache, _NO_REQUESTS)

    def by_requests(self, requests: Array) -> None:
        """Take one step in each run, under its row of efforts."""
        self._make_room()
        self._go(job_loop.BY_REQUEST, NO_RULE, NO_DECISIONS, np.array(requests, float, order="C"))

    def _go(self, mode: int, rule: scoring.ScoreRule, cache: Decisions, requests: Floats) -> None:
        policy, status = (
            job_loop.Decider(mode, rule, self.room, cache, requests),
            self.progress.status,
        )
        while True:
            job_loop.run_jobs(
                self._table, self._timing, policy, self.jobs, self.progress, self.work
            )
            if not (crowded := status == CROWDED).any():
                return
            status[crowded] = UNDECIDED
            self._make_room()
            if mode == job_loop.BY_REQUEST:  # the requests have been used
                return

    def _make_room(self) -> None:
        heads, reserve = self.jobs.heads, self._timing.reserve
        heads["flooded"] |= heads["alive"] > MAX_JOBS + reserve
        self.progress.status[heads["flooded"]] = FINISHED
        if (
            needed := int(heads["alive"][~heads["flooded"]].max(initial=0)) + reserve
        ) > self.jobs.tokens.shape[1]:
            self.jobs = self.jobs.with_room(min(2 * needed, MAX_JOBS + 2 * reserve))

    def sums(self) -> Floats:
        """`Progress.sums`, in which a flooded run has stayed in its last state."""
        progress, heads = self.progress, self.jobs.heads
        end = progress.began + progress.interval * max(progress.trace.shape[1], 1)
        left = np.where(heads["flooded"], end - heads["now"], 0.0)
        heads["now"] += left
        progress.sums[:, : progress.states.shape[1]] += left[:, None] * progress.states
        return progress.sums


_NO_REQUESTS = np.zeros((0, 0))
