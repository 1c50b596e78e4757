"""Tries a `Model` in chosen states: to find what is wrong with it, or to know it by its answers."""

from collections import Counter
from typing import Any

import numpy as np

from alp_gym.models.offers import Offer
from alp_gym.models.protocol import (
    UNBOUNDED,
    Model,
    are_real,
    as_ints,
    as_states,
    check_states,
    draw_starts,
    draw_successors,
    lows_of,
    range_in_words,
    start_of,
)
from alp_gym.models.whole_numbers import HOW_REAL
from alp_gym.support.arrays import Array, Floats, Ints, draw_columns

_TOLERANCE = 1e-6
_PROBES = 2048
_UNBOUNDED_REACH = 30
"""How far the states reach in a variable that has no bound."""
_WALK = 32
"""The steps of the runs in which a simulator is tried."""


def shaped(name: str, value: Any, shape: tuple[int | str, ...], kinds: str) -> Array:
    """A method's answer, if it is an array of this shape. A name stands for any length."""
    array = np.asarray(value)
    fits = array.ndim == len(shape) and all(
        isinstance(want, str) or want == got for want, got in zip(shape, array.shape, strict=True)
    )
    if not (isinstance(value, np.ndarray) and fits and array.dtype.kind in kinds):
        holding = {"b": "booleans", "iu": "integers", "iuf": "numbers"}[kinds]
        raise ValueError(
            f"{name}: expected an array of {holding} of shape ({', '.join(map(str, shape))}), "
            f"got {type(value).__name__} of {array.dtype} and shape {array.shape}"
        )
    return array


def check_successors(states: Ints, after: Any, chances: Any) -> tuple[Ints, Floats]:
    """The successors of some pairs and their probabilities, if they have the right form."""
    after = shaped("successors, states", after, (len(states), "k", states.shape[1]), "iu")
    return after, shaped("successors, probabilities", chances, after.shape[:2], "iuf")


def _require(valid: Array, states: Ints, actions: Ints, cause: str, values: Array) -> None:
    if not valid.all():
        i = valid.argmin()
        raise ValueError(
            f"state {states[i].tolist()}, action {actions[i]}: {cause} {values[i].tolist()}"
        )


def check_pairs(model: Model, states: Ints, actions: Ints) -> tuple[Floats, Ints, Floats]:
    """The loss, successors and probabilities of some pairs, once they have passed the checks."""
    n = len(states)
    loss = shaped("loss", model.loss(states, actions), (n,), "iuf")
    _require(np.isfinite(loss), states, actions, "expected a finite loss, got", loss)
    after, chances = check_successors(states, *model.successors(states, actions))
    least, total = chances.min(axis=1), chances.sum(axis=1)
    _require(least >= 0, states, actions, "expected probabilities from 0 to 1, got", least)
    cause = "expected probabilities that sum to 1, got a sum of"
    _require(np.abs(total - 1) <= _TOLERANCE, states, actions, cause, total)
    inside = _inside(model, after)
    cause = f"expected successors, padding too, within the bounds {_bounds_in_words(model)}, got"
    _require(
        np.all(inside, axis=1), states, actions, cause, after[np.arange(n), inside.argmin(axis=1)]
    )
    return loss, after, chances


def _inside(model: Model, states: Ints) -> Array:
    return np.asarray(
        ((states >= lows_of(model)) & (states <= np.asarray(model.bounds))).all(axis=-1)
    )


def _bounds_in_words(model: Model) -> str:
    lows = lows_of(model).tolist()
    return range_in_words(lows, model.bounds) if any(lows) else str(tuple(model.bounds))


def check_draw(
    model: Model, states: Ints, actions: Ints, after: Any, loss: Any
) -> tuple[Ints, Floats]:
    """The next states and the losses that a simulator gave, once they have passed the checks."""
    real = are_real(model.bounds)
    if not real and getattr(after, "dtype", None) == np.float64:
        raise ValueError(
            f"sample, next states: expected an array of integers, got reals; {HOW_REAL}"
        )
    after = shaped("sample, next states", after, states.shape, "iuf" if real else "iu")
    loss = shaped("loss", loss, (len(states),), "iuf")
    _require(np.isfinite(loss), states, actions, "expected a finite loss, got", loss)
    if not ((after >= lows_of(model)).all() and (after <= np.asarray(model.bounds)).all()):
        cause = f"expected a next state within the bounds {_bounds_in_words(model)}, got"
        _require(_inside(model, after), states, actions, cause, after)
    return as_states(model.bounds, after), loss


def _allowed(model: Model, states: Ints) -> Array:
    allowed = shaped("allowed", model.allowed(states), (len(states), model.n_actions), "b")
    if not (some := allowed.any(axis=1)).all():
        raise ValueError(f"state {states[some.argmin()].tolist()} has no allowed action")
    return allowed


def _any_actions(model: Any, states: Ints, rng: np.random.Generator) -> Ints:
    """`uniform_actions`, once each decision is known to have a choice."""
    for masks in model.actions.by_part(model.action_masks(states)):
        if not (some := masks.any(axis=1)).all():
            raise ValueError(f"state {states[some.argmin()].tolist()} has no allowed action")
    return model.uniform_actions(states, rng)


def _made_states(model: Any, points: Ints) -> Ints:
    """The points. One that is no state takes the start's last coordinates until it is."""
    for k in reversed(range(points.shape[1])):
        points[~model.are_states(points), k] = model.start[k]
    return points


def _reach(model: Model, far: int) -> tuple[Ints, Ints]:
    """The ends of each coordinate, where an end without a limit lies `far` out."""
    lows, highs = lows_of(model), as_ints(model.bounds)
    low = np.where(lows > -UNBOUNDED, lows, np.minimum(highs, 0) - far)
    return low, np.where(highs < UNBOUNDED, highs, np.maximum(lows, 0) + far)


def _walk(model: Any, runs: int, rng: np.random.Generator) -> Ints:
    """The distinct states of runs that take random actions from the start.

    A simulator is asked about no others, since it need not make sense in states that cannot occur.
    """
    seen = [draw_starts(model, runs, rng)]
    for _ in range(_WALK):
        seen.append(model.draw(seen[-1], _any_actions(model, seen[-1], rng), rng)[0])
    return np.unique(np.vstack(seen), axis=0)


def _check_sampler(model: Any, count: int, rng: np.random.Generator) -> Ints:
    """Check a simulator in about `count` states, and against its successors if it has them too."""
    states = _walk(model, count // _WALK + 8, rng)
    states = states[np.arange(max(len(states), 64)) % len(states)]
    before, actions = states.copy(), _any_actions(model, states, rng)
    first, second = (model.draw(states, actions, np.random.default_rng(0)) for _ in range(2))
    if not np.array_equal(states, before):
        raise ValueError("the model changed the array of states that it was given")
    if not all(map(np.array_equal, first, second)):
        raise ValueError(
            "sample: it gave two answers for the same random numbers; draw only from the rng that "
            "it is given, and keep all that changes in the state"
        )
    if hasattr(model, "check_in_reals"):
        model.check_in_reals(states, actions)
    if Offer.SUCCESSORS in model.offers:
        _, after, chances = check_pairs(model, states, actions)
        possible = ((after == first[0][:, None]).all(axis=2) & (chances > 0)).any(axis=1)
        _require(possible, states, actions, "successors does not list the sampled state", first[0])
    return np.unique(states, axis=0)


def _has_many_decisions(model: Any) -> bool:
    return not (model.actions.listable or Offer.EVENTS in model.offers)


def check_forwards(model: Any, count: int, rng: np.random.Generator) -> Ints:
    """Check all of a `BaseModel` but its predecessors, in about `count` states. Returns those."""
    if Offer.SUCCESSORS not in model.offers or _has_many_decisions(model):
        return _check_sampler(model, count, rng)
    (low, top), shape = _reach(model, 100), (count // 12 + 1, len(model.bounds))
    corners = low + (top - low) * rng.integers(2, size=shape)
    anywhere = low + rng.integers(top - low + 1, size=shape)
    states = np.vstack([start_of(model).repeat(shape[0], axis=0), corners, anywhere])
    states = _made_states(model, states)
    seen = []
    for _ in range(4):
        seen.append(states.copy())
        allowed = _allowed(model, states)
        rows, actions = np.nonzero(allowed & (rng.random(allowed.shape) * model.n_actions < 32))
        taken = draw_columns(allowed, rng)
        check_pairs(model, np.vstack([states[rows], states]), np.append(actions, taken))
        if not np.array_equal(states, seen[-1]):
            raise ValueError("the model changed the array of states that it was given")
        states = draw_successors(model, states, taken, rng)
    if Offer.SAMPLER in model.offers:
        _check_sampler(model, count, rng)
    return np.unique(np.vstack(seen), axis=0)


def check_backwards(model: Any, states: Ints) -> None:
    """Check that the predecessors of these states' successors agree with the successors."""
    rows, actions = np.nonzero(model.allowed(states))
    after, chances = model.successors(states[rows], actions)
    targets = np.unique(np.vstack([states, after[chances > 0]]), axis=0)[
        :: 1 + chances.shape[1] // 4
    ]
    before, taken, odds = model.predecessors(targets)
    before = shaped("predecessors, states", before, (len(targets), "k", states.shape[1]), "iu")
    taken = shaped("predecessors, actions", taken, before.shape[:2], "iu")
    odds = shaped("predecessors, probabilities", odds, before.shape[:2], "iuf")
    for target, sources, acts, listed in zip(targets, before, taken, odds, strict=True):
        claimed: Any = Counter()
        for source, action, p in zip(sources.tolist(), acts.tolist(), listed, strict=True):
            if p != 0:
                claimed[*source, action] += p
        for i in np.flatnonzero(((after == target).all(axis=2) & (chances > 0)).any(axis=1)):
            claimed[*states[rows[i]].tolist(), int(actions[i])] += 0.0
        if claimed:
            _compare_inflow(
                model, target, np.array(list(claimed)), np.array(list(claimed.values()))
            )


def _compare_inflow(model: Any, target: Ints, pairs: Ints, claimed: Floats) -> None:
    name = f"predecessors of {target.tolist()}"
    sources, actions = check_states(pairs[:, :-1], model.bounds, name, model.lows), pairs[:, -1]
    offered = (model.allowed(sources) & (actions[:, None] == np.arange(model.n_actions))).any(
        axis=1
    )
    _require(offered, sources, actions, f"not allowed, yet among the {name} with chance", claimed)
    after, chances = model.successors(sources, actions)
    actual = (chances * (after == target).all(axis=2)).sum(axis=1)
    cause = f"successors and predecessors disagree on the chance of {target.tolist()}:"
    _require(
        np.abs(actual - claimed) <= _TOLERANCE, sources, actions, cause, np.c_[actual, claimed]
    )


def probe_states(model: Any) -> Ints:
    """States spread over the grid, more densely near its low ends; or a simulator's own states."""
    if not {Offer.SUCCESSORS, Offer.EVENTS} & model.offers:
        return _walk(model, _PROBES // _WALK, np.random.default_rng(0))
    low, top = _reach(model, _UNBOUNDED_REACH)
    # The fractional parts of the multiples of irrational numbers fill the unit cube evenly.
    strides = np.log(np.arange(len(top)) + np.pi)
    spread = np.arange(_PROBES)[:, None] * strides % 1
    return _made_states(model, low + as_ints(spread**2 * (top - low + 1)))


def probe_pairs(model: Model) -> tuple[Ints, Ints]:
    """The allowed pairs of some of those states."""
    if _has_many_decisions(model):
        states = probe_states(model)
        return states, _any_actions(model, states, np.random.default_rng(0))
    states = probe_states(model)[: 1 + 4 * _PROBES // model.n_actions]
    rows, actions = np.nonzero(model.allowed(states))
    return states[rows], actions
