"""What becomes of the jobs that come in each period of a cycle, such as each hour of the day."""

import math
from concurrent.futures import Executor
from functools import partial

import numpy as np

from alp_gym.evaluation.waits import ratio
from alp_gym.events import tokens as tk
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.simulate.chains import Chains, Simulator
from alp_gym.simulate.choice import simulator_for
from alp_gym.simulate.job_runs import new_jobs
from alp_gym.support.arrays import Floats
from alp_gym.support.cluster import map_and_join

_FEWEST_RUNS, _MOST_RUNS = 8, 32
_WARM_UP = 1 / 8
"""A run first takes this share of its cycles, and at least one, without counting."""


def tallies_by_period(
    model: NetworkModel,
    policy: Policy,
    cycle: tuple[float, int],
    cycles: int,
    seed: int,
    executor: Executor | None = None,
) -> Floats:
    """`(runs, periods, rows, columns)`: the `Jobs.periods` of independent runs, for a mean cycle.

    Args:
        model, policy: A network `with_waits`, and a rule for it.
        cycle: Its length, which is a whole number of the schedules' cycles, and its periods.
        cycles: About how many to count in all.
        seed: The same seed gives the same jobs, whatever the policy and the servers on duty.
        executor: Where to simulate, if not on this machine's cores.
    """
    runs = int(np.clip(cycles // _FEWEST_RUNS, _FEWEST_RUNS, _MOST_RUNS))
    run = partial(_run, model, simulator_for(model, policy), cycle, math.ceil(cycles / runs))
    return map_and_join(run, [(seed, number) for number in range(runs)], _stacked, executor)


def _stacked(first: Floats, second: Floats) -> Floats:
    return np.concatenate([first, second])


def _run(
    model: NetworkModel,
    simulator: Simulator,
    cycle: tuple[float, int],
    cycles: int,
    seed: tuple[int, int],
) -> Floats:
    (length, periods), run = cycle, Chains.begin(model, 1, np.random.default_rng(seed))
    jobs = new_jobs(model, run.states)
    tallies = np.zeros((1, periods, jobs.waits.shape[1], tk.PERIOD_TALLIES))
    run.jobs = jobs._replace(periods=tallies, bins=jobs.bins[..., :0])
    jobs.heads["period"] = length / periods
    for count in (math.ceil(_WARM_UP * cycles), cycles):
        tallies.fill(0.0)
        simulator.run(run, count * length * model.step_rate)
    return tallies / cycles


def shares(tops: Floats, bottoms: Floats) -> tuple[Floats, Floats]:
    """The `ratio` for each column of some runs' sums, and its half-width."""
    found = [ratio(top, bottom) for top, bottom in zip(tops.T, bottoms.T, strict=True)]
    means, half_widths = np.reshape(found, (-1, 2)).T
    return means, half_widths
