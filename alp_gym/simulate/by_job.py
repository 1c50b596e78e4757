"""The simulator that follows each job: for general times, schedules, waits, and ages."""

import threading
from typing import Any

import numpy as np

from alp_gym.events import tokens as tk
from alp_gym.events.table import split_quantities
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.simulate.cache import DecisionCache
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.job_runs import JobRuns, new_jobs
from alp_gym.support.arrays import Floats, Ints


class JobSimulator:
    """A `Simulator` for any policy in a network in continuous time. Steps need not be whole.

    Args:
        model: The network.
        policy: The policy.
        compiled: Whether it is a rule, or its decisions may be cached. Otherwise it is asked at
            each step.
    """

    def __init__(self, model: NetworkModel, policy: Policy, compiled: bool) -> None:
        self.model, self.policy, self.parallel = model, policy, compiled
        self.outside = policy.outside or not self.parallel
        self.budget = 2**27 if self.parallel else 2**20
        self._caches: dict[int, DecisionCache] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return JobSimulator, (self.model, self.policy, self.parallel)

    def run(self, chains: Chains, steps: float, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`."""
        model, rate = self.model, self.model.table.step_rate
        jobs = chains.jobs or new_jobs(model, chains.states)
        before, interval = jobs.waits.copy(), steps / rate / max(samples, 1)
        runs = JobRuns(model, chains.states, chains.streams, jobs, interval, samples)
        if self.policy.score_rule is not None:
            runs.by_rule(self.policy.score_rule)
        elif self.parallel:
            self._run_cached(runs, chains)
        else:
            self._run_asking(runs, chains)
        chains.jobs = runs.jobs
        return measure_sums(
            model, runs.sums(), runs.jobs.waits - before, steps
        ), runs.progress.trace

    def _run_cached(self, runs: JobRuns, chains: Chains) -> None:
        if (thread := threading.get_ident()) not in self._caches:
            self._caches[thread] = DecisionCache(self.model, self.policy, draws=True)
        cache = self._caches[thread]
        while len(waiting := runs.undecided):
            cache.add_around(chains.states[waiting])
            runs.by_cache(cache.decisions)

    def _run_asking(self, runs: JobRuns, chains: Chains) -> None:
        actions, rng = self.model.actions, np.random.default_rng(chains.streams[0, 1])
        chains.streams[:, 1] += np.uint64(1)
        requests = np.zeros((len(chains), len(self.model.table.options)))
        while len(waiting := runs.undecided):
            choices = actions.to_choices(self.policy.act(chains.states[waiting], rng), len(waiting))
            requests[waiting] = actions.allocate(choices)
            runs.by_requests(requests)


def measure_sums(model: NetworkModel, sums: Floats, tallies: Floats, steps: float) -> Floats:
    """Each run's sums of the measures over so many steps, from `Progress.sums` and its tallies."""
    found = model.to_measures(*split_quantities(model.table, model.step_rate * sums))
    if model.targets is None:
        return found
    of_waits = wait_measures(model, tallies).values()
    return np.column_stack([found, *of_waits, np.full(len(found), steps)])


def wait_measures(model: NetworkModel, tallies: Floats) -> dict[str, Floats]:
    """What these tallies of `Jobs` add to each run's sums of the measures of `with_waits`."""
    tallies = tallies[:, :-1] * model.table.step_rate / model.offered_by_row[:, None]
    ended = tk.judged(tallies)
    return {"missed": ended - tallies[..., tk.ON_TIME], "ended": ended}
