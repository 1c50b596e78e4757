"""The `Model` protocol, and what follows from it for any model."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Protocol, runtime_checkable

import numpy as np

from alp_gym.support.arrays import Bools, Floats, Ints, draw_columns
from alp_gym.support.checks import TooLargeError, wrong

UNBOUNDED = 2**31 - 1
"""The bound of a coordinate that has none."""


@runtime_checkable
class Model(Protocol):
    """A Markov decision problem, given by what happens in a batch of states.

    A state is a row of `d` whole numbers, each from 0 to its entry in `bounds`. An action is a
    number below `n_actions`. Lists of successors are padded to a common length `k` with entries
    of probability 0, and may name a state more than once.

    `SubgradientALP` and `SampledALP` also need `predecessors(states)`, which returns the states
    `(n, k, d)`, actions `(n, k)` and probabilities `(n, k)` of the pairs that lead to each state.
    """

    @property
    def bounds(self) -> Sequence[int]:
        """The largest value of each coordinate."""

    @property
    def n_actions(self) -> int:
        """The number of actions."""

    @property
    def start(self) -> Sequence[int]:
        """The state in which a run begins."""

    def allowed(self, states: Ints) -> Bools:
        """`(n, n_actions)`: which actions each state offers."""

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """`(n,)`: the expected loss of one step."""

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """The next states `(n, k, d)` and their probabilities `(n, k)`."""


def as_ints(values: Any) -> Ints:
    """The one integer layout that kernels are compiled for."""
    return np.require(values, np.int64, ["C", "W"])


def start_of(model: Model) -> Ints:
    """The start state as a batch of one."""
    return as_ints([model.start])


def start_distribution(model: Model) -> tuple[Ints, Floats]:
    """The states in which a run may begin, and their probabilities."""
    return getattr(model, "weighted_starts", None) or (start_of(model), np.ones(1))


def draw_starts(model: Model, count: int, rng: np.random.Generator) -> Ints:
    """A start state for each of `count` runs. A model with one start uses no random numbers."""
    states, chances = start_distribution(model)
    if len(states) == 1:
        return states.repeat(count, axis=0)
    return as_ints(states[rng.choice(len(states), count, p=chances)])


def grid_shape(model: Model) -> tuple[int, ...]:
    """The number of values of each coordinate."""
    return tuple(int(bound) + 1 for bound in model.bounds)


def _listed(model: Model) -> Any:
    return getattr(model, "listed_states", None)


def states_at(model: Model, numbers: Ints) -> Ints:
    """The states of a finite model that have these numbers. They count in row-major order."""
    listed = _listed(model)
    return (
        grid_states(grid_shape(model), numbers) if listed is None else as_ints(listed.rows[numbers])
    )


def numbers_of(model: Model, states: Ints) -> Ints:
    """The inverse of `states_at`, along the last axis. A point that is no state gets -1."""
    if (listed := _listed(model)) is None:
        return grid_numbers(grid_shape(model), states)
    return as_ints(listed.find(states.reshape(-1, states.shape[-1]))).reshape(states.shape[:-1])


def count_states(model: Model) -> float:
    """The number of states: infinite when a coordinate is unbounded.

    For a model whose states are too many to list, it is the number of points of its grid.
    """
    if max(model.bounds) >= UNBOUNDED:
        return math.inf
    with suppress(TooLargeError):
        if (listed := _listed(model)) is not None:
            return float(listed.size)
    return math.prod(map(float, grid_shape(model)))


def require_markov(model: Model, job: str) -> None:
    """Refuse a model that can only be simulated."""
    if cause := getattr(model, "not_markov", None):
        raise ValueError(
            f"{cause}: this key makes the network other than Markov, so it is not for {job}; use "
            "DualALP and simulation, or load the file with approximate=True or --approximate"
        )


def require_finite(model: Model, job: str) -> float:
    """The number of states, for a job that needs to list them."""
    require_markov(model, job)
    if max(model.bounds) >= UNBOUNDED:
        raise TooLargeError(f"{job} needs finitely many states; give every queue a buffer")
    _listed(model)  # it refuses a list that would be too long
    return count_states(model)


def grid_states(shape: Sequence[int], numbers: Ints) -> Ints:
    """The states with these positions in row-major order."""
    return as_ints(np.stack(np.unravel_index(numbers, shape), axis=-1))


def grid_numbers(shape: Sequence[int], states: Ints) -> Ints:
    """The positions of these states in row-major order."""
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    return np.asarray(states @ strides)


def restart_states(model: Model) -> Ints:
    """Where a discounted problem starts, with equal chances: anywhere in a model that lists its
    states, and otherwise in the start state."""
    return as_ints(getattr(model, "state_rows", [model.start]))


def draw_successors(model: Model, states: Ints, actions: Ints, rng: np.random.Generator) -> Ints:
    """A next state for each pair."""
    after, probabilities = model.successors(states, actions)
    return as_ints(after[np.arange(len(states)), draw_columns(probabilities, rng)])


def typical_successors(model: Model) -> int:
    """The length of a list of successors, away from the boundaries."""
    state = np.minimum(as_ints([model.bounds]), 100) // 2
    listable = not hasattr(model, "actions") or getattr(model.actions, "listable", True)
    action = model.allowed(state).argmax(axis=1) if listable else as_ints([0])
    return int(model.successors(state, action)[1].shape[1])


def batch_size(model: Model, most_actions: float = math.inf) -> int:
    """How many states' successors, over all actions or so many, make a batch of a few megabytes."""
    width = max(typical_successors(model), 8)
    return max(1, 2**20 // int(min(model.n_actions, most_actions) * width * len(model.bounds)))


def check_states(states: Any, bounds: Sequence[int], name: str = "states") -> Ints:
    """A batch `(n, d)` of states that lie within the bounds."""
    expected = f"rows of {len(bounds)} whole numbers"
    try:
        array = np.asarray(states)
    except ValueError:
        raise wrong(name, states, expected) from None
    if array.ndim == 1 and len(bounds) == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(bounds) or array.dtype.kind not in "iuf":
        raise wrong(name, array[0] if array.shape[:1] == (1,) else array, expected)
    valid = (array >= 0) & (array <= np.asarray(bounds))
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        top = ", ".join("any" if bound >= UNBOUNDED else str(bound) for bound in bounds)
        worst = array[valid.all(axis=1).argmin()]
        raise wrong(name, worst, f"whole numbers from 0 up to ({top})")
    return as_ints(array)
