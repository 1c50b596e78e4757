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
LONGEST_EPISODE = 20_000
"""The steps after which a run that should end is given up."""


@runtime_checkable
class Model(Protocol):
    """A Markov decision problem, given by what happens in a batch of states.

    A state is a row of `d` whole numbers within `bounds`; those of a simulator may be real. An
    action is a number below `n_actions`, or if that is a tuple a row of such numbers.
    Lists of successors are padded to a common length `k` with entries of probability 0, and may
    name a state more than once.

    A simulator has `sample(states, actions, rng)` in place of `successors`. It returns a next state
    `(n, d)` for each pair, and draws only from the numpy `Generator` that it is given. If it
    returns the pair of those states and the steps' losses `(n,)`, it needs no `loss` either.

    `allowed` may be left out. `has_ended(states)` may say in which states a run ends, and
    `final_loss(states)` what is paid there or at a horizon.

    With `features=`, `SubgradientALP` and `SampledALP` also need `predecessors(states)`, which
    returns the states `(n, k, d)`, actions `(n, k)` and probabilities `(n, k)` of the pairs that
    lead to each state.
    """

    @property
    def bounds(self) -> Sequence[int]:
        """For each coordinate, its largest value if it begins at 0, or the pair of its least and
        its largest. None stands for no limit."""

    @property
    def n_actions(self) -> int:
        """The number of actions."""

    @property
    def start(self) -> Sequence[int]:
        """The state in which a run begins; or a list of equally likely ones, or a mapping from
        states to their probabilities."""

    def allowed(self, states: Ints) -> Bools:
        """`(n, n_actions)`: which actions each state offers."""

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """`(n,)`: the expected loss of one step."""

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """The next states `(n, k, d)` and their probabilities `(n, k)`."""


def as_ints(values: Any) -> Ints:
    """The one integer layout that kernels are compiled for."""
    return np.require(values, np.int64, ["C", "W"])


def are_real(bounds: Sequence[Any]) -> bool:
    """Whether these bounds are of real states. In a resolved model only those are floats."""
    return isinstance(bounds[0], float)


def as_states(bounds: Sequence[Any], values: Any) -> Ints:
    """The values in the type of the states that have these bounds."""
    return np.require(values, np.float64, ["C", "W"]) if are_real(bounds) else as_ints(values)


def start_of(model: Model) -> Ints:
    """The start state as a batch of one."""
    return as_states(model.bounds, [model.start])


def start_distribution(model: Model) -> tuple[Ints, Floats]:
    """The states in which a run may begin, and their probabilities."""
    return getattr(model, "weighted_starts", None) or (start_of(model), np.ones(1))


def draw_starts(model: Model, count: int, rng: np.random.Generator) -> Ints:
    """A start state for each of `count` runs. A model with one start uses no random numbers."""
    states, chances = start_distribution(model)
    if len(states) == 1:
        return states.repeat(count, axis=0)
    return as_states(model.bounds, states[rng.choice(len(states), count, p=chances)])


def lows_of(model: Model) -> Ints:
    """The least value of each coordinate. `bounds` has the largest, once a model is resolved."""
    return as_states(model.bounds, getattr(model, "lows", [0] * len(model.bounds)))


def unbounded(model: Model) -> Bools:
    """Whether each coordinate lacks a limit at either end."""
    return (np.asarray(model.bounds) >= UNBOUNDED) | (lows_of(model) <= -UNBOUNDED)


def grid_shape(model: Model) -> tuple[int, ...]:
    """The number of values of each coordinate."""
    return tuple((as_ints(model.bounds) - lows_of(model) + 1).tolist())


def _listed(model: Model) -> Any:
    return getattr(model, "listed_states", None)


def states_at(model: Model, numbers: Ints) -> Ints:
    """The states of a finite model that have these numbers. They count in row-major order."""
    if (listed := _listed(model)) is None:
        return grid_states(grid_shape(model), numbers) + lows_of(model)
    return as_ints(listed.rows[numbers])


def numbers_of(model: Model, states: Ints) -> Ints:
    """The inverse of `states_at`, along the last axis. A point that is no state gets -1."""
    if (listed := _listed(model)) is None:
        return grid_numbers(grid_shape(model), states - lows_of(model))
    return as_ints(listed.find(states.reshape(-1, states.shape[-1]))).reshape(states.shape[:-1])


def count_states(model: Model) -> float:
    """The number of states: infinite when a coordinate is unbounded or real.

    For a model whose states are too many to list, it is the number of points of its grid.
    """
    if unbounded(model).any() or are_real(model.bounds):
        return math.inf
    with suppress(TooLargeError):
        if (listed := _listed(model)) is not None:
            return float(listed.size)
    return math.prod(map(float, grid_shape(model)))


def count_listed(model: Model) -> float:
    """The number of states of a finite model, for a job that lists them."""
    _listed(model)  # it refuses a list that would be too long
    return count_states(model)


def grid_states(shape: Sequence[int], numbers: Ints) -> Ints:
    """The states with these positions in row-major order."""
    return as_ints(np.stack(np.unravel_index(numbers, shape), axis=-1))


def grid_numbers(shape: Sequence[int], states: Ints) -> Ints:
    """The positions of these states in row-major order."""
    strides = np.cumprod((1, *shape[:0:-1]), dtype=np.int64)[::-1]
    return np.asarray(states @ strides)


def restart_distribution(model: Model) -> tuple[Ints, Floats]:
    """Where a discounted problem starts, and with what probabilities: anywhere alike in an explicit
    model, and otherwise where its runs begin."""
    if (rows := getattr(model, "state_rows", None)) is None:
        return start_distribution(model)
    return as_ints(rows), np.full(len(rows), 1 / len(rows))


def start_by_number(model: Model, discount: float | None = None) -> Floats:
    """The chance that a run begins in each state of a finite model; with a discount, again."""
    states, chances = restart_distribution(model) if discount else start_distribution(model)
    return np.bincount(numbers_of(model, states), chances, int(count_states(model)))


def with_restarts(model: Model, states: Ints, discount: float, rng: np.random.Generator) -> Ints:
    """The states `(..., n, d)`, where each of the n runs starts afresh with chance 1 − discount.

    The long-run average of such runs is the expected discounted loss times 1 − discount.
    """
    n, starts = states.shape[-2], getattr(model, "state_rows", None)
    picks: Any
    if starts is None:
        starts, chances = start_distribution(model)
        picks = rng.choice(len(starts), n, p=chances) if len(starts) > 1 else np.zeros(n, np.int64)
    else:  # `restart_distribution` would list every state's chance at every step
        picks = rng.integers(len(starts), size=n)
    return np.where(rng.random((n, 1)) < discount, states, starts[picks])


def draw_successors(model: Model, states: Ints, actions: Ints, rng: np.random.Generator) -> Ints:
    """A next state for each pair."""
    after, probabilities = model.successors(states, actions)
    return as_ints(after[np.arange(len(states)), draw_columns(probabilities, rng)])


def typical_successors(model: Model) -> int:
    """The length of a list of successors, away from the boundaries."""
    lows = np.maximum(lows_of(model), np.minimum(model.bounds, 0) - 100)
    state = lows + np.minimum(as_ints([model.bounds]) - lows, 100) // 2
    listable = not hasattr(model, "actions") or getattr(model.actions, "listable", True)
    action = model.allowed(state).argmax(axis=1) if listable else as_ints([0])
    return int(model.successors(state, action)[1].shape[1])


def batch_size(model: Model, most_actions: float = math.inf) -> int:
    """How many states' successors, over all actions or so many, make a batch of a few megabytes."""
    width = max(typical_successors(model), 8)
    return max(1, 2**20 // int(min(model.n_actions, most_actions) * width * len(model.bounds)))


def range_in_words(lows: Sequence[int], bounds: Sequence[int], endless: str = "any") -> str:
    """The ends of the coordinates, as "from 0 up to (3, any)"."""

    def ends(values: Sequence[int]) -> str:
        return f"({', '.join(endless if abs(v) >= UNBOUNDED else str(v) for v in values)})"

    return f"from {ends(lows) if any(lows) else 0} up to {ends(bounds)}"


def check_states(
    states: Any, bounds: Sequence[int], name: str = "states", lows: Sequence[int] = (0,)
) -> Ints:
    """A batch `(n, d)` of states that lie between the lows and the bounds."""
    numbers = "numbers" if are_real(bounds) else "whole numbers"
    expected = f"rows of {len(bounds)} {numbers}"
    try:
        array = np.asarray(states)
    except ValueError:
        raise wrong(name, states, expected) from None
    if array.ndim == 1 and len(bounds) == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(bounds) or array.dtype.kind not in "iuf":
        raise wrong(name, array[0] if array.shape[:1] == (1,) else array, expected)
    valid = (array >= np.asarray(lows)) & (array <= np.asarray(bounds))
    if array.dtype.kind == "f" and not are_real(bounds):
        valid &= array == np.floor(array)
    if not valid.all():
        worst = array[valid.all(axis=1).argmin()]
        raise wrong(name, worst, f"{numbers} {range_in_words(lows, bounds)}")
    return as_states(bounds, array)
