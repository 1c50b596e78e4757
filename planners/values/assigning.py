"""Looking one step ahead with no list of joint actions.

The notation is that of `policy` and `requests`. In each state, a *row* is a distinct request of the
listed decisions, with the action value Q_r. One more unit on the assigned option a changes that by
its price g_ra, so the least action value in the state is

    min_r (Q_r + min_u Σ_a g_ra u_a),

where the inner minimum is a transport problem. Only the rows, and the rows with one unit more, have
to be valued.
"""

import numpy as np

from alp_gym.events.model import EventModel
from alp_gym.events.table import NONE
from alp_gym.events.transport import new_flow, solve_each
from alp_gym.models.protocol import batch_size
from alp_gym.support.arrays import Floats, Ints, chunks
from planners.values.policy import ValuePolicy
from planners.values.requests import assigned_decisions, assigned_options, offers


class Alternatives:
    """The pairs whose action values determine the best action in each of some states.

    Attributes:
        pair_state, pair_action: The rows, and then the rows with one unit more.
    """

    def __init__(self, model: EventModel, states: Ints) -> None:
        assigned = assigned_decisions(model, 0)
        self._model, self._offers = model, offers(model, states, assigned)
        self._steps, self._ends = assigned_options(model, assigned)
        rows, actions, _, more = self._offers
        self._row, self._option = np.nonzero(more != NONE)
        self._first = np.searchsorted(rows, np.arange(len(states)))
        self.pair_state = np.concatenate([rows, rows[self._row]])
        self.pair_action = np.concatenate([actions, more[self._row, self._option]])

    def best(self, values: Floats) -> tuple[Ints, Ints]:
        """Each state's best row and its assigned efforts, from a value for each pair."""
        rows, _, limits, more = self._offers
        prices, efforts = self._prices(values), np.zeros(more.shape, np.int64)
        if len(self._steps):
            flow = new_flow(self._ends, len(self._model.table.decisions), limits.shape[1])
            solve_each(flow, prices, limits, efforts)
        totals = values[: len(rows)] + np.einsum("ra,ra->r", prices, efforts)
        least = np.flatnonzero(totals == np.minimum.reduceat(totals, self._first)[rows])
        chosen = least[np.searchsorted(least, self._first)]
        return chosen, efforts[chosen]

    def worth(self, values: Floats, rows: Ints, efforts: Ints) -> Floats:
        """The value of each state's row with these efforts."""
        return np.asarray(values[rows] + np.einsum("xa,xa->x", self._prices(values)[rows], efforts))

    def actions(self, rows: Ints, efforts: Ints) -> Ints:
        """The numbers of those actions."""
        listed = self._model.actions.allocations_of(self._offers.actions[rows])
        return self._model.actions.number(listed + efforts @ self._steps)

    def _prices(self, values: Floats) -> Floats:
        prices = np.zeros(self._offers.more.shape)
        prices[self._row, self._option] = values[len(prices) :] - values[self._row]
        return prices


class AssigningPolicy(ValuePolicy):
    """A `ValuePolicy` at temperature 0 for a network, whose joint actions it never lists."""

    kind = "assigning"

    def numbers(self, states: Ints) -> Ints:
        """The number of its action in each state."""
        model, numbers = self._model, np.empty(len(states), np.int64)
        assert isinstance(model, EventModel)
        for part in chunks(len(states), batch_size(model, 16)):
            around = Alternatives(model, states[part])
            values = self.pair_values(states[part][around.pair_state], around.pair_action)
            numbers[part] = around.actions(*around.best(values))
        return self.guarded(states, numbers)

    def guarded(self, states: Ints, numbers: Ints) -> Ints:
        """These actions, with the guard's in their place where the values are not trusted."""
        if self.guard and (beyond := (states > self._trusted).any(axis=1)).any():
            actions = self.guard.act(states[beyond], None)
            numbers[beyond] = self.domain.actions.to_numbers(actions, len(actions))
        return numbers

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        return self.domain.actions.from_numbers(self.numbers(states))

    def pairs(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """See `Policy`."""
        return np.arange(len(states)), self.numbers(states), np.ones(len(states))

    def _probabilities(self, states: Ints) -> Floats:
        return self.domain.actions.certain(self.numbers(states))
