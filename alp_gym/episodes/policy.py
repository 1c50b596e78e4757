"""Policies for such an environment: our own neural network, and whatever a user passes."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces
from gymnasium.vector.utils import batch_space, iterate

from alp_gym.episodes.copies import Player
from alp_gym.episodes.spaces import Spaces
from alp_gym.policies.perceptron import ACTIVATIONS, forward
from alp_gym.support import checks, formats, storage
from alp_gym.support.arrays import Array, Bools, Floats

LOG_SPREADS = -5.0, 1.0
"""The range of log σ."""


def chances(spaces: Spaces, logits: Floats, masks: Bools | None) -> Floats:
    """The softmax over each discrete entry's open values."""
    logits = logits if masks is None else np.where(masks, logits, -np.inf)
    tops = np.maximum.reduceat(logits, spaces.firsts, axis=1)
    odds = np.exp(logits - tops.repeat(spaces.sizes, axis=1))
    totals = np.add.reduceat(odds, spaces.firsts, axis=1)
    return np.asarray(odds / totals.repeat(spaces.sizes, axis=1))


def pick(
    spaces: Spaces, outputs: Floats, masks: Bools | None, rng: np.random.Generator | None
) -> Array:
    """Picks that are drawn by a network's outputs, or without `rng` the most probable."""
    if spaces.is_box:
        means, logs = np.hsplit(outputs, 2)
        return (
            means + np.exp(logs.clip(*LOG_SPREADS)) * rng.normal(size=means.shape) if rng else means
        )
    keys = outputs + rng.gumbel(size=outputs.shape) if rng else outputs
    keys = keys if masks is None else np.where(masks, keys, -np.inf)
    entries = zip(spaces.firsts.tolist(), spaces.sizes, strict=True)
    return np.array([keys[:, first : first + size].argmax(axis=1) for first, size in entries]).T


@dataclass(eq=False)
class EpisodePolicy:
    """A plain callable from an observation of one environment to its action.

    Attributes:
        spaces: That environment's.
        centre, spread, reach: The inputs are (flat observation − centre) / spread, within ±reach.
        layers, activation: The weights and biases of a perceptron, and the name of its units.
        greedy: Whether it takes the most probable action, or draws one.
        report: What the fit did.
    """

    kind = "episodes"

    spaces: Spaces = field(repr=False)
    centre: Floats = field(repr=False)
    spread: Floats = field(repr=False)
    reach: float = field(repr=False)
    layers: Sequence[Sequence[Floats]] = field(repr=False)
    activation: str = field(repr=False)
    greedy: bool = True
    report: Any = None

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(0)

    def outputs(self, inputs: Floats) -> Floats:
        """The network's, for flattened observations."""
        signals = ((inputs - self.centre) / self.spread).clip(-self.reach, self.reach)
        layers: Any = self.layers
        return forward(signals.astype(np.float32), layers, ACTIVATIONS[self.activation])[-1]

    def player(self, rng: np.random.Generator, deterministic: bool | None = None) -> Player:
        """The policy for a batch of observations, with draws from this generator."""
        draws = None if self.greedy or deterministic else rng

        def play(observations: list[Any], masks: Bools | None) -> list[Any]:
            inputs = self.spaces.flat(observations)
            if masks is None and (key := self.spaces.mask_key):
                masks = self.spaces.masks([one[key] for one in observations], len(inputs))
            return self.spaces.decode(pick(self.spaces, self.outputs(inputs), masks, draws))

        return play

    def __call__(self, observation: Any) -> Any:
        """An action, ready for `env.step`. It keeps to a mask that the observation holds."""
        return self.player(self._rng)([observation], None)[0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """Actions for one observation or a vector environment's batch, as `Policy.predict`."""
        count, space = _batch_size(self.spaces.observations, observation), self.spaces.observations
        many = list(iterate(batch_space(space, count), observation)) if count else [observation]
        masks = None if action_masks is None else self.spaces.masks(action_masks, len(many))
        actions = np.array(self.player(self._rng, deterministic)(many, masks))
        return (actions if count else actions[0]), None

    def save(self, path: storage.PathLike) -> None:
        """Store the policy, its spaces and its report as arrays and JSON, for `load_policy`."""
        own = {one.name: getattr(self, one.name) for one in dataclasses.fields(self)[1:-1]}
        content = {"policy": {"kind": self.kind, **own}, "domain": self.spaces.to_record()}
        report = self.report and dataclasses.asdict(self.report)
        formats.write_archive(path, "policy", content | {"report": report})

    @classmethod
    def from_records(cls, domain: Mapping[str, Any], record: Mapping[str, Any]) -> "EpisodePolicy":
        """The policy that `save` stored, without its report. Kernels trust its shapes."""
        fields = {name: value for name, value in record.items() if name != "kind"}
        policy = cls(Spaces.from_record(domain), **fields)
        fits = all(one.shape[1:] == biases.shape for one, biases in policy.layers)
        if (
            not fits
            or policy.outputs(np.zeros((1, policy.spaces.inputs))).size != policy.spaces.outputs
        ):
            raise ValueError("the layers do not fit the spaces")
        return policy


def _batch_size(space: Any, observation: Any) -> int:
    """How many observations this is, or 0 if it is a single one."""
    if isinstance(space, gym_spaces.Dict | gym_spaces.Tuple):
        key: Any = next(iter(space.keys())) if isinstance(space, gym_spaces.Dict) else 0
        return _batch_size(space[key], observation[key])
    is_batch = space.shape is not None and np.ndim(observation) > len(space.shape)
    return len(observation) if is_batch else 0


def player_of(
    policy: Any, spaces: Spaces, rng: np.random.Generator, deterministic: bool | None = None
) -> Player:
    """Anything that `evaluate` takes. An object with `predict` is greedy unless it is told to draw,
    and gets the masks if it takes them."""
    if isinstance(policy, EpisodePolicy):
        theirs = policy.spaces
        if (theirs.inputs, theirs.actions) != (spaces.inputs, spaces.actions):
            raise ValueError(
                f"the policy was made for {theirs.observations} and {theirs.actions}, but the "
                f"environment has {spaces.observations} and {spaces.actions}"
            )
        return policy.player(rng, deterministic)
    if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
        expected = "a callable or an object with predict"
        raise checks.InputTypeError(str(checks.wrong("policy", policy, expected)))
    if not hasattr(policy, "predict"):
        return lambda observations, _: list(map(policy, observations))
    takes = inspect.signature(policy.predict).parameters
    options = {"deterministic": deterministic is not False} if "deterministic" in takes else {}
    scaling = getattr(policy, "get_vec_normalize_env", lambda: None)()

    def ask(observation: Any, mask: Bools | None) -> Any:
        masked = {"action_masks": mask} if mask is not None and "action_masks" in takes else {}
        shown = scaling.normalize_obs(observation) if scaling else observation
        if not isinstance(answer := policy.predict(shown, **options, **masked), tuple):
            raise checks.wrong("policy.predict", answer, "a pair, (action, None)")
        return np.asarray(answer[0])[()]

    return lambda observations, masks: [
        ask(one, None if masks is None else masks[i]) for i, one in enumerate(observations)
    ]
