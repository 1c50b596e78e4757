"""The values that serve the policy gradient as a control variate, fitted by LSTD.

The notation is that of `kernels` and `lstd`. A test function is a product f_i f_j
of two *factors*: 1, a variable, a bounded curve of a variable, or a decision's *workload*. The
workload of decision d is the linear function of x that falls at the rate 1 while d works, and that
does not drift under the other decisions' efforts. With δ for an event's change of the factors, and
sums over the events at their rates r, a product's drift is

    A (f_i f_j) = f_i Σ r δ_j + f_j Σ r δ_i + Σ r δ_i δ_j.

Variables pair with variables. Workloads pair with curves, which prices the risk that a decision
runs out of work. Curves pair with their *neighbours*, which are the variables that one decision
claims, or that one event changes.
"""

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.model import EventModel
from alp_gym.events.rates import clock_rates
from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Bools, Floats, Ints, chunks
from planners.gradient.constants import GRADIENT
from planners.gradient.kernels import BOUNDED, CURVES, LEVELS, UNIT
from planners.values import lstd


def curves(states: Ints) -> Floats:
    """φ for each state."""
    parts = np.dstack([states / UNIT, BOUNDED[np.minimum(states, LEVELS - 1)]])
    return np.hstack([np.ones((len(states), 1)), parts.reshape(len(states), -1)])


def _paired(changes: Ints, claims: Floats) -> Bools:
    """Which pairs of factors make a test function. The factors are φ, and then the workloads.

    Args:
        changes: `(events, variables)`: what each event changes.
        claims: `(variables, decisions)`: above 0 where the decision claims the variable.
    """
    n, n_decisions = claims.shape
    n_curves = 1 + n * CURVES
    few = n <= GRADIENT.all_pairs_up_to
    of_variables, workloads = slice(1, n_curves), slice(n_curves, None)
    linear = np.arange(1, n_curves, CURVES)
    neighbours = (abs(changes.T) @ abs(changes) + claims @ claims.T + np.eye(n)) > 0
    paired = np.zeros((n_curves + n_decisions,) * 2, bool)
    paired[0, :n_curves] = True
    paired[of_variables, of_variables] = np.kron(neighbours, np.ones((CURVES, CURVES)))
    paired[np.ix_(linear, linear)] |= few
    paired[of_variables, workloads] = np.repeat((claims > 0) | few, CURVES, axis=0)
    paired[linear, workloads] = False
    paired[workloads, workloads] = not few
    return np.triu(paired)


class QuadraticBasis:
    """The test functions of a simple table in continuous time. The first is the constant 1.

    Args:
        model, costs: The model, and the weight of each of its quantities in the loss.
    """

    def __init__(self, model: EventModel, costs: Floats) -> None:
        self._model, self._costs = model, costs
        table, decisions = model.table, len(model.actions.decisions)
        can_occur = matrices.can_occur(table)
        self._changes = as_ints(matrices.event_changes(table)[can_occur].toarray())
        self._probabilities = matrices.event_probabilities(table)[:, can_occur]
        self._counts_per_ring = matrices.counts_per_ring(table)

        rates, effects = model.option_effects()
        self._fastest = rates.max() or 1.0
        durations = 1 / np.where(rates > 0, rates, np.inf)
        by_decision = durations[:, None] * np.eye(decisions)[model.actions.decision_of]
        work = np.linalg.lstsq(-effects, by_decision, rcond=None)[0]
        workloads = np.zeros((1 + len(model.bounds) * CURVES, decisions))
        workloads[1::CURVES] = work / (work.max(axis=0) + 1e-300)
        self._factors = np.hstack([np.eye(len(workloads)), workloads])  # from φ to f

        claims = model.claims.T @ by_decision
        self._left, self._right = np.nonzero(_paired(self._changes, claims))

    def _rows(self, states: Ints, efforts: Floats) -> tuple[Floats, Floats, Floats]:
        """Ψ, A Ψ and ℓ in these states."""
        by_clock = clock_rates(self._model.table, states, efforts)
        rates = by_clock @ self._probabilities
        moved = states[:, None] + self._changes
        after = np.minimum(moved, as_ints(self._model.bounds))
        here = curves(states) @ self._factors
        there = curves(after.reshape(-1, states.shape[1])) @ self._factors
        jumps = there.reshape(*rates.shape, -1) - here[:, None]
        weighted = jumps * rates[:, :, None]
        first_moments = weighted.sum(axis=1)
        second_moments = weighted.transpose(0, 2, 1) @ jumps
        i, j = self._left, self._right
        drifts = here[:, i] * first_moments[:, j] + first_moments[:, i] * here[:, j]
        drifts += second_moments[:, i, j]
        counts = by_clock @ self._counts_per_ring
        counts[:, : states.shape[1]] += np.einsum("ne,ned->nd", rates, moved - after)
        loss = np.hstack([states, efforts, counts]) @ self._costs
        return here[:, i] * here[:, j], drifts, loss

    def lstd_system(self, states: Ints, efforts: Floats, ridge: float) -> tuple[Floats, float]:
        """The LSTD equations of a sample as `[matrix | right side]`, and its flow imbalance.

        Args:
            states, efforts: The sample, and the policy's claimed efforts in it.
            ridge: What is added to the diagonal, as a share of each test function's mean square.
        """
        equations = lstd.equations(
            lambda piece: self._rows(states[piece], efforts[piece]),
            lstd.weights_by_size(states),
            list(chunks(len(states), lstd.PIECE)),
        )
        ridge *= self._fastest  # drifts are per unit of time
        system = equations.with_ridge(ridge * (equations.squares + 0.1 * len(states)))
        return system, equations.imbalance

    def form(self, system: Floats) -> Floats:
        """The values that solve the LSTD equations, as a symmetric form in φ."""
        halves = np.zeros((self._factors.shape[1],) * 2)
        halves[self._left, self._right] = lstd.solve(system) / 2
        return np.ascontiguousarray(self._factors @ (halves + halves.T) @ self._factors.T)
