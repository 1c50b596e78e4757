"""The explicit model of a Gymnasium toy-text environment."""

from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.models.tabular import TabularModel


def from_toy_text(env: Any) -> TabularModel:
    """From `env.P[state][action]`, a list of (probability, next state, reward, terminated).

    Nothing is lost after a transition that terminates. A state that is entered only that way
    becomes absorbing. If some state is entered both ways, one absorbing state is added at the end.
    """
    n = len(env.P)
    pairs = [(state, action) for state in range(n) for action in env.P[state]]
    entries = [
        (row, *entry) for row, (s, a) in enumerate(pairs) for entry in env.P[s][a] if entry[0]
    ]
    rows, probabilities, after, rewards, ends = map(np.array, zip(*entries, strict=True))
    starts = np.asarray(getattr(env, "initial_state_distrib", np.eye(1, n)[0]))
    live = starts > 0
    live[after[~ends]] = True
    final = np.zeros(n + 1, bool)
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
    return TabularModel.from_pairs(
        matrix, states, actions, reward=reward, start=int(starts.argmax())
    )
