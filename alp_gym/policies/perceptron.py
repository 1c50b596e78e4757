"""A small neural network as plain arrays, and the policy that reads its outputs as action values.

A state x is standardised to z = (x − centre) / spread. Two hidden layers follow, whose units are
soft hinges, (u + √(u² + 1/4)) / 2, of a linear function u of the layer before. The outputs are
linear in the second.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from alp_gym.models.actions import Actions
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import checks
from alp_gym.support.arrays import Bools, Floats, Ints, chunks
from alp_gym.support.compiled import generic_kernel, inner, kernel, vector_inner, vector_kernel

SOFTNESS = 0.25
_BATCH = 1024
"""So many states keep their hidden units in the cache."""
_NEGLIGIBLE = 12.0
"""An action that is worse than the best by so many temperatures is never drawn."""


@vector_inner
def _hinge(u: Any) -> Any:
    return np.float32(0.5) * (u + np.sqrt(u * u + np.float32(SOFTNESS)))


@vector_kernel
def _bend(sums: Floats, bias: Floats) -> None:
    for i in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            sums[i, j] = _hinge(sums[i, j] + bias[j])


def _relu(sums: Floats, biases: Floats) -> None:
    np.maximum(sums + biases, 0, out=sums)


def _tanh(sums: Floats, biases: Floats) -> None:
    np.tanh(sums + biases, out=sums)


ACTIVATIONS = {"hinge": _bend, "relu": _relu, "tanh": _tanh}
"""By name, as `forward` takes them."""


def forward(
    inputs: Floats,
    layers: Sequence[tuple[Floats, Floats]],
    activation: Callable[[Floats, Floats], object],
) -> list[Floats]:
    """A batch of inputs, the units of each hidden layer, and the outputs, which are linear.

    Args:
        inputs: `(n, inputs)`.
        layers: The weights `(inputs, outputs)` and the biases of each layer.
        activation: Given a hidden layer's weighted sums and its biases, turns the sums into units.
    """
    *hidden, (last, offsets) = layers
    signals = [inputs]
    for weights, biases in hidden:
        signals.append(signals[-1] @ weights)
        activation(signals[-1], biases)
    return [*signals, signals[-1] @ last + offsets]


class Perceptron(NamedTuple):
    """The arrays. Each layer is a matrix in single precision, whose last row is the bias."""

    centre: Floats
    spread: Floats
    first: Floats
    second: Floats
    last: Floats

    @property
    def layers(self) -> tuple[Floats, Floats, Floats]:
        """The three matrices."""
        return self.first, self.second, self.last

    def signals(self, states: Ints) -> list[Floats]:
        """For a batch of states: z, the units of each hidden layer, and the outputs."""
        inputs = ((states - self.centre) / self.spread).astype(np.float32)
        return forward(inputs, [(layer[:-1], layer[-1]) for layer in self.layers], _bend)

    def __call__(self, states: Ints) -> Floats:
        """`(n, outputs)`."""
        return np.concatenate([self.signals(states[p])[-1] for p in chunks(len(states), _BATCH)])

    def standardised(self, centre: Floats, spread: Floats) -> "Perceptron":
        """The same function of the state, with another centre and spread."""
        weights = self.first[:-1] / self.spread[:, None]
        first = np.vstack(
            [weights * spread[:, None], self.first[-1] + (centre - self.centre) @ weights]
        )
        return Perceptron(centre, spread, first.astype(np.float32), self.second, self.last)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Perceptron":
        """The inverse of `_asdict`. Kernels check no index, so the shapes are checked here."""
        vectors: list[Floats] = [np.array(record[key], np.float64) for key in cls._fields[:2]]
        layers: list[Floats] = [
            np.array(record[key], np.float32, order="C") for key in cls._fields[2:]
        ]
        (width,) = vectors[0].shape
        fits = vectors[1].shape == (width,) and (vectors[1] > 0).all()
        for layer in layers:
            fits, width = fits and layer.ndim == 2 and len(layer) == width + 1, layer.shape[-1]
        if not (fits and all(np.isfinite(array).all() for array in (*vectors, *layers))):
            raise ValueError("the layers of the network do not fit each other")
        return cls(*vectors, *layers)


@vector_inner
def _apply(layer: Floats, inputs: Floats, outputs: Floats, bends: bool) -> None:
    for j in range(len(outputs)):
        outputs[j] = layer[len(inputs), j]
    whole = len(inputs) - len(inputs) % 4
    for i in range(0, whole, 4):  # four rows at once keep the sums in registers for longer
        a, b, c, d = inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]
        for j in range(len(outputs)):
            pair = a * layer[i, j] + b * layer[i + 1, j]
            outputs[j] += pair + c * layer[i + 2, j] + d * layer[i + 3, j]
    for i in range(whole, len(inputs)):
        for j in range(len(outputs)):
            outputs[j] += inputs[i] * layer[i, j]
    for j in range(len(outputs) if bends else 0):
        outputs[j] = _hinge(outputs[j])


@vector_kernel
def _signals_of_one(network: Perceptron, state: Ints, signals: tuple[Floats, ...]) -> None:
    """`Perceptron.signals` inside a compiled simulator, for one state and with no new array."""
    for k in range(len(state)):
        signals[0][k] = (state[k] - network.centre[k]) / network.spread[k]
    _apply(network.first, signals[0], signals[1], True)
    _apply(network.second, signals[1], signals[2], True)
    _apply(network.last, signals[2], signals[3], False)


@inner
def _pick(values: Floats, allowed: Bools, temperature: float, level: float) -> int:
    """The allowed action of least value or, by a uniform `level`, a draw from the soft minimum."""
    best = -1
    for a in range(len(values)):
        if allowed[a] and (best < 0 or values[a] < values[best]):
            best = a
    if not temperature > 0:
        return best
    least, total = values[best], 0.0
    for a in range(len(values)):
        gap = (values[a] - least) / temperature
        values[a] = np.exp(-gap) if allowed[a] and gap < _NEGLIGIBLE else 0.0
        total += values[a]
    rest = level * total
    for a in range(len(values)):
        rest -= values[a]
        if rest < 0:
            return a
    return best


@kernel
def _pick_each(
    values: Floats, allowed: Bools, edges: Ints, temperature: float, levels: Floats, out: Ints
) -> None:
    for i in range(len(out)):
        for k in range(len(edges) - 1):
            first, end = edges[k], edges[k + 1]
            own, marks = values[i, first:end], allowed[i, first:end]
            out[i, k] = _pick(own, marks, temperature, levels[i, k])


@generic_kernel
def _decide(state: Ints, own: Any, allowed: Any, data: Any, rng: Any) -> int:
    network, temperature, signals, marks = own
    _signals_of_one(network, state, signals)
    for action in range(len(marks)):
        marks[action] = allowed(state, action, data)
    return _pick(signals[3], marks, temperature, rng.random() if temperature > 0 else 0.0)


def soft_minimum(values: Floats, allowed: Bools, temperature: float) -> Floats:
    """Probabilities in proportion to exp(−value / temperature) over the allowed actions."""
    values = np.where(allowed, values, np.inf)
    gaps = (values - values.min(axis=1, keepdims=True)) / temperature
    odds = np.exp(-np.minimum(gaps, _NEGLIGIBLE)) * (gaps < _NEGLIGIBLE)
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def soft_minima(form: Actions, values: Floats, allowed: Bools, temperature: float) -> Floats:
    """The `soft_minimum` of each decision, in the layout of the masks."""
    parts = zip(form.by_part(values), form.by_part(allowed), strict=True)
    return np.hstack([soft_minimum(*part, temperature) for part in parts])


class PerceptronPolicy(Policy):
    """Takes the allowed action whose output is least, in each of the model's decisions.

    Args:
        domain: The problem, with its model.
        network: It has an output for each choice of each decision.
        temperature: If above 0, the policy draws from the `soft_minimum`.
    """

    kind = "perceptron"

    def __init__(self, domain: Domain, network: Perceptron, temperature: float = 0.0) -> None:
        super().__init__(domain)
        self._model = domain.require_model()
        self._edges = domain.actions.edges
        if (len(network.centre), network.last.shape[1]) != (len(domain.bounds), self._edges[-1]):
            raise ValueError(f"the network is no policy for {domain}")
        self.network, self.temperature = network, checks.number("temperature", temperature, 0)

    def _allowed(self, states: Ints) -> Bools:
        allowed = np.ascontiguousarray(self._model.action_masks(states), bool)
        if allowed.shape != (len(states), self._edges[-1]):
            raise checks.wrong("allowed", allowed.shape, "a row for each state")
        return allowed

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        temperature = self.temperature if rng else 0.0
        picks = np.empty((len(states), len(self._edges) - 1), np.int64)
        levels = rng.random(picks.shape) if rng and temperature else np.zeros(picks.shape)
        values, allowed = self.network(states), self._allowed(states)
        _pick_each(values, allowed, self._edges, temperature, levels, picks)
        if picks.min(initial=0) < 0:
            stuck = states[picks.min(axis=1).argmin()]
            raise ValueError(f"state {stuck.tolist()} has no allowed action")
        return picks[:, 0] if self.domain.actions.parts is None else picks

    def _probabilities(self, states: Ints) -> Floats:
        form = self.domain.actions
        if not self.temperature:
            return form.certain(form.to_numbers(self.act(states, None), len(states)))
        values = self.network(states).astype(np.float64)
        odds = soft_minima(form, values, self._allowed(states), self.temperature)
        return form.joint(form.by_part(odds))

    def compiled_form(self) -> tuple[Any, ...]:
        """See `Policy`."""
        widths = [len(self.network.centre), *(layer.shape[1] for layer in self.network.layers)]
        signals = tuple(np.empty(width, np.float32) for width in widths)
        return _decide, (self.network, self.temperature, signals, np.empty(widths[-1], bool))

    def plain_form(self) -> dict[str, Any]:
        """See `Policy`."""
        network = self.network
        layers = [{"weights": layer[:-1], "biases": layer[-1]} for layer in network.layers]
        inputs = {"centre": network.centre, "spread": network.spread}
        return {"form": "network", **inputs, "layers": layers, "parts": np.diff(self._edges)}

    def _fields(self) -> dict[str, Any]:
        return {"network": self.network._asdict(), "temperature": self.temperature}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        return cls(domain, Perceptron.from_record(record["network"]), record["temperature"])
