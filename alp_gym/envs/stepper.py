"""A batch of copies of a network that take steps together."""

from typing import Any

import numpy as np

from alp_gym.envs.spaces import action_masks, to_choices
from alp_gym.networks.events import step_batch
from alp_gym.networks.model import NetworkModel
from alp_gym.support.arrays import Bools, Floats, Ints
from alp_gym.support.compiled import new_streams


class Stepper:
    """Holds the states, and after a step its `busy` servers, `drops` by queue and `loss`."""

    def __init__(self, model: NetworkModel, copies: int) -> None:
        self.model = model
        self.states = np.tile(np.array(model.start, np.int64), (copies, 1))
        self.streams = np.zeros((copies, 1), np.uint64)
        self._activities = len(model.layout.activities)
        self._busy = np.zeros((copies, self._activities + len(model.bounds)), np.int64)
        self._work = np.zeros((copies, len(model.bounds) + 2))

    @property
    def busy(self) -> Ints:
        """The busy servers on each activity."""
        return self._busy[:, : self._activities]

    @property
    def drops(self) -> Floats:
        """The jobs dropped at each queue."""
        return self._work[:, :-2]

    @property
    def loss(self) -> Floats:
        """The loss of the step."""
        return self._work[:, -1]

    def restart(self, state: Ints, rng: np.random.Generator) -> None:
        """Put every copy in one state, with new random numbers."""
        self.states[:] = state
        self.streams[:] = new_streams(rng, *self.streams.shape)
        self._busy[:] = 0

    def step(self, actions: Any) -> None:
        """Step every copy by its action."""
        choices = to_choices(self.model, actions, len(self.states))
        step_batch(self.model.layout, self.states, choices, self.streams, self._busy, self._work)

    def step_one(self, action: Any) -> tuple[float, int]:
        """Step a single copy. Returns the loss and the jobs dropped."""
        self.step([action])
        return self._work.item(-1), int(self._work.item(-2))

    def masks(self) -> Bools:
        """The work-conserving actions of each copy."""
        return action_masks(self.model, self.states)
