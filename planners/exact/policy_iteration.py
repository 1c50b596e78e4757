"""Policy iteration for multichain models (Puterman 1994, section 9.2), with sparse LUs.

The notation is that of `bellman`. A policy has the transitions P, the loss ℓ, the gain g (each
state's average loss) and the values h. With a discount, g is 0.

    repeat:
        evaluate: solve Pg = g and g + h = ℓ + γPh
        improve: give each state the action with the least Pg
        if that changes nothing, the one among those with the least ℓ + γPh
    until the policy repeats

A state keeps its action unless another is better by more than rounding, so ties end the loop.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from alp_gym.exact.chain import Chain
from alp_gym.models.rows import mixing_matrix
from alp_gym.support.arrays import Floats, Ints
from alp_gym.tabular.model import TabularModel
from planners.common.units import typical
from planners.exact.assignment import AssignmentOperator
from planners.exact.bellman import ROUNDING, TUNING, ValueEstimate
from planners.exact.matrix import best_rows


def policy_iteration(
    table: TabularModel, loss: Floats, discount: float, gap: float, max_steps: float
) -> ValueEstimate:
    """Iterate until the policy repeats. A policy is held as each state's row of the model.

    The first policy is greedy for the uniform one, whose values reach across the whole model.

    Args:
        table: The model.
        loss: The loss of each of its rows.
        discount: γ.
        gap: How close the bounds must be for the result to count as converged.
        max_steps: The most policies to evaluate.
    """
    matrix, uniform = table.transitions, uniform_mix(table)
    _, h = _evaluate(uniform @ matrix, uniform @ loss, discount)
    rows = best_rows(table, loss + discount * (matrix @ h))
    seen = set()
    while True:
        seen.add(hash(rows.tobytes()))
        gain, h = _evaluate(matrix[rows], loss[rows], discount)
        residuals = loss + discount * (matrix @ h) - h[table.pair_state]
        noise = ROUNDING * (np.abs(h) + np.abs(loss[rows]))
        improved = _improve(table, rows, gain, residuals, noise)
        repeats = hash(improved.tobytes()) in seen
        if repeats or len(seen) >= max_steps:
            break
        rows = improved

    least = residuals[best_rows(table, residuals)]
    low, high = float(least.min()), float(least.max())
    estimate = ValueEstimate(h, low, high, len(seen), actions=table.pair_action[rows])
    if not repeats:
        return estimate
    estimate = replace(estimate, gains=gain)
    level = np.abs(gain + (1 - discount) * h).max()  # The size of the optimum, for one step.
    gap = max(gap, TUNING.relative_resolution * level)
    if estimate.width > gap:
        estimate = _refine(estimate, table, rows, loss, discount)
    tie = TUNING.tie * typical(loss)
    if discount < 1 or high - low <= tie:  # Any greedy policy is optimal, so take the first.
        rows = best_rows(table, residuals, tie)
    return replace(estimate, actions=table.pair_action[rows], converged=estimate.width <= gap)


def assigned_policy_iteration(
    operator: AssignmentOperator,
    h: Floats,
    gap: float,
    may_continue: Callable[[], bool],
    max_steps: float,
) -> tuple[Floats, int]:
    """The values with the closest bounds that some steps from `h` give, and the number of steps.

    This improves on the values alone, which is right for policies with a single gain. It stops at
    any other. Value iteration then goes on from the result, and supplies the bounds.
    """
    best, least, best_step, steps = h, math.inf, 0, 0
    image = np.zeros_like(h)
    while True:
        operator.sweep(h, image, TUNING.tie)
        if (width := np.ptp(image - h) / operator.relaxation) < least:
            best, least, best_step = h, width, steps
        fruitless = steps - best_step >= TUNING.fruitless_steps
        if least <= gap or fruitless or steps >= max_steps or not may_continue():
            return best, steps
        try:
            gain, h = _evaluate(*operator.greedy_chain(), operator.discount)
        except RuntimeError:  # The policy's chain is singular to rounding.
            return best, steps
        steps += 1
        if not (np.isfinite(h).all() and np.ptp(gain) <= gap):
            return best, steps


def uniform_mix(table: TabularModel) -> sparse.csr_array:
    """The matrix that averages each state's rows."""
    weights = 1 / np.diff(table.first_row)[table.pair_state]
    return mixing_matrix(table.pair_state, weights, table.n_states)


def _evaluate(matrix: sparse.csr_array, loss: Floats, discount: float) -> tuple[Floats, Floats]:
    """The gain and the values of a policy, whose matrix is used up."""
    if discount < 1:
        return np.zeros(len(loss)), Chain(matrix).discounted_values(loss, discount)
    return Chain(matrix).gain_and_bias(loss)


def _improve(
    table: TabularModel, rows: Ints, gain: Floats, residuals: Floats, noise: Floats
) -> Ints:
    """The improvement step. `residuals` is ℓ + γPh − h by row, and `noise` its error by state."""
    next_gain = table.transitions @ gain
    gain_noise = TUNING.gain_noise * np.abs(gain).max()
    improved = _switch(table, rows, next_gain, gain_noise)
    if not np.array_equal(improved, rows):
        return improved
    keeps_gain = next_gain <= next_gain[rows][table.pair_state] + gain_noise
    return _switch(table, rows, np.where(keeps_gain, residuals, np.inf), noise)


def _switch(table: TabularModel, rows: Ints, values: Floats, noise: Floats | float) -> Ints:
    """Each state's row of least value, where that beats its present row by more than `noise`."""
    best = best_rows(table, values)
    return np.where(values[best] < values[rows] - noise, best, rows)


def _refine(
    estimate: ValueEstimate, table: TabularModel, rows: Ints, loss: Floats, discount: float
) -> ValueEstimate:
    """Closer bounds for values so large that their own rounding hides the residual.

    Between parts of a model that a policy crosses with a chance of 1e-12, h differs by some 1e12,
    and a float keeps three decimals of that. So the bounds are taken at h + d, where the small
    correction d is the policy's values for the residual of h. The sum is never formed.
    """
    h = estimate.values
    residuals, errors = _residuals(table, loss, discount, h)
    gain, correction = _evaluate(table.transitions[rows], residuals[rows], discount)
    residuals, more_errors = _residuals(table, residuals, discount, correction)
    errors += more_errors
    low = float((residuals - errors).min())
    high = float(np.minimum.reduceat(residuals + errors, table.first_row[:-1]).max())
    gain_error = float((np.abs(residuals[rows] - gain) + errors[rows]).max())
    refined = replace(
        estimate, values=h + correction, low=low, high=high, gains=gain, rounding=gain_error
    )
    return refined if refined.width < estimate.width else estimate


def _residuals(
    table: TabularModel, loss: Floats, discount: float, h: Floats
) -> tuple[Floats, Floats]:
    """ℓ + γPh − h for each row, and an allowance for its rounding.

    It is summed as ℓ − (1 − γ) h(x) + γ Σ_y P(y | x, a) (h(y) − h(x)), in which a level that
    neighbours share costs no digits.
    """
    matrix, here = table.transitions, h[table.pair_state]
    terms = matrix.data * (h[matrix.indices] - np.repeat(here, np.diff(matrix.indptr)))
    drift = np.add.reduceat(terms, matrix.indptr[:-1])
    size = np.add.reduceat(np.abs(terms), matrix.indptr[:-1])
    leak = (1 - discount) * here
    return loss - leak + discount * drift, ROUNDING * (np.abs(loss) + np.abs(leak) + size)
