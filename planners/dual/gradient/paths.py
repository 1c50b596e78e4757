"""A worker's share of a round on a large network: it follows paths, and returns their sums."""

from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.chains import Chains
from alp_gym.evaluation.compiled import CompiledSimulator
from alp_gym.models.protocol import as_ints
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints
from planners.dual.gradient import kernels

_PIECE = 8192
_KEPT = 48
"""The states that each run contributes to the critic's and the step's matrices."""


class Job(NamedTuple):
    """Continue these runs for so many events. `horizon` is how far residuals are followed."""

    policy: ScorePolicy
    form: Floats
    runs: Chains
    events: int
    gain: float
    horizon: float


class Sums(NamedTuple):
    """What a job returns."""

    runs: Chains
    measures: Floats  # for each run, their sums over steps
    totals: Floats  # for each run: the time, and the integral of the loss plus the values' drift
    by_level: Floats  # see `kernels.gather`
    states: Ints  # drawn at equal intervals of time


def follow(job: Job) -> Sums:
    """Do one job."""
    runs, net = job.runs.split(1)[0], job.policy.model.layout
    n, m = len(net.queues), len(net.activities)
    simulator, pieces = CompiledSimulator(job.policy.model, job.policy), -(-job.events // _PIECE)
    totals, by_level = np.zeros((len(runs), 2)), np.zeros((n, kernels.LEVELS, m))
    measures, kept = [], []
    for piece in range(pieces):
        sums, paths = simulator.run(runs, 0, job.events // pieces)
        measures.append(sums)
        for i, path in enumerate(map(as_ints, paths)):
            effort = np.ascontiguousarray(job.policy.efforts(path))
            out, terms, slopes = np.empty((len(path), 3)), np.zeros((len(path), 2, m)), 0 * effort
            local = kernels.Local(*np.zeros((4, len(job.form))))
            kernels.path_terms(net, job.form, path, effort, local, out, terms)
            kernels.logit_gradients(net, path, effort, out, terms, job.gain, job.horizon, slopes)
            kernels.gather(path, slopes, np.zeros(m), np.zeros((n, m)), by_level)
            times = out[:, 0].cumsum()
            totals[i] += times[-1], out[:, 0] @ out[:, 2]
            marks = (np.arange(piece, _KEPT, pieces) + 0.5) / _KEPT * times[-1]
            kept.append(path[np.searchsorted(times, marks)].astype(np.int32))
    return Sums(runs, np.sum(measures, axis=0), totals, by_level, np.concatenate(kept))
