"""A worker's share of a round of the policy gradient: it follows paths, and returns their sums."""

from typing import Any, NamedTuple

import numpy as np

from alp_gym.events.matrices import rates_per_effort
from alp_gym.events.rates import claimed_efforts, clock_rates
from alp_gym.events.table import EventTable
from alp_gym.models.protocol import as_ints
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate.by_lane import CompiledSimulator
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.lane_loops import LANES
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.cluster import in_pairs
from planners.gradient import kernels
from planners.gradient.inputs import Inputs

_PIECE = 8192
"""The most events of a run that are held in memory at once."""
_KEPT = 48
"""The states that each run contributes to the matrices of the critic and of the step."""


class Job(NamedTuple):
    """How to continue the runs. The symbols are those of `kernels`.

    Attributes:
        policy, inputs: The policy, in continuous time, and the inputs of its weights.
        costs: The costs of the loss to differentiate, in place of its table's own.
        form: The values h.
        events: How many events each run takes.
        gain: An estimate of the average loss g.
        horizon: The time over which residuals count.
    """

    policy: ScorePolicy
    inputs: Inputs
    costs: Floats
    form: Floats
    events: int
    gain: float
    horizon: float


class Sums(NamedTuple):
    """What a job returns.

    Attributes:
        runs: Where the runs now stand.
        measures: For each run, the sums of the measures over its steps.
        totals: For each run, its time and its integral of ℓ̃.
        gradient: ∇, times the runs' total time.
        states: A sample of the states, drawn at equal intervals of time.
    """

    runs: Chains
    measures: Floats
    totals: Floats
    gradient: Floats
    states: Ints


def join(left: Sums, right: Sums) -> Sums:
    """The sums of two groups of runs."""
    return Sums(
        runs=Chains.join([left.runs, right.runs]),
        measures=np.vstack([left.measures, right.measures]),
        totals=np.vstack([left.totals, right.totals]),
        gradient=left.gradient + right.gradient,
        states=np.vstack([left.states, right.states]),
    )


def follow(job: Job, runs: Chains) -> Sums:
    """Continue some runs, whose number is a power of 2. They stay as they are."""
    if len(runs) > LANES:  # their paths would take too much memory
        return join(*(follow(job, half) for half in runs.split(2)))
    runs, model = runs.split(1)[0], job.policy.model
    table, simulator = model.table._replace(costs=job.costs), CompiledSimulator(model, job.policy)
    sensitivities, pieces = _sensitivities(table), -(-job.events // _PIECE)
    totals = np.zeros((len(runs), 2))
    gradients: list[Any] = [0.0] * len(runs)
    measures, kept = [], np.empty((len(runs), _KEPT, len(model.bounds)), np.int32)
    for piece in range(pieces):
        sums, states, rung = simulator.follow_events(runs, job.events // pieces)
        measures.append(sums)
        for i, visited in enumerate(map(as_ints, states)):
            efforts = claimed_efforts(table, visited, job.policy.efforts(visited))
            path = kernels.Path(visited, efforts, clock_rates(table, visited, efforts), rung[i])
            gradient, times, losses = _gradient(job, table, sensitivities, path)
            gradients[i] += gradient
            totals[i] += times.sum(), times @ losses
            marks = (np.arange(piece, _KEPT, pieces) + 0.5) / _KEPT * times.sum()
            kept[i, piece::pieces] = states[i, np.searchsorted(times.cumsum(), marks)]
    total = in_pairs(np.add, gradients)
    return Sums(runs, np.sum(measures, axis=0), totals, total, np.concatenate(kept))


def _sensitivities(table: EventTable) -> Array:
    slopes = rates_per_effort(table).tocoo()
    return np.array(
        list(zip(slopes.row, slopes.col, slopes.data, strict=True)), kernels.SENSITIVITY
    )


def _gradient(
    job: Job, table: EventTable, sensitivities: Array, path: kernels.Path
) -> tuple[Floats, Floats, Floats]:
    """One path's sum for ∇, and τ and ℓ̃ in each of its states."""
    (length, n), m = path.states.shape, path.efforts.shape[1]
    by_level = np.zeros((n, job.inputs.curves.shape[1], m))
    values = kernels.new_values(table, job.form)
    jumps, (times, losses) = np.empty(path.rates.shape), np.empty((2, length))
    kernels.find_jumps(table, values, path, jumps, times, losses)
    gradients, residuals = np.zeros((length, m)), losses - job.gain
    kernels.logit_gradients(
        table, sensitivities, path, jumps, times, residuals, job.horizon, gradients
    )
    kernels.sum_by_level(path.states, gradients, np.zeros(m), np.zeros((n, m)), by_level)
    return job.inputs.gradient(by_level), times, losses
