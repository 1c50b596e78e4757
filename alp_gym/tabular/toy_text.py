"""The explicit model of a Gymnasium toy-text environment, checked against a copy that is run.

The model comes from the table `env.P`, but a subclass may step or reset in another way. One outcome
that the table does not list is a *departure*. A frequency is one only if chance cannot explain it,
by the Chernoff bound exp(-n KL) on n draws.
"""

import copy
import math
import random
import warnings
from collections import Counter, defaultdict
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse, special

from alp_gym.exact.iteration import steps_from
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.streams import own_global_generators
from alp_gym.tabular.matrices import start_chances
from alp_gym.tabular.model import TabularModel

_RESETS = 500
_STEPS = 4000
_LONGEST_WALK = 250
_MOST_PAIRS = 20_000
_EVIDENCE = 30.0
"""The n KL past which a frequency departs. Chance gets that far once in 1e12 comparisons or so."""

Outcome = tuple[int, float, bool]
"""The next state, the reward, and whether the episode terminated."""
Trial = tuple[int, int, Outcome]
"""A state, an action and what came of it."""


def from_toy_text(env: Any) -> TabularModel:
    """From `env.P[state][action]`, a list of (probability, next state, reward, terminated).

    Nothing is lost after a transition that terminates. A state that is entered only that way
    becomes absorbing. If some state is entered both ways, one absorbing state is added at the end.
    Runs start as `env.initial_state_distrib` says.
    """
    n = len(env.P)
    pairs = [(state, action) for state in range(n) for action in env.P[state]]
    entries = [
        (row, *entry) for row, (s, a) in enumerate(pairs) for entry in env.P[s][a] if entry[0]
    ]
    rows, probabilities, after, rewards, ends = map(np.array, zip(*entries, strict=True))
    ends = ends.astype(bool)
    links = np.array(pairs)[rows[~ends], 0], after[~ends]
    starts = _probed_starts(env, sparse.csr_array((np.ones(len(links[0])), links), (n, n)))
    live = starts > 0
    live[after[~ends]] = True
    final = np.zeros(n + 1, bool)  # The states that become absorbing.
    final[after[ends]] = True
    final[:n] &= ~live
    after = np.where(ends & ~final[after], n, after)
    if (after == n).any():
        pairs += [(n, action) for action in env.P[0]]
        final[n] = True
    states, actions = np.transpose(pairs)
    goes_on, absorbed = ~final[states[rows]], np.flatnonzero(final[states])
    matrix = sparse.coo_array(
        (
            np.append(probabilities[goes_on], np.ones(len(absorbed))),
            (np.append(rows[goes_on], absorbed), np.append(after[goes_on], states[absorbed])),
        ),
        (len(pairs), states[-1] + 1),
    )
    reward = np.bincount(rows, probabilities * rewards * goes_on, len(pairs))
    starts = np.pad(starts, (0, matrix.shape[1] - n))
    return TabularModel.from_pairs(matrix, states, actions, reward=reward, start=starts)


def _warn(env: Any, message: str) -> None:
    warnings.warn(f"env: {type(env).__name__}{message}", stacklevel=6)


def _probed_starts(env: Any, moves: sparse.csr_array) -> Floats:
    """The start distribution. Warns if `step` or `reset` departs from what the tables say.

    `moves` links each state to those in which an episode goes on from it.
    """
    n, table = len(env.P), getattr(env, "initial_state_distrib", None)
    starts = np.eye(1, n)[0] if table is None else start_chances(table, n)
    if getattr(env.step, "__func__", None) is gym.Env.step:  # It is only a table.
        return starts

    try:
        resets, trials = _run_copy(env, moves)
    except Exception as error:  # The user's code may fail in any way, and P may still be right.
        _warn(env, f" could not be run on a copy ({error!r}), so its P is used unchecked")
        return starts
    if departure := _step_departure(env.P, trials):
        _warn(env, f".step departs from its P: {departure}. Results hold for P, and not for step")
    if _starts_agree(resets, starts):
        return starts
    if table is not None or np.count_nonzero(resets) > 1:
        fault = "has no" if table is None else "departs from its"
        draws = resets.sum()
        _warn(
            env, f".reset {fault} initial_state_distrib; starts are estimated from {draws} resets"
        )
    return np.asarray(resets / resets.sum())


def _duplicate(env: Any) -> Any:
    """A copy that shares nothing with the environment, and draws no window.

    It is made attribute by attribute, since pickling may rebuild an environment from its arguments.
    """
    for name in ("step", "reset"):
        if getattr(getattr(env, name), "__self__", None) is not env:
            raise TypeError(f"its {name} was replaced by a function that a copy would share")
    clone = object.__new__(type(env))
    copied = {id(env): clone}
    for name, value in vars(env).items():
        try:
            vars(clone)[name] = copy.deepcopy(value, copied)
        except Exception:  # It is a window, a lock or an open file.
            vars(clone)[name] = None
    vars(clone)["render_mode"] = None
    return clone


def _unlikely(hits: Any, trials: Any, chance: Any) -> Any:
    """Whether so many hits in so many trials depart from this chance."""
    share, chance = hits / trials, np.clip(chance, 0, 1)
    divergence = special.rel_entr(share, chance) + special.rel_entr(1 - share, 1 - chance)
    return trials * divergence > _EVIDENCE


def _shown(outcome: Outcome) -> str:
    after, reward, terminated = outcome
    return f"next state {after}, reward {reward:g}" + ", terminated" * terminated


def _run_copy(env: Any, moves: sparse.csr_array) -> tuple[Ints, list[Trial]]:
    """How often a copy's `reset` gave each state, and what its `step` did."""
    clone, rng = _duplicate(env), random.Random(0)
    with own_global_generators(0):
        clone.reset(seed=0)
        resets = np.bincount([_reset(clone) for _ in range(_RESETS)], minlength=len(env.P))
        trials = _random_walks(clone, env.P, rng)
        reachable = np.flatnonzero(np.isfinite(steps_from(moves, np.flatnonzero(resets))))
        return resets, trials + _placed_steps(clone, env.P, reachable, rng)


def _reset(clone: Any) -> int:
    return int(clone.reset()[0])


def _step(clone: Any, action: int) -> tuple[Outcome, bool]:
    """The outcome of an action, and whether the episode is over."""
    after, reward, terminated, truncated, _ = clone.step(action)
    return (int(after), float(reward), bool(terminated)), bool(terminated or truncated)


def _random_walks(clone: Any, table: Any, rng: random.Random) -> list[Trial]:
    """Episodes of random actions, which also show what depends on an episode's past."""
    trials: list[Trial] = []
    while len(trials) < _STEPS:
        state = _reset(clone)
        for _ in range(_LONGEST_WALK):
            action = rng.choice(list(table[state]))
            outcome, ended = _step(clone, action)
            trials.append((state, action, outcome))
            state = outcome[0]
            if ended or state not in table:
                break
    return trials


def _placed_steps(clone: Any, table: Any, states: Ints, rng: random.Random) -> list[Trial]:
    """Steps from every pair of these states, if the state can be set through `s`, as Gymnasium's.

    `s` may only mirror the true state. So the steps count only if one of them went where no step
    from the start could have gone.
    """
    if _reset(clone) != getattr(clone, "s", None) or "s" not in vars(clone):
        return []
    pairs = [(state, action) for state in states.tolist() for action in table[state]]
    pairs = rng.sample(pairs, min(len(pairs), _MOST_PAIRS))
    trials, obeyed = [], False
    for state, action in pairs * math.ceil(_STEPS / len(pairs)):
        from_start = table[_reset(clone)]
        clone.s = state
        outcome, _ = _step(clone, action)
        trials.append((state, action, outcome))
        if not obeyed and action in from_start:
            obeyed = all(outcome[0] != entry[1] for entry in from_start[action])
    return trials if obeyed else []


def _listed_chances(entries: Any) -> dict[Outcome, float]:
    """The chance of each distinct outcome among a pair's entries in the table."""
    listed: dict[Outcome, float] = defaultdict(float)
    for chance, after, reward, terminated in entries:
        if chance:
            listed[int(after), float(reward), bool(terminated)] += chance
    total = sum(listed.values())
    return {outcome: chance / total for outcome, chance in listed.items()}


def _step_departure(table: Any, trials: list[Trial]) -> str | None:
    """The first way in which `step` departed from the table, if it did."""
    seen: dict[tuple[int, int], Counter[Outcome]] = defaultdict(Counter)
    for state, action, outcome in trials:
        seen[state, action][outcome] += 1
    # A pair gets few trials, so like outcomes of an action are also counted over all states.
    tallies: dict[tuple[str, float], Any] = defaultdict(lambda: np.zeros(2, np.int64))
    for (state, action), counts in seen.items():
        listed = _listed_chances(table[state][action])
        place = f"in state {state}, action {action} gave"
        hits: Counter[Outcome] = Counter()
        for outcome, count in counts.items():
            match = min(listed, key=lambda entry: _distance(entry, outcome))
            if not _distance(match, outcome) <= 1e-6 * abs(match[1]) + 1e-12:
                return f"{place} {_shown(outcome)}, which P does not list"
            hits[match] += count
        for k, (outcome, chance) in enumerate(listed.items() if len(listed) > 1 else ()):
            pooled = f"action {action} gave outcome {k + 1} of the {len(listed)} in P"
            for what in (f"{place} {_shown(outcome)}", pooled):
                tallies[what, chance] += hits[outcome], counts.total()
    for (what, chance), (count, total) in tallies.items():
        if _unlikely(count, total, chance):
            return f"{what} in {count} of {total} steps, where P has the chance {chance:.3g}"
    return None


def _starts_agree(resets: Ints, chances: Floats) -> bool:
    """Whether `reset` could have drawn its states with these probabilities."""
    possible = chances > 0
    if resets[~possible].any():
        return False
    # Many states get few draws each, so their running totals are compared too.
    counts, chances = resets[possible], chances[possible]
    counts, chances = (np.append(part, part.cumsum()[:-1]) for part in (counts, chances))
    return not (possible.sum() > 1 and _unlikely(counts, _RESETS, chances).any())


def _distance(listed: Outcome, seen: Outcome) -> float:
    """The difference in reward between outcomes that are otherwise the same."""
    return abs(listed[1] - seen[1]) if listed[::2] == seen[::2] else math.inf
