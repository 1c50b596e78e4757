"""A trained neural network as plain arrays, so that using and loading it need no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.perceptron import ACTIVATIONS, forward
from alp_gym.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Encoding:
    """What the neural network sees of a state.

    Attributes:
        scale: Each variable x gives three inputs: x / scale, log(1 + |x|) / 2 with the sign of x,
            and whether x > 0.
        labels: If above 0, the states are this many mere labels, and each has an indicator instead.
    """

    scale: Sequence[float]
    labels: int = 0

    def __call__(self, states: Ints) -> Floats:
        """The inputs for a batch of states."""
        if self.labels:
            return (states == np.arange(self.labels)).astype(np.float32)
        parts = [
            states / np.asarray(self.scale),
            np.sign(states) * np.log1p(abs(states)) / 2,
            states > 0,
        ]
        return np.hstack(parts, dtype=np.float32)


class NeuralPolicy(Policy):
    """A perceptron whose outputs score the actions, or the choices in each part of an action.

    Args:
        domain: The problem, with its model.
        encoding: The inputs.
        layers: The weights and the biases of each layer.
        options: Three flags. "relu" takes that activation in place of tanh, "masked" keeps to the
            model's action masks, and "greedy" takes the highest score in place of a softmax draw.
    """

    kind = "neural"

    def __init__(
        self,
        domain: Domain,
        encoding: Encoding,
        layers: Sequence[Sequence[Floats]],
        options: Mapping[str, bool],
    ) -> None:
        super().__init__(domain)
        self._model = domain.require_model()
        self._encoding = encoding
        self._layers = layers
        self._options = options

    def _odds(self, states: Ints) -> list[Floats]:
        """The probabilities of the one action, or of the choices in each of its parts."""
        layers = [(weights.T, biases) for weights, biases in self._layers]
        activation = ACTIVATIONS["relu" if self._options["relu"] else "tanh"]
        signal = forward(self._encoding(states), layers, activation)[-1]
        allows_every_action = Offer.EVENTS in self._model.offers
        if self._options["masked"] or not allows_every_action:
            signal = np.where(self._model.action_masks(states), signal, -np.inf)
        parts = self._model.actions.parts
        heads = [signal] if parts is None else np.split(signal, parts.cumsum()[:-1], 1)
        if self._options["greedy"]:
            return [np.eye(head.shape[1])[head.argmax(axis=1)] for head in heads]
        odds = [np.exp(head - head.max(axis=1, keepdims=True), dtype=np.float64) for head in heads]
        return [part / part.sum(axis=1, keepdims=True) for part in odds]

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """The environment's action in each valid state; the most probable without `rng`."""
        return self._model.actions.draw(self._odds(states), rng)

    def _probabilities(self, states: Ints) -> Floats:
        actions = self._model.actions
        if self._options["greedy"]:
            return actions.certain(actions.to_numbers(self.act(states, None), len(states)))
        return actions.joint(self._odds(states))

    def _fields(self) -> dict[str, Any]:
        return {"encoding": vars(self._encoding), "layers": self._layers, "options": self._options}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        return cls(domain, Encoding(**record["encoding"]), record["layers"], record["options"])
