"""A model whose step is a numba function of one state.

The kernels here take the model's functions as arguments, so numba compiles them anew for each model
and in each process, and cannot keep them on disk.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba
import numpy as np

from alp_gym.models.checker import check_draw, check_forwards
from alp_gym.models.declared import DeclaredModel
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import as_ints, start_of
from alp_gym.models.users_code import checked_copy, is_plain, read_only
from alp_gym.models.whole_numbers import NotWholeError
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Floats, Ints
from alp_gym.support.compiled import generic_kernel, is_jitted


class _OutOfBoundsError(IndexError, ValueError):
    """A bad index in a user's compiled code, which is a fault in the input as well."""


@contextmanager
def naming_faults(place: Callable[[], str]) -> Iterator[None]:
    """Say where a user's compiled code failed one of its checks, since it leaves no traceback."""
    try:
        yield
    except IndexError as error:
        raise _OutOfBoundsError(f"{place()}: {error}") from None
    except NotWholeError as error:
        raise ValueError(f"{place()}: {error}") from None


@cache
def _step_with_data(step: Any) -> Any:
    return numba.njit(lambda state, action, rng, _: step(state, action, rng))


@cache
def _allowed_with_data(allowed: Any) -> Any:
    return numba.njit(lambda state, action, _: allowed(state, action))


@generic_kernel
def _always(state: Ints, action: int, data: Any) -> bool:
    return True


@generic_kernel
def _mark_allowed(allowed: Any, data: Any, states: Ints, marks: Bools) -> None:
    for i in range(len(states)):
        state = states[i]
        for action in range(marks.shape[1]):
            marks[i, action] = allowed(state, action, data)


@generic_kernel
def _step_each(step: Any, data: Any, states: Ints, actions: Ints, rng: Any, loss: Floats) -> None:
    for i in range(len(states)):
        loss[i] = step(states[i], actions[i], rng, data)


class CompiledModel(DeclaredModel):
    """A simulator of one state at a time, which numba compiles and runs on all cores.

    Args:
        step: A function `step(state, action, rng)` that changes the integer array `state` in place,
            draws only from the numpy `Generator` `rng`, and returns the step's loss.
        bounds, n_actions, start: As in a `Model`.
        allowed: A function `allowed(state, action)` that says whether a state offers an action. By
            default all do.
        data: Numbers, arrays or a tuple of them, which both functions then take as a further
            argument, and may only read. Models that differ only in their data share their compiled
            code.

    The functions see their globals and closures as those are when the model is made.
    """

    def __init__(
        self,
        step: Callable[..., float],
        *,
        bounds: Any,
        n_actions: int,
        start: Any,
        allowed: Callable[..., bool] | None = None,
        data: Any = None,
    ) -> None:
        for name, function in {"step": step, "allowed": allowed or step}.items():
            if not (is_jitted(function) or hasattr(function, "__code__")):
                raise checks.wrong(name, function, "a function that numba can compile")
        self._step, self._allowed = self._compile(step), allowed and self._compile(allowed)
        self.data = data
        super().__init__(bounds, checks.whole("n_actions", n_actions, 1), start)
        self._check()

    def _offers(self) -> dict[Offer, object]:
        return {Offer.COMPILED_STEP: True, Offer.SAMPLER: True, Offer.SUCCESSORS: False}

    def _compile(self, function: Callable[..., Any]) -> Any:
        """A worker knows a jitted function again, and would compile a plain one at every job."""
        return checked_copy(function)

    def _check(self) -> None:
        """Compile the functions, and try them as any model's are tried."""
        try:
            self.draw(start_of(self), self.allowed(start_of(self)).argmax(axis=1), _trial_rng())
        except (numba.core.errors.NumbaError, AttributeError) as error:
            # numba raises the latter for `data += 1` and for `state += 0.5`.
            given = "" if self.data is None else ", data"
            rule = ", and data is read-only" if given else ""
            raise ValueError(
                f"numba cannot compile step(state, action, rng{given}), which returns the loss, or "
                f"allowed(state, action{given}), where the state holds whole numbers{rule}:"
                f"\n{error}"
            ) from None
        check_forwards(self, 48, _trial_rng())

    @property
    def built_in(self) -> bool:
        """See `BaseModel`. Threads may share compiled functions, and data that cannot change."""
        return is_plain(self.data)

    @property
    def for_kernels(self) -> tuple[Any, Any, Any]:
        """`step`, `allowed` and the data, which both take last, even where it is None."""
        step, allowed = self._step, self._allowed
        if self.data is None:
            step, allowed = _step_with_data(step), allowed and _allowed_with_data(allowed)
        return step, allowed or _always, self._shared_data()

    def _shared_data(self) -> Any:
        return read_only(self.data)

    def allowed(self, states: Ints) -> Bools:
        """See `Model`."""
        marks = np.ones((len(states), self.n_actions), bool)
        if self._allowed is not None:
            with naming_faults(lambda: "allowed"):
                _mark_allowed(*self.for_kernels[1:], as_ints(states), marks)
        return marks

    def loss(self, states: Ints, actions: Ints) -> Floats:
        """A simulator draws its losses, and does not know their mean."""
        raise self.refusal("an expected loss", Offer.SUCCESSORS)

    def successors(self, states: Ints, actions: Ints) -> tuple[Ints, Floats]:
        """A simulator draws its successors, and cannot list them."""
        raise self.refusal("a list of transitions", Offer.SUCCESSORS)

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """See `BaseModel`."""
        after, loss = np.array(states, np.int64, order="C"), np.full(len(states), np.nan)

        def first_unfinished() -> str:
            i = np.isnan(loss).argmax()
            return f"step in state {states[i].tolist()}, action {actions[i]}"

        with naming_faults(first_unfinished):
            _step_each(*self.for_kernels[::2], after, as_ints(actions), rng, loss)
        return check_draw(self, states, actions, after, loss)


def _trial_rng() -> np.random.Generator:
    return np.random.default_rng(0)
