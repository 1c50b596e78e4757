"""The Fisher matrix of a softmax with linear logits, and the patterns of its weights θ.

With the inputs b of `inputs`, and the efforts u of one decision, the Fisher matrix has the block

    F = E[Cov(u) ⊗ b bᵀ].

θ grows with the square of the network, so in a large one `natural_step` needs patterns. Here a
pattern is a change of θ that treats all options alike, such as "favour an option as the queue that
it feeds runs empty". They are few whatever the network's size.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.events.model import EventModel
from alp_gym.support.arrays import Floats
from planners.common.traits import option_traits, routes_of, speeds_and_durations
from planners.gradient.natural_step import DAMPING, natural_step

_HOPS = 3
"""A pattern looks so many events ahead along the routes."""


def patterns(model: EventModel, inputs: int) -> Floats:
    """`(patterns, inputs, options)`: D, for a simple table with so many inputs.

    A pattern weighs one curve of the variables that stand in some relation to the option: its own,
    those that it feeds or is fed by, or the others that their decisions claim.
    """
    own, decision = model.claims, model.actions.decision_of
    routes, rivals = routes_of(model), own.T @ (decision == decision[:, None]) @ own
    (m, n), traits, (speed, duration) = own.shape, option_traits(model), speeds_and_durations(model)
    constants = [*traits, *(speed * traits)]
    reached = [own @ np.linalg.matrix_power(routes, hops) for hops in range(_HOPS + 1)]
    reached.append(own @ routes.T)
    relations = [*reached, *(one @ rivals - one for one in reached)]
    weighed = [
        (by_option[:, None] * relation * by_variable).T
        for relation in relations
        for by_option in (np.ones(m), speed)
        for by_variable in (np.ones(n), duration)
    ]
    on_curves = np.concatenate(
        [np.kron(weighed, unit[:, None]) for unit in np.eye((inputs - 1) // n)]
    )
    found = np.zeros((len(constants) + len(on_curves), 1 + on_curves.shape[1], m))
    found[: len(constants), 0], found[len(constants) :, 1:] = constants, on_curves
    return found


def fisher_matrix(covariances: Iterable[Floats], inputs: Floats) -> Any:
    """F with its damping, which has the weights of one option together.

    Args:
        covariances: For each decision, Cov(u) in each of some states `(n, options, options)`.
        inputs: b in those states.
    """
    blocks, (n, size) = [], inputs.shape
    for own in covariances:
        block = np.zeros((own.shape[1], size, own.shape[1], size))
        for a, b in np.argwhere(np.triu(own.any(axis=0))):
            block[a, :, b] = block[b, :, a] = (inputs.T * own[:, a, b]) @ inputs / n
        blocks.append(square := block.reshape(len(block) * size, -1))
        square[np.diag_indices_from(square)] += DAMPING
    return blocks[0] if len(blocks) == 1 else sparse.block_diag(blocks, "csr")


def step_of_entropy(
    model: EventModel,
    gradient: Floats,
    sample: tuple[Floats, Floats],
    entropy: float,
    weight: float,
) -> Floats:
    """δ, at the length that has this relative entropy for each decision, on average.

    Args:
        model, gradient: The model, and ∇.
        sample: b in some states, and the policy's efforts in them.
        entropy, weight: ε, and the weight of the directions outside the patterns.
    """
    (inputs, efforts), spans = sample, model.actions.decisions
    units = (efforts[:, first:last] for _, first, last in spans)
    covariances = (u[:, :, None] * (np.eye(u.shape[1]) - u[:, None]) for u in units)
    step = natural_step(
        fisher_matrix(covariances, inputs),
        gradient.T.ravel(),
        2 * entropy * len(spans),
        patterns=patterns(model, len(gradient)).T.reshape(gradient.size, -1),
        weight=weight,
    )
    return step.reshape(gradient.T.shape).T
