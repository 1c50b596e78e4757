"""The least expected total loss until a run has ended, as `endings` defines that.

This is the stochastic shortest path problem (Bertsekas and Tsitsiklis 1991). The total has no upper
bound in a state from which no policy is sure to end. It has no lower bound in one whose least
average loss is negative. In the other states, policy iteration begins with a policy that is sure to
end. It switches only for a strict gain, and so every later policy is sure to end too.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from alp_gym.exact.chain import Chain
from alp_gym.exact.elimination import factoring_work
from alp_gym.models.protocol import start_distribution
from alp_gym.support.arrays import Bools, Floats, Ints
from alp_gym.tabular.model import TabularModel
from planners.common.units import typical
from planners.exact.bellman import ROUNDING, TUNING
from planners.exact.endings import lasting_rows, sure_ways
from planners.exact.matrix import best_rows
from planners.exact.policy_iteration import policy_iteration

_NAMED = 8
"""The most states that a message lists."""


def least_total_loss(
    table: TabularModel, gap: float, max_steps: float, may_continue: Callable[[], bool]
) -> tuple[Ints, int, dict[str, Any]]:
    """Each state's action, the steps of policy iteration, and the fields of a report.

    Args:
        table: The model.
        gap: How close the bounds must be for the result to count as converged.
        max_steps, may_continue: The most policies to evaluate, and whether there is time for more.
    """
    loss, matrix = np.asarray(table.loss), table.transitions
    resting = lasting_rows(table, loss == 0)
    ends = np.logical_or.reduceat(resting, table.first_row[:-1])
    usable, distances = sure_ways(table, ends)
    falling = _falling(table, loss)
    rising = np.isinf(distances) & ~falling
    _name_unbounded(table, rising, falling)

    finite = ~(rising | falling)
    usable &= finite[table.pair_state] & (matrix @ (1.0 * falling) == 0)
    rows, stops = _first_policy(table, usable, np.where(finite, distances, 0.0)), ends | ~finite
    steps = 0
    while True:
        values, lengths = _evaluate(matrix[rows], loss[rows], stops)
        steps += 1
        by_row = np.where(usable, loss + matrix @ values, np.inf)
        # This is what a step's equation leaves over, so no smaller gain can be trusted.
        error = np.abs(by_row[rows] - values)[~stops].max(initial=0.0)
        error += ROUNDING * (np.abs(values).max() + np.abs(loss[rows]).max())
        best = best_rows(table, by_row)
        switches = by_row[best] < values - 2 * error * (1 + lengths)
        if not switches.any() or steps >= max_steps or not may_continue():
            break
        rows, stops = np.where(switches, best, rows), stops & ~switches

    rows = np.where(stops & ends, best_rows(table, 1.0 * ~resting), rows)
    slack = max(error, (values - by_row[best]).max()) * (1 + lengths)
    lower = values - slack
    if switches.any():
        lower = np.full(len(values), 0.0 if loss.min() >= 0 else -math.inf)
    within = slack.max() <= max(gap, TUNING.relative_resolution * np.abs(values).max())
    endless = np.where(falling, -math.inf, math.inf)
    totals = {"values": values, "lower_bound": lower, "upper_bound": values + slack}
    found = {name: np.where(finite, total, endless) for name, total in totals.items()}
    return (
        table.pair_action[rows],
        steps,
        found | {"converged": bool(within and not switches.any())},
    )


def _falling(table: TabularModel, loss: Floats) -> Bools:
    """The states whose least average loss is negative, as that of some lasting row must be."""
    if loss.min() >= 0 or not (loss[lasting_rows(table, np.ones(len(loss), bool))] < 0).any():
        return np.zeros(table.n_states, bool)
    gains = policy_iteration(table, loss, 1.0, 0.0, math.inf).gains
    assert gains is not None
    return np.asarray(gains < -TUNING.equal_gains * typical(loss))


def _name_unbounded(table: TabularModel, rising: Bools, falling: Bools) -> None:
    """Refuse a model whose total is unbounded at its start, and otherwise warn of such states."""
    causes = {
        "no policy is sure to come to a state that it can stay in at no loss": rising,
        "a policy can gain without end": falling,
    }
    sentences = []
    for cause, marks in causes.items():
        if count := int(marks.sum()):
            named = ", ".join(map(str, table.states[marks][:_NAMED].tolist()))
            more = f" and {count - _NAMED:,} more" * (count > _NAMED)
            sentences.append(f"in state{'s' * (count > 1)} {named}{more}, where {cause}")
    message = f"discount: the total loss is unbounded {'; and '.join(sentences)}"
    if (rising | falling)[table.columns(start_distribution(table)[0])].any():
        raise ValueError(f"{message}; give a discount below 1, a horizon, or neither")
    if sentences:
        warnings.warn(f"{message}; the values there are infinite", stacklevel=5)


def _first_policy(table: TabularModel, usable: Bools, distances: Floats) -> Ints:
    """In each state, of the rows that may come closer to an end, the one that does so most."""
    matrix = table.transitions
    reached = np.where(matrix.data > 0, distances[matrix.indices], np.inf)
    closer = np.minimum.reduceat(reached, matrix.indptr[:-1]) < distances[table.pair_state]
    return best_rows(table, np.where(usable & closer, matrix @ distances, np.inf))


def _evaluate(matrix: sparse.csr_array, loss: Floats, stops: Bools) -> tuple[Floats, Floats]:
    """A policy's expected total loss, and its expected steps, until it is in a state that stops.

    Where an LU would fill in, a Krylov method is tried first.
    """
    goes_on = 1.0 * ~stops
    moves, sides = sparse.csr_array(sparse.diags_array(goes_on) @ matrix), (goes_on * loss, goes_on)
    if factoring_work(moves) > TUNING.cheap_lu + TUNING.cheap_lu_by_entry * moves.nnz:
        system = sparse.csr_array(sparse.identity(len(loss)) - moves)
        solutions = [_krylov(system, side) for side in sides]
        if solutions[0] is not None and solutions[1] is not None:
            return goes_on * solutions[0], goes_on * solutions[1]
    chain = Chain(moves)
    return chain.gain_and_bias(sides[0])[1], chain.gain_and_bias(sides[1])[1]


def _krylov(system: sparse.csr_array, side: Floats) -> Floats | None:
    """The solution, or None if its residual does not fall to about the rounding of its entries."""
    solution = np.zeros(len(side))
    for _ in range(TUNING.krylov_restarts):
        residual = side - system @ solution
        if (size := np.abs(residual).max()) <= 8 * ROUNDING * np.abs(solution).max():
            return solution
        with np.errstate(all="ignore"):
            step = linalg.bicgstab(system, residual / size, rtol=1e-8, maxiter=TUNING.krylov_steps)
        solution = solution + size * np.nan_to_num(step[0], posinf=0.0, neginf=0.0)
    return None
