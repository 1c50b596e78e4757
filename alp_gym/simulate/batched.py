"""Simulators that return to Python at every step: for any policy, and for any model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from alp_gym.events.model import EventModel
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import LONGEST_EPISODE, draw_starts, with_restarts
from alp_gym.policies.base import Policy
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.steppers import Stepper
from alp_gym.support.arrays import Floats, Ints


def _generators(chains: Chains) -> list[np.random.Generator]:
    """Generators for the events and for the policy, which use up the runs' streams."""
    generators = [np.random.default_rng(chains.streams[0, i]) for i in (0, 1)]
    chains.streams[:, :2] += np.uint64(1)
    return generators


class StepSimulator:
    """Any policy in a table of events, by the slot kernel."""

    parallel = False
    outside = True
    budget = 2**20

    def __init__(self, model: EventModel, policy: Policy) -> None:
        self.model, self._act = model, policy.act

    def run(self, chains: Chains, steps: int, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`."""
        stepper = Stepper(self.model, len(chains))
        stepper.place(chains.states, chains.streams[:, 0])
        rng = _generators(chains)[1]
        lanes = stepper.lanes
        states, efforts, counts = (0 * part for part in (lanes.state, lanes.effort, lanes.counts))
        trace = np.empty((len(chains), samples, chains.states.shape[1]), np.int32)
        for step in range(steps):
            actions = self._act(stepper.states, rng)
            states += stepper.committed(actions)
            stepper.step(actions)
            counts += lanes.counts
            efforts += lanes.effort
            if samples:
                trace[:, step * samples // steps] = stepper.states
        chains.states[:], chains.streams[:, 0] = stepper.states, lanes.streams[0]
        counts *= self.model.table.step_rate
        return self.model.to_measures(states.T, efforts.T, counts.T), trace


class ModelSimulator:
    """Any policy in any model, by the model's own draws. With a discount, its runs restart."""

    parallel = False
    outside = True
    budget = 2**20

    def __init__(self, model: BaseModel, policy: Policy, discount: float | None = None) -> None:
        self.model, self._act, self._discount = model, policy.act, discount

    def run(self, chains: Chains, steps: int, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`."""
        events, decisions = _generators(chains)
        states = chains.states
        sums: Any = 0.0
        trace = np.empty((len(chains), samples, states.shape[1]), np.int32)
        for step in range(steps):
            actions = self.model.allowed_numbers(states, self._act(states, decisions))
            states, measures = self.model.draw_measures(states, actions, events)
            sums = sums + measures
            if self._discount is not None:
                states = with_restarts(self.model, states, self._discount, events)
            if samples:
                trace[:, step * samples // steps] = states
        chains.states[:] = states
        return sums, trace


class StagedSimulator:
    """A policy that depends on the step, over one horizon. Each call of `run` begins at step 0."""

    parallel = False
    outside = True
    budget = ModelSimulator.budget

    def __init__(self, model: BaseModel, stretches: Sequence[tuple[Policy, int]]) -> None:
        self._stretches = [(ModelSimulator(model, one), n) for one, n in stretches]

    def run(self, chains: Chains, steps: int, samples: int = 0) -> tuple[Floats, Ints]:
        """See `Simulator.run`. It takes no samples."""
        sums, traces = zip(*(one.run(chains, n) for one, n in self._stretches), strict=True)
        return np.sum(sums, axis=0), traces[0]


def play_to_the_end(model: BaseModel, policy: Policy, count: int, seed: int) -> Floats:
    """`(count, 3)`: for each of so many episodes of a model whose runs end, its total loss, its
    steps, and 1 if the limit on those cut it off. One seed gives all policies the same luck."""
    events, decisions = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    states, totals, steps = draw_starts(model, count, events), np.zeros(count), np.zeros(count)
    for _ in range(model.longest_run or LONGEST_EPISODE):
        if (ended := model.has_ended(states)).all():
            break
        actions = model.allowed_numbers(states, policy.act(states, decisions))
        states, loss = model.draw(states, actions, events)
        totals, steps = totals + loss, steps + ~ended
    return np.column_stack([totals, steps, ~model.has_ended(states)])
