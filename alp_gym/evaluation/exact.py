"""A policy's true long-run averages, from its stationary distribution."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from alp_gym.evaluation.horizon import Horizon
from alp_gym.evaluation.results import Evaluation, deadlock, summarise
from alp_gym.exact.chain import Chain
from alp_gym.exact.stationary import tolerances
from alp_gym.models import protocol
from alp_gym.models.base import BaseModel
from alp_gym.models.measures import LOSS
from alp_gym.models.offers import Offer
from alp_gym.models.rows import mixing_matrix, sparse_rows, stack_rows
from alp_gym.policies.base import Policy
from alp_gym.support.arrays import Floats, Ints, chunks
from alp_gym.support.checks import TooLargeError, require_memory
from alp_gym.support.parallel import single_threaded_blas

NEEDS = (Offer.SUCCESSORS, Offer.FINITE)
_MOST_PRODUCTS = 1e11
"""The most multiplications that an evaluation over a horizon may take."""

Pairs = tuple[Ints, Ints, Floats]
"""States, actions and a weight for each pair."""


def require_exact(model: BaseModel) -> int:
    """The number of states, if exact evaluation can afford them."""
    model.require("exact evaluation", *NEEDS)
    n_states = protocol.count_listed(model)
    require_memory(
        f"exact evaluation of {n_states:,.0f} states",
        n_states * (400 + 40 * protocol.typical_successors(model)),
        "evaluate by simulation",
    )
    return int(n_states)


def _chain(model: BaseModel, policy: Policy) -> tuple[sparse.csr_array, Ints, Ints, Floats]:
    """A policy's transitions, and the state number, action and probability of each choice."""
    size = require_exact(model)

    def block(part: slice) -> tuple[Any, ...]:
        states = protocol.states_at(model, np.arange(part.start, part.stop))
        if policy.changes_its_mind(states):
            raise ValueError(
                "policy: it chose two actions in one state; exact evaluation of a policy that "
                "randomises needs its probabilities(states)"
            )
        rows, actions, weights = policy.pairs(states)
        _, after, probabilities = model.describe_pairs(states[rows], actions)
        pairs = sparse_rows(protocol.numbers_of(model, after), probabilities, size)
        moves = mixing_matrix(rows, weights, len(states)) @ pairs
        return moves, rows + part.start, actions, weights

    parts = list(chunks(size, protocol.batch_size(model, 16)))
    blocks = map(block, parts) if policy.outside else model.map_batches(block, parts)
    matrices, *columns = zip(*blocks, strict=True)
    numbers, actions, weights = map(np.concatenate, columns)
    return stack_rows(matrices, size), numbers, actions, weights


def exact_occupancy(model: BaseModel, policy: Policy, discount: float | None = None) -> Pairs:
    """How often each pair occurs in the long run, or with a discount from the restarts."""
    matrix, numbers, actions, weights = _chain(model, policy)
    chain, start = Chain(matrix), protocol.start_by_number(model, discount)
    with single_threaded_blas():
        shares = chain.discounted_visits(start, discount) if discount else chain.long_run(start)
    weights = weights * shares[numbers]
    occurs = weights > 0
    states = protocol.states_at(model, numbers[occurs])
    return states, actions[occurs], weights[occurs]


def average_over(pairs: Pairs, function: Callable[[Ints, Ints], Floats]) -> Floats:
    """The weighted sum of a function of pairs."""
    states, actions, weights = pairs
    terms = (weights[p] @ function(states[p], actions[p]) for p in chunks(len(weights), 2**15))
    return np.asarray(sum(terms))


def _state_measures(model: BaseModel, numbers: Ints, actions: Ints, weights: Floats) -> Floats:
    """The expected measures in each state, from the policy's choices there."""
    blocks = []
    for part in chunks(int(protocol.count_states(model)), 2**14):
        pairs = slice(*np.searchsorted(numbers, [part.start, part.stop]))
        states = protocol.states_at(model, numbers[pairs])
        mix = mixing_matrix(numbers[pairs] - part.start, weights[pairs], part.stop - part.start)
        blocks.append(mix @ model.expected_measures(states, actions[pairs]))
    return np.concatenate(blocks)


def _can_deadlock(model: BaseModel, matrix: sparse.csr_array, state: Ints) -> bool:
    """Whether the chain with these transitions can get from a state to a deadlock."""
    if not model.may_deadlock:
        return False
    (start,) = protocol.numbers_of(model, state)
    reached = csgraph.breadth_first_order(matrix > 0, start, return_predecessors=False)
    return bool(model.deadlocked(protocol.states_at(model, reached)).any())


def exact_evaluation(model: BaseModel, policy: Policy) -> Evaluation:
    """A policy's long-run averages, from the model's start.

    If the bounds on them do not close, they become the half-widths, with a warning.
    """
    matrix, *choices = _chain(model, policy)
    if _can_deadlock(model, matrix, protocol.start_of(model)):
        return deadlock(model.measures, method="exact")
    chain = Chain(matrix)
    measures = _state_measures(model, *choices)
    start = protocol.start_by_number(model)
    with single_threaded_blas():
        shares, errors = chain.certified_long_run(start, measures)
        averages, allowed = shares @ measures, tolerances(shares, measures)
    if (errors <= allowed).all():
        return summarise(model.measures, averages[None], method="exact")
    result = summarise(model.measures, averages[None], errors, method="exact", converged=False)
    warnings.warn(
        "the chain mixes too slowly for exact values, and is too large for a direct method; the "
        f"half-widths are bounds, and the average loss is {result.average_loss:.6g} ± "
        f"{result.half_width:.3g}",
        stacklevel=5,
    )
    return result


def exact_over_horizon(model: BaseModel, policy: Policy, horizon: Horizon) -> Evaluation:
    """A policy's averages over a horizon, from the distribution of the state after each step.

    In continuous time, step k lasts into the horizon for an expected P(N > k) steps, where N is the
    Poisson number of ticks within it (Jensen 1953).
    """
    stretches: Any = policy.policies_by_step(horizon.steps) or [(policy, horizon.steps)]
    size, totals = require_exact(model), np.zeros(model.measures.size)
    start, shares = protocol.start_of(model), protocol.start_by_number(model)
    if horizon.start is not None:
        start = horizon.start
        shares = 1.0 * (np.arange(size) == protocol.numbers_of(model, start))
    for acting, steps in stretches:
        matrix, *choices = _chain(model, acting)
        if _can_deadlock(model, matrix, start):
            return deadlock(model.measures, method="exact", horizon=horizon.time)
        if horizon.steps * matrix.nnz > _MOST_PRODUCTS:
            raise TooLargeError("horizon: it is too long to evaluate exactly here; simulate it")
        weights = np.ones(int(steps))
        if isinstance(steps, float):
            weights = special.pdtrc(np.arange(int(steps + 10 * steps**0.5 + 35)), steps)
        visits, backwards = np.zeros(len(shares)), matrix.T
        for weight in weights:
            visits += weight * shares
            shares = backwards @ shares
        totals += visits @ _state_measures(model, *choices)
    for part in chunks(size, 2**16):
        states = protocol.states_at(model, np.arange(part.start, part.stop))
        totals += model.measures.weights(LOSS) * (shares[part] @ model.final_loss(states))
    averages = totals[None] / horizon.steps
    return summarise(model.measures, averages, method="exact", horizon=horizon.time)
