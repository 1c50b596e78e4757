"""Values that depend on the time, in a network with exponential times.

In a slot of the time, each action a has a rate of loss ℓ_a and a generator A_a. The least loss v(t)
from each state until the end solves the optimality equation (Miller 1968)

    −dv/dt = min_a (ℓ_a + A_a v).

An action that *commits*, such as one that begins a set-up, leads at once to another state x′ at a
cost c. It takes no part in that minimum, and asks that v(x) ≤ c + v(x′) instead.

The equation is integrated backwards by the Runge-Kutta method of Shu and Osher (1988). With steps
no longer than a tick, that is monotone in v. A policy sees only the slot, and is greedy for the
slot's mean of v.

The states are *timeless*: they have 0 for the time and for what the schedules set. They may be only
some of the network's. A move to any other state is then charged the rise of a given estimate of v,
and leaves the state as it is.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.evaluation.horizon import Horizon
from alp_gym.events.model import EventModel
from alp_gym.events.requests import distinct_requests
from alp_gym.models.protocol import as_ints, typical_successors
from alp_gym.models.rows import sparse_rows
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.table import TablePolicy
from alp_gym.support.arrays import Floats, Ints, first_least

Stretch = Sequence[tuple[int, float]]
"""Some time, as its slots in order, each with the time that is spent in it."""
Estimate = Callable[[Ints], Floats]
"""Gives v in any states, up to a constant."""


class Rates:
    """What each distinct request does in each of some states, while the schedules stand still.

    Args:
        model, states: The network as it is in a slot, and the states as they are there.
        beyond: The estimate for other states, if any can be reached.
        policy: With one, each state has only its most probable request, which lasts for a tick.
    """

    def __init__(
        self, model: EventModel, states: Ints, beyond: Estimate | None, policy: Policy | None
    ) -> None:
        (rows, self._requests), index = _requests(model, states, policy), StateIndex.of(states)
        after, chances, measures = model.describe(states[rows], self._requests)
        reached = index.find(after.reshape(-1, states.shape[1])).reshape(chances.shape)
        self._loss = np.array(model.measures.loss(measures))
        if beyond is not None:
            leaving, way = np.nonzero((reached < 0) & (chances > 0))
            rises = np.maximum(beyond(after[leaving, way]) - beyond(states)[rows[leaving]], 0)
            np.add.at(self._loss, leaving, model.step_rate * chances[leaving, way] * rises)
        staying = sparse_rows(rows[:, None], np.ones((len(rows), 1)), len(states))
        moves = sparse_rows(np.where(reached < 0, rows[:, None], reached), chances, len(states))
        self._generator = sparse.csr_array(model.step_rate * (moves - staying))
        self._firsts = np.searchsorted(rows, np.arange(len(states)))

        committed, costs = model.commitments(states[rows], self._requests)
        targets = index.find(committed)
        commits = (targets != rows) & (targets >= 0) & (policy is None)
        self._commitments = rows[commits], targets[commits], costs[commits]
        self._lasting_loss = np.where(commits, np.inf, self._loss)

    def _committed(self, values: Floats) -> Floats:
        rows, targets, costs = self._commitments
        np.minimum.at(values, rows, costs + values[targets])
        return values

    def _euler(self, values: Floats, time: float) -> Floats:
        rates = np.minimum.reduceat(self._lasting_loss + self._generator @ values, self._firsts)
        return self._committed(values + time * rates)

    def integrate(self, values: Floats, time: float, steps: int) -> tuple[Floats, Floats]:
        """v, so much earlier, and its integral over that time."""
        values = self._committed(values.copy())
        total, length = values / 2, time / steps
        for _ in range(steps):
            halfway = (3 * values + self._euler(self._euler(values, length), length)) / 4
            values = (values + 2 * self._euler(halfway, length)) / 3
            total += values
        return values, (total - values / 2) * length

    def greedy(self, values: Floats) -> Ints:
        """Each state's first best request for the next tick."""
        by_row = self._loss + self._generator @ values
        return np.asarray(self._requests[first_least(by_row, self._firsts, share=1e-9)])


def _requests(model: EventModel, states: Ints, policy: Policy | None = None) -> tuple[Ints, Ints]:
    if policy is not None:
        choices = model.actions.to_choices(policy.act(states, None), len(states))
        return np.arange(len(states)), model.actions.allocate(choices)
    return distinct_requests(model, states, np.zeros(len(model.actions.units), bool))


class Slots:
    """The slots of a network's time. A last one that never ends is a cycle by itself.

    Attributes:
        lead_in, cycle, period: The slots that come once, those that repeat, and the latter's time.
        kinds: For each slot, the number of the Markov model that holds in it. Slots in which the
            schedules are alike share one.
    """

    def __init__(self, model: EventModel) -> None:
        self.model, timeline = model, model.timeline
        lengths = np.diff(timeline.edges)
        if not timeline.cycle:
            lengths[-1] = max(model.memory_steps, 16) / model.step_rate
        first, slots = timeline.repeats_from % len(lengths), list(enumerate(lengths.tolist()))
        self.lead_in, self.cycle = slots[:first], slots[first:]
        self.period = float(lengths[first:].sum())
        levels = np.vstack([model.schedule_levels, np.zeros(len(slots))])
        _, examples, kinds = np.unique(levels, axis=1, return_index=True, return_inverse=True)
        self._examples, self.kinds = examples.tolist(), kinds.ravel()

    def of_horizon(self, horizon: Horizon) -> Stretch:
        """The slots that a horizon passes through."""
        (edges, repeats_from, _), stretch = self.model.timeline, []
        slot, now, left = self.model.timeline.slot_at(horizon.begins), horizon.begins, horizon.time
        while left > 1e-9 * horizon.time:
            stretch.append((slot, time := min(edges[slot + 1] - now, left)))
            slot = slot + 1 if slot + 2 < len(edges) else repeats_from
            now, left = edges[slot], left - time
        return stretch

    def in_slot(self, states: Ints, slot: int) -> Ints:
        """Timeless states, as they are in a slot."""
        return self.model.at_time(states, self.model.timeline.middles[slot])

    def by_kind(self, states: Ints) -> Iterator[tuple[EventModel, Ints]]:
        """Each Markov model, with some timeless states as they are in it."""
        return ((self.model.in_slot(slot), self.in_slot(states, slot)) for slot in self._examples)

    def entries(self, states: Ints) -> Floats:
        """For each Markov model, about how many transitions these states have."""
        sample = states[:: 1 + len(states) // 128]
        pairs = [len(_requests(*one)[0]) for one in self.by_kind(sample)]
        width = typical_successors(self.model.in_slot(0))
        return np.multiply(pairs, width * len(states) / len(sample))

    def neighbours(self, states: Ints) -> Ints:
        """The timeless states that these can reach in a step of some slot."""
        found = StateIndex(states.shape[1])
        for model, own in self.by_kind(states):
            rows, requests = _requests(model, own)
            after, chances, _ = model.describe(own[rows], requests)
            found.add(model.timeless(after[chances > 0]))
            found.add(model.timeless(model.commitments(own[rows], requests)[0]))
        return found.states


class Cycles(NamedTuple):
    """v where the earliest of the cycles that were `taken` begins, its means in that one's slots,
    and its rise over it in a unit of time."""

    values: Floats
    means: dict[int, Floats]
    rise: Floats
    taken: int
    settled: bool


class Equation:
    """The optimality equation on some timeless states. The last arguments are as in `Rates`."""

    def __init__(
        self,
        slots: Slots,
        states: Ints,
        beyond: Estimate | None = None,
        policy: Policy | None = None,
    ) -> None:
        self._slots, self._states = slots, states
        if policy is None:
            rates = [Rates(*one, beyond, None) for one in slots.by_kind(states)]
            self._rates = [rates[kind] for kind in slots.kinds]
        else:  # it may act differently in slots that are alike
            self._rates = [
                Rates(slots.model.in_slot(slot), slots.in_slot(states, slot), beyond, policy)
                for slot in range(len(slots.kinds))
            ]

    def back(
        self, stretch: Stretch, values: Floats, fineness: int = 1
    ) -> tuple[Floats, dict[int, Floats]]:
        """v at the beginning of a stretch, from v at its end; and its mean in each slot. The
        integration takes `fineness` steps in a tick."""
        means: dict[int, Floats] = {}
        spent = np.bincount(as_ints([slot for slot, _ in stretch]), [time for _, time in stretch])
        for slot, time in reversed(stretch):
            steps = fineness * math.ceil(time * self._slots.model.step_rate)
            values, integral = self._rates[slot].integrate(values, time, steps)
            means[slot] = means.get(slot, 0.0) + integral / spent[slot]
        return values, means

    def cycles(
        self, values: Floats, settled: Callable[[Floats], bool], more: Callable[[int], bool]
    ) -> Cycles:
        """Value iteration for the long run, with a whole cycle as its step.

        Args:
            values: v at the end of the last cycle.
            settled: Whether the rises of v in a unit of time are level enough to stop.
            more: Whether to go on after so many cycles.
        """
        count = 1
        while True:
            earlier, means = self.back(self._slots.cycle, values)
            rise = (earlier - values) / self._slots.period
            found = Cycles(earlier - earlier.min(), means, rise, count, bool(settled(rise)))
            if found.settled or not more(count):
                return found
            values, count = found.values, count + 1

    def policy(self, means: Mapping[int, Floats], elsewhere: Policy) -> TablePolicy:
        """The greedy policy for these means of v, which leaves all else to another."""
        model = self._slots.model
        actions = [model.actions.number(self._rates[s].greedy(v)) for s, v in means.items()]
        states = np.concatenate([self._slots.in_slot(self._states, slot) for slot in means])
        return TablePolicy(Domain.of(model), np.concatenate(actions), states, elsewhere)
