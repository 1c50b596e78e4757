"""Policy iteration with schedules or over a horizon, where times are exponential.

A round simulates the policy, and adds the states that it visited to an *envelope*, with as many
layers of their neighbours as the round can afford (Dean, Kaelbling, Kirman and Nicholson 1995). The
time is no part of these states, so they recur as often as those of a network without schedules. The
round then integrates the optimality equation on the envelope (`planners/values/in_time.py`), and
the next policy is greedy there. A quadratic that is fitted to the last values stands in beyond it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from alp_gym.events.model import EventModel, events_of
from alp_gym.models.protocol import as_ints
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.simulate.chains import Chains
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.checks import TooLargeError
from planners.common.visits import most
from planners.dual.needs import Task
from planners.dual.sampling import SimulatedMethod
from planners.dual.search import Candidate, LossEstimate
from planners.dual.tables.constants import ENVELOPE
from planners.values.in_time import Equation, Estimate, Slots


@dataclass(frozen=True)
class EnvelopePosition:
    """The policy and its runs, the envelope, its values where the cycle begins, and whether further
    cycles would leave those as they are."""

    policy: Policy
    runs: Chains
    states: Ints
    values: Floats
    settled: bool = False


class EnvelopeIteration(SimulatedMethod[EnvelopePosition]):
    """The `Method` for schedules and horizons in a network whose states recur."""

    rounds, may_settle = ENVELOPE.rounds, False

    def __init__(self, task: Task) -> None:
        super().__init__(task, task.model)
        network = events_of(task.model)
        assert network is not None
        self._network: EventModel = network
        self._slots = slots = Slots(network)
        self._horizon = None if not task.horizon or task.horizon.stands_in else task.horizon
        self._stretch = slots.of_horizon(self._horizon) if self._horizon else slots.cycle
        once = [] if self._horizon else slots.lead_in
        self._ticks = sum(1 + time * network.step_rate for _, time in [*self._stretch, *once])

    def begin(self) -> EnvelopePosition:
        """See `Method`."""
        runs = self.sample(self.task.start, self.new_runs(), 0).runs
        return EnvelopePosition(self.task.start, runs, runs.states[:0], np.zeros(0))

    def _visits(self, policy: Policy, runs: Chains, number: int) -> tuple[Any, StateIndex, Ints]:
        """A sample, its distinct timeless states, and the number of each state of its paths."""
        sample = self.sample(policy, runs, number, ENVELOPE.samples)
        index = StateIndex(runs.states.shape[1])
        return sample, index, index.add(self._network.timeless(sample.states))

    def _room(self, states: Ints) -> int:
        """How many states like these a round can afford."""
        entries = self._slots.entries(states) / len(states)
        by_work = ENVELOPE.work / (self._ticks * entries.mean())
        by_table = ENVELOPE.most_rows / len(self._slots.kinds)
        return int(min(by_work, by_table, ENVELOPE.most_entries / entries.sum()))

    def covers_its_start(self) -> bool:
        """Whether an envelope from half of the start's runs holds the states of the others."""
        _, index, numbers = self._visits(self.task.start, self.begin().runs, 0)
        seen, unseen = np.array_split(numbers, 2)
        counts = np.bincount(seen, minlength=index.size)
        try:
            held = most(counts, min(self._room(index.states), int(np.count_nonzero(counts))))
        except TooLargeError:
            return False
        return bool(np.isin(unseen, held).mean() >= ENVELOPE.least_cover)

    def _envelope(self, visited: Ints, counts: Ints, earlier: Ints) -> Ints:
        """The states that were visited most, then the last envelope's, and then further layers."""
        room = max(self._room(visited), 1)
        index = StateIndex.of(np.vstack([visited[np.argsort(-counts, kind="stable")], earlier]))
        room, done = min(room, max(index.size, len(earlier) * ENVELOPE.growth, ENVELOPE.first)), 0
        for _ in range(ENVELOPE.layers):
            if index.size >= room or done == index.size:
                break
            last, done = as_ints(index.stored[done:]), index.size
            index.add(self._slots.neighbours(last))
        return index.states[:room]

    def step(
        self, position: EnvelopePosition, number: int, size: float
    ) -> tuple[LossEstimate, None, EnvelopePosition]:
        """See `Method`. It balances no flow, and so has no imbalance to report."""
        sample, index, numbers = self._visits(position.policy, position.runs, number + 1)
        states = self._envelope(index.states, np.bincount(numbers), position.states)
        estimate, rows = (
            self.estimate(sample, np.zeros(0)),
            StateIndex.of(position.states).find(states),
        )
        if position.settled and (rows >= 0).all():
            return estimate, None, replace(position, runs=sample.runs)
        beyond = _quadratic(position.states, position.values)
        equation = Equation(self._slots, states, beyond)
        known = np.where(rows < 0, beyond(states), np.append(position.values, 0.0)[rows])
        values, means, settled = self._solve(equation, known)
        policy = equation.policy(means, self.task.start)
        return estimate, None, EnvelopePosition(policy, sample.runs, states, values, settled)

    def _solve(self, equation: Equation, values: Floats) -> tuple[Floats, dict[int, Floats], bool]:
        """The next values, their means in each slot, and whether they have settled. The long run
        goes on from the last values for some cycles, and a horizon needs one pass."""
        if self._horizon:
            _, means = equation.back(self._stretch, np.zeros(len(values)))
            return np.mean(list(means.values()), axis=0), means, True
        values, means, *_, settled = equation.cycles(
            values,
            lambda rise: np.ptp(rise) <= ENVELOPE.tolerance * abs(rise.mean()),
            lambda taken: taken * self._ticks < ENVELOPE.ticks,
        )
        return values, means | equation.back(self._slots.lead_in, values)[1], settled

    def candidates(self, *positions: EnvelopePosition) -> list[Candidate]:
        """See `Method`. The last has the largest envelope, and so has the edge."""
        margins = [ENVELOPE.margin] * (len(positions) - 1) + [0.0]
        return [(one.policy, margin, ()) for one, margin in zip(positions, margins, strict=True)]

    def to_record(self, position: EnvelopePosition) -> dict[str, Any]:
        """See `Method`."""
        policy = position.policy.to_record() if len(position.states) else None
        return vars(position) | {"policy": policy, "runs": self.record_of(position.runs)}

    def from_record(self, record: Mapping[str, Any]) -> EnvelopePosition:
        """See `Method`."""
        start, runs = self.task.start, Chains.from_record(record["runs"])
        policy = Policy.restore(start.domain, record["policy"]) if record["policy"] else start
        return EnvelopePosition(
            policy, runs, as_ints(record["states"]), record["values"], record["settled"]
        )


def _quadratic(states: Ints, values: Floats) -> Estimate:
    """The quadratic function of a state that is nearest to these values, or 0 if there are none."""
    varying = np.flatnonzero(states.any(axis=0))
    left, right = np.triu_indices(1 + len(varying))

    def products(some: Ints) -> Floats:
        factors = np.column_stack([np.ones(len(some)), some[:, varying]])
        return np.asarray(factors[:, left] * factors[:, right])

    every, form = 1 + len(states) // ENVELOPE.fitted, np.zeros((1 + len(varying),) * 2)
    form[left, right] = np.linalg.lstsq(products(states[::every]), values[::every], rcond=None)[0]

    def estimate(some: Ints) -> Floats:
        factors = np.column_stack([np.ones(len(some)), some[:, varying]])
        return np.asarray(np.einsum("ni,ni->n", factors @ form, factors))

    return estimate
