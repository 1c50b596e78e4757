"""Small models in code, as users write them."""

import numpy as np


class Backlog:
    """Stock with a backlog, a cost for each order, and no lead time. It can only be sampled."""

    bounds, start, n_actions = ((-8, 12),), (0,), 9
    chances = np.array([0.2, 0.3, 0.3, 0.2])

    def allowed(self, states):
        return states + np.arange(self.n_actions) <= 12

    def move(self, states, actions, demands):
        level = np.maximum(states[..., 0] + actions - demands, -8)
        return level[..., None], 6.0 * (actions > 0) + np.maximum(level, -5 * level)

    def sample(self, states, actions, rng):
        demands = np.searchsorted(self.chances.cumsum(), rng.random(len(states)))
        return self.move(states, actions, demands)


class ListedBacklog:
    """The same, with its successors in place of a simulator."""

    bounds, start, n_actions = Backlog.bounds, Backlog.start, Backlog.n_actions
    allowed = Backlog.allowed

    def _every(self, states, actions):
        return Backlog().move(states[:, None], actions[:, None], np.arange(4))

    def loss(self, states, actions):
        return self._every(states, actions)[1] @ Backlog.chances

    def successors(self, states, actions):
        return self._every(states, actions)[0], np.tile(Backlog.chances, (len(states), 1))


def backlog_step(state, action, rng):
    """The same, for one state at a time."""
    level = rng.random()
    demand = (level > 0.2) + (level > 0.5) + (level > 0.8)
    state[0] = max(state[0] + action - demand, -8)
    return 6.0 * (action > 0) + max(state[0], -5 * state[0])


def backlog_allowed(state, action):
    return state[0] + action <= 12


def reorder(state):
    """An (s, S) rule."""
    return min(5 - state[0], 8) if state[0] < 1 else 0


class Gambler:
    """Bold play is optimal, and from half the goal it wins with the chance of one stake, 0.4."""

    bounds, start, n_actions = (16,), (8,), 9

    def allowed(self, states):
        return np.arange(9) <= np.minimum(states, 16 - states)

    def sample(self, states, actions, rng):
        after = states[:, 0] + np.where(rng.random(len(states)) < 0.4, actions, -actions)
        return after[:, None], np.zeros(len(states))

    def final_loss(self, states):
        return -1.0 * (states[:, 0] == 16)


class Tanks:
    """Real levels, each drained at random and filled by a decision of its own. Filling each to
    within half a unit of 2 costs 0.25 a tank."""

    def __init__(self, count=2):
        self.bounds, self.start = [(-9.0, 9.0)] * count, (0.0,) * count
        self.n_actions = (4,) * count

    def sample(self, states, actions, rng):
        levels = states + actions
        after = np.clip(levels - 2 * rng.random(states.shape), -9, 9)
        return after, np.abs(levels - 2).sum(axis=1)


def fill_tanks(state):
    return np.clip(np.round(2 - state), 0, 3).astype(int)
