"""The two regressions of an update of `iteration`, on the sample from `paired_runs`."""

from functools import partial

import numpy as np

from alp_gym.support.arrays import Floats, Ints
from planners.dual.neural.constants import NEURAL
from planners.dual.neural.learner import Learner
from planners.dual.neural.paired_runs import Sample


def fit_critic(
    critic: Learner, sample: Sample, rate: float, rng: np.random.Generator, totals: bool
) -> None:
    """One pass of generalised least squares over the returns.

    The errors of two branches have a correlation ρ, so their common part has the weight
    (1 − ρ) / (1 + ρ) beside their difference. Only `totals` have a level of their own.
    """
    level = sample.returns.mean(axis=(0, 1), dtype=float).astype(np.float32)
    returns = sample.returns if totals else sample.returns - level
    critic.network.last[-1] += sample.errors.mean(axis=(0, 1)) if totals else -level
    critic.adapt(sample.tried, returns.std(axis=(0, 1), dtype=float))
    common, apart = (
        np.mean((sample.errors[:, 0] + s * sample.errors[:, 1]) ** 2, 0) for s in (1, -1)
    )
    weight = np.clip(apart / np.where(common > 0, common, 1), NEURAL.least_common_weight, 1)
    removed = (1 - weight).astype(np.float32) / 2

    def errors_of(outputs: Floats, targets: Floats) -> Floats:
        errors = outputs.reshape(targets.shape) - targets
        return (errors - removed * (errors[:, :1] + errors[:, 1:])).reshape(outputs.shape)

    for batch in rng.permutation(len(returns)).reshape(-1, NEURAL.critic_batch // 2):
        states = sample.states[batch].reshape(NEURAL.critic_batch, -1)
        critic.descend(states, partial(errors_of, targets=returns[batch]), rate)


def fit_actor(actor: Learner, sample: Sample, rate: float, rng: np.random.Generator) -> None:
    """One pass of weighted least squares over the differences between the actions tried."""
    count, _, costs = sample.values.shape
    squares = np.einsum("nk,nkj->j", sample.weights, sample.values.astype(float) ** 2) / count
    sizes = NEURAL.actor_range * np.sqrt(squares)
    actor.adapt(sample.tried, sizes.repeat(len(actor.units) // costs))

    def errors_of(outputs: Floats, batch: Ints) -> Floats:
        by_action = outputs.reshape(len(batch), costs, -1)
        rows, actions = np.arange(len(batch)), sample.actions[batch]
        weights = sample.weights[batch, :, None]
        errors = by_action[rows[:, None], :, actions] - sample.values[batch]
        errors = weights * (errors - (weights * errors).sum(axis=1, keepdims=True))
        every = np.zeros_like(by_action)
        for k in range(actions.shape[1]):
            every[rows, :, actions[:, k]] += errors[:, k]
        return every.reshape(outputs.shape)

    for batch in rng.permutation(count).reshape(-1, NEURAL.actor_batch):
        actor.descend(sample.tried[batch], partial(errors_of, batch=batch), rate)
