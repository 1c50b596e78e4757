"""The pairs of a state and an action that lead to a state, in a table of events."""

from functools import cached_property

import numpy as np

from alp_gym.events.actions import JointActions
from alp_gym.events.matrices import capacities
from alp_gym.events.outcomes import Outcomes, apply_changes
from alp_gym.events.states import list_states, state_rules
from alp_gym.events.table import NONE, EventTable
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import UNBOUNDED
from alp_gym.models.state_index import StateIndex
from alp_gym.support.arrays import Floats, Ints, chunks, stack_padded


class Predecessors:
    """Finds them for a model, from its parts. States with the same surroundings share the work."""

    def __init__(
        self, model: BaseModel, table: EventTable, outcomes: Outcomes, actions: JointActions
    ) -> None:
        self._model, self._table, self._outcomes, self._actions = model, table, outcomes, actions
        self._capacities = capacities(table)
        self._inflows: dict[bytes, tuple[Ints, Ints, Floats]] = {}

    def __call__(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """See `Model.predecessors`."""
        model = self._model
        fall, rise = self._outcomes.reach
        alike_from = (
            model.bounds
            if self._table.state_driven or model.lacks(Offer.FULL_GRID)
            else self._capacities + rise
        )
        surroundings = [np.minimum(states, alike_from), np.minimum(model.bounds - states, fall + 1)]
        kinds = StateIndex(2 * len(model.bounds))
        lists = kinds.add(np.hstack(surroundings))
        example = np.empty(kinds.size, np.int64)
        example[lists] = np.arange(len(states))
        inflows = []
        for kind, i in zip(kinds.states, example, strict=True):
            if (key := kind.tobytes()) not in self._inflows:
                self._inflows[key] = self._inflow(states[i])
            inflows.append(self._inflows[key])
        offsets, actions, probabilities = map(stack_padded, zip(*inflows, strict=True))
        before = apply_changes(self._table, states, offsets, lists)
        return before, actions[lists], probabilities[lists]

    @cached_property
    def _moves(self) -> Ints:
        """Every move that a step can make."""
        model = self._model
        if self._table.instants is None:
            return self._outcomes.every_move(self._actions.allocations)
        # Far from both ends of its range, a variable's value changes rates, and no move.
        takes = int(self._table.instants.effects["takes"].max())
        near = takes * (self._capacities + np.maximum(*self._outcomes.reach)) + 2
        near[self._table.instants.ties["variable"]] = self._table.decisions["size"].max() * takes
        instants = self._table.instants
        gated = instants.gates["line"] != NONE
        near[instants.gates["line"][gated]] = near[gated]
        near[instants.stocks] = self._table.bounds[instants.stocks]
        values = []
        for bound, edge in zip(model.bounds, near.tolist(), strict=True):
            low = np.arange(min(edge + 1, bound) + 1)
            values.append(np.union1d(low, bound - low) if bound < UNBOUNDED else low)
        examples = list_states(state_rules(self._table, []), values)
        moves = StateIndex(len(model.bounds))
        for part in chunks(len(examples), 2**15 // model.n_actions):
            rows, actions = np.nonzero(model.allowed(examples[part]))
            before = examples[part][rows]
            after, chances = model.successors(before, actions)
            moves.add((after - before[:, None])[chances > 0])
        return moves.states

    def _inflow(self, state: Ints) -> tuple[Ints, Ints, Floats]:
        """The offsets, actions and probabilities of one state's predecessors."""
        model = self._model
        before = state - self._moves
        before = before[((before >= 0) & (before <= model.bounds)).all(axis=1)]
        before = before[model.are_states(before)]
        rows, actions = np.nonzero(model.allowed(before))
        after, probabilities = model.successors(before[rows], actions)
        inflow = (probabilities * (after == state).all(axis=2)).sum(axis=1)
        keep = inflow > 0
        return before[rows[keep]] - state, actions[keep], inflow[keep]
