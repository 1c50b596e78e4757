"""Least squares for a `Perceptron`, a batch at a time.

Each step is one of Adam in the eigenbasis of the layer's recent gradients G, that is of the running
means of G Gᵀ and of Gᵀ G (SOAP: Vyas and others 2024). A state's coordinates are strongly
correlated, and plain Adam is slow along the directions in which they differ.

The networks are small enough for numpy, and a deep-learning library would be by far the largest
dependency.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.policies.perceptron import SOFTNESS, Perceptron
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import vector_kernel
from planners.dual.neural.constants import NEURAL


@vector_kernel
def _through_hinge(errors: Floats, units: Floats) -> None:
    """Multiply by the slope of the hinge, which at the value v is v² / (v² + softness / 4)."""
    for i in range(errors.shape[0]):
        for j in range(errors.shape[1]):
            square = units[i, j] * units[i, j]
            errors[i, j] *= square / (square + np.float32(SOFTNESS / 4))


@dataclass
class _Moments:
    """The running means of one layer's gradient G.

    Attributes:
        mean, square: Those of G, and of its squared entries in the eigenbasis.
        grams, bases: Those of G Gᵀ and, unless the layer is very wide, of Gᵀ G; and their
            eigenvectors.
    """

    mean: Floats
    square: Floats
    grams: list[Floats]
    bases: list[Floats]

    @classmethod
    def of(cls, layer: Floats) -> "_Moments":
        sides = layer.shape if layer.shape[1] <= NEURAL.widest_rotation else layer.shape[:1]
        bases = [np.eye(side, dtype=np.float32) for side in sides]
        return cls(np.zeros_like(layer), np.zeros_like(layer), [0 * b for b in bases], bases)

    def _rotated(self, matrix: Floats, back: bool = False) -> Floats:
        left, *right = (basis.T if back else basis for basis in self.bases)
        return left.T @ matrix @ right[0] if right else left.T @ matrix

    def direction(self, gradient: Floats, number: int) -> Floats:
        """Take in the gradient of step `number`, counted from 1, and give the step's direction."""
        self.mean += NEURAL.first_moment * (gradient - self.mean)
        for gram, side in zip(self.grams, (gradient, gradient.T), strict=False):
            gram += NEURAL.second_moment * (side @ side.T - gram)
        if number % NEURAL.rotation_steps == 2:
            self.bases = [np.linalg.eigh(g.astype(float))[1].astype(np.float32) for g in self.grams]
        self.square += NEURAL.second_moment * (self._rotated(gradient) ** 2 - self.square)
        size = np.sqrt(self.square / (1 - (1 - NEURAL.second_moment) ** number)) + 1e-9
        return self._rotated(np.clip(self._rotated(self.mean) / size, -1, 1), back=True)


@dataclass
class Learner:
    """A network, and all that its next step depends on. Its methods change it in place.

    Attributes:
        network: The network. Its outputs are in the units of the costs.
        units: The usual size of each output. Steps are measured in it, so no unit of cost matters.
        moments, steps: Each layer's moments, and the steps so far.
    """

    network: Perceptron
    units: Floats
    moments: list[_Moments]
    steps: int = 0

    @classmethod
    def begin(
        cls, inputs: int, outputs: int, rng: np.random.Generator, width: int = 0
    ) -> "Learner":
        """A network whose outputs are 0, with random hidden layers. Their default width suits the
        inputs."""
        suitable = 2 ** np.ceil(np.log2(NEURAL.units_per_input * inputs))
        width = width or int(np.clip(suitable, *NEURAL.widths))
        hidden = [
            np.vstack([rng.normal(0, (2 / n) ** 0.5, (n, width)), rng.normal(0, 0.3, width)])
            for n in (inputs, width)
        ]
        layers = [layer.astype(np.float32) for layer in (*hidden, np.zeros((width + 1, outputs)))]
        network = Perceptron(np.zeros(inputs), np.ones(inputs), *layers)
        return cls(network, np.zeros(outputs, np.float32), list(map(_Moments.of, layers)))

    def copy(self) -> "Learner":
        """A learner that can go on without changing this one."""
        return copy.deepcopy(self)

    def adapt(self, states: Ints, sizes: Floats) -> None:
        """Follow the scales of a sample's states and of its targets. The function stays as it is.

        An output whose targets have all been 0 has no unit yet, and takes no steps.
        """
        network, centre = self.network, states.mean(axis=0)
        spread = states.std(axis=0) + _least_spreads(states)
        if self.steps:
            centre = network.centre + NEURAL.adaptation * (centre - network.centre)
            spread = network.spread + NEURAL.adaptation * (spread - network.spread)
            self.network = network.standardised(centre, spread)
        else:
            self.network = network._replace(centre=centre, spread=spread)
        moved = self.units + NEURAL.adaptation * (sizes - self.units)
        self.units = np.where(self.units > 0, moved, sizes).astype(np.float32)

    def rescale(self, factor: float) -> None:
        """Multiply the outputs, and their units, by a factor."""
        self.network.last[:] *= np.float32(factor)
        self.units *= np.float32(factor)

    def descend(self, states: Ints, errors_of: Callable[[Floats], Floats], rate: float) -> None:
        """One step. `errors_of` gives the derivative of a batch's squared error in its outputs."""
        *signals, outputs = self.network.signals(states)
        units = np.where(self.units > 0, self.units, np.float32(1))
        errors = (errors_of(outputs) / units / len(states)).astype(np.float32)
        ones = np.ones(len(states), np.float32)
        self.steps += 1
        for depth, layer in reversed(list(enumerate(self.network.layers))):
            gradient = np.vstack([signals[depth].T @ errors, ones @ errors])
            scale = self.units if depth == 2 else np.float32(1)
            if depth:
                errors = np.dot(errors, (layer[:-1] / units if depth == 2 else layer[:-1]).T)
                _through_hinge(errors, signals[depth])
            layer -= np.float32(rate) * scale * self.moments[depth].direction(gradient, self.steps)

    def to_record(self) -> dict[str, Any]:
        """The learner as plain values and arrays."""
        parts = {"network": self.network._asdict(), "moments": list(map(vars, self.moments))}
        return vars(self) | parts

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Learner":
        """The inverse of `to_record`."""
        moments = [_Moments(**one) for one in record["moments"]]
        network = Perceptron.from_record(record["network"])
        return cls(network, record["units"], moments, record["steps"])


def _least_spreads(states: Ints) -> Floats | float:
    if states.dtype.kind != "f":
        return NEURAL.least_spread
    ranges = np.ptp(states, axis=0)
    is_real = (states != states.round()).any(axis=0) & (ranges > 0)
    return np.where(is_real, NEURAL.real_spread * ranges, NEURAL.least_spread)


def blended(mean: Perceptron, latest: Perceptron, weight: float) -> Perceptron:
    """A running mean of a network's weights, with the latest ones taken in at this weight."""
    mean = mean.standardised(latest.centre, latest.spread)
    pairs = zip(mean.layers, latest.layers, strict=True)
    return Perceptron(*latest[:2], *(old + np.float32(weight) * (new - old) for old, new in pairs))
