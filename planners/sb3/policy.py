"""A trained neural network as plain arrays, so that using and loading it need no torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from alp_gym.envs.spaces import action_masks, to_numbers
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support.arrays import Floats, Ints, draw_columns


@dataclass(frozen=True)
class Encoding:
    """What the network sees: scaled lengths, their logarithms and whether they are 0; or, for
    states that are mere labels, one of `labels` indicators."""

    scale: Sequence[float]
    labels: int = 0

    def __call__(self, states: Ints) -> Floats:
        """The inputs for a batch of states."""
        if self.labels:
            return (states == np.arange(self.labels)).astype(np.float32)
        parts = [states / np.asarray(self.scale), np.log1p(states) / 2, states > 0]
        return np.hstack(parts, dtype=np.float32)


class NeuralPolicy(Policy):
    """A perceptron whose outputs score the actions, or each server's choices in turn."""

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
        self._encoding, self._layers, self._options = encoding, layers, options
        network = domain.network
        self._sizes = None if network is None or network.numbered else network.actions.sizes

    def _odds(self, states: Ints) -> list[Floats]:
        """The probabilities of the one action, or of each server's choice."""
        signal = self._encoding(states)
        for depth, (weights, bias) in enumerate(self._layers):
            if depth:
                signal = np.maximum(signal, 0) if self._options["relu"] else np.tanh(signal)
            signal = signal @ weights.T + bias
        if self.domain.network is None or self._options["masked"]:
            signal = np.where(action_masks(self._model, states), signal, -np.inf)
        heads = [signal] if self._sizes is None else np.split(signal, self._sizes.cumsum()[:-1], 1)
        if self._options["greedy"]:
            return [np.eye(head.shape[1])[head.argmax(axis=1)] for head in heads]
        odds = [np.exp(head - head.max(axis=1, keepdims=True), dtype=np.float64) for head in heads]
        return [part / part.sum(axis=1, keepdims=True) for part in odds]

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """The environment's action in each valid state; the most probable without `rng`."""
        picks = [
            p.argmax(axis=1) if rng is None else draw_columns(p, rng) for p in self._odds(states)
        ]
        return picks[0] if self._sizes is None else np.stack(picks, axis=1)

    def _probabilities(self, states: Ints) -> Floats:
        if self._sizes is None or self.domain.network is None:
            return self._odds(states)[0]
        if self._options["greedy"]:
            numbers = to_numbers(self._model, self.act(states, None), len(states))
            return 1.0 * (numbers[:, None] == np.arange(self.domain.n_actions))
        return self.domain.network.actions.joint(self._odds(states))

    def _fields(self) -> dict[str, Any]:
        return {"encoding": vars(self._encoding), "layers": self._layers, "options": self._options}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        return cls(domain, Encoding(**record["encoding"]), record["layers"], record["options"])
