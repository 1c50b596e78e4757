"""What every policy offers."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from alp_gym.events.scoring import ScoreRule
from alp_gym.networks.rules import Clauses
from alp_gym.policies.domain import Domain
from alp_gym.support import checks, formats, storage
from alp_gym.support.arrays import Bools, Floats, Ints, chunks, draw_columns


class Policy(ABC):
    """A rule for choosing actions: a plain callable from an observation to an action.

    Attributes:
        domain: The problem that the policy was made for.
        report: What the fit did, or None for a policy that was not fitted.
    """

    kind: ClassVar[str]
    """The name of the class in stored files."""

    other_kinds: ClassVar[tuple[str, ...]] = ()
    """The names of the class's other stored forms, which its `_fields` give as "kind"."""

    outside = False
    """Whether it runs a user's code, which must be called from the caller's thread alone."""

    wraps_code = False
    """Whether it only wraps a user's function or agent, which may have a memory."""

    reads_ages = False
    """Whether it looks at the ages of the jobs, so that only a simulation can run it."""

    is_table = False
    """Whether it looks its decisions up, which costs little however many variables there are."""

    only_ranks = False
    """Whether its scores only put the options in order, so that their gaps mean nothing."""

    clauses: Clauses = ()
    """Those of a rule in the written form. Any other policy has none."""

    _kinds: ClassVar[dict[str, type["Policy"]]] = {}

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith(("alp_gym.", "planners.")):
            cls.outside = True
        if "kind" in vars(cls):
            for kind in (cls.kind, *vars(cls).get("other_kinds", ())):
                Policy._kinds[kind] = cls

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.report: Any = None
        self._rng = np.random.default_rng(0)

    def __call__(self, observation: Any) -> Any:
        """An action, ready for `env.step`. A policy that randomises draws from its own stream."""
        states = self.domain.checked([observation], "observation")
        action = self.act(states, self._rng)[0]
        return action if action.ndim else int(action)

    def probabilities(self, states: Any) -> Floats:
        """`(n, actions)`: the probability of each numbered action in each of `n` states.

        Args:
            states: `(n, variables)`: numbers within the model's bounds.
        """
        states = self.domain.checked(states, "states")
        self.domain.actions.require_listable()
        parts = chunks(len(states), 2**16 // self.domain.n_actions)
        return np.concatenate([self._probabilities(states[part]) for part in parts])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Ints, None]:
        """Actions for one observation or a batch, as Stable-Baselines3 asks for them.

        Args:
            observation: One observation or a batch. The shape `(1,)` is one observation of a `Box`,
                and a batch of one from a `Discrete` space.
            state, episode_start: Ignored, since a policy has no memory.
            deterministic: Take the most probable action in place of a draw.
            action_masks: Masks in sb3-contrib's layout. No action is returned that they rule out.

        Returns:
            The actions, and None in place of a hidden state.
        """
        batch = np.ndim(observation) == 2
        if np.ndim(observation) == 1 and len(self.domain.bounds) == 1:
            batch = len(observation) != 1 or self.domain.scalar
        states = self.domain.checked(observation if batch else [observation], "observation")
        rng = None if deterministic else self._rng
        actions = self.act(states, rng)
        if action_masks is not None:
            actions = self._within_masks(states, actions, action_masks, rng)
        return (actions if batch else np.asarray(actions[0])), None

    def _within_masks(
        self, states: Ints, actions: Ints, masks: Any, rng: np.random.Generator | None
    ) -> Ints:
        """The actions, with those that the masks rule out replaced.

        A numbered action is drawn again from the policy's probabilities within the mask. If the
        mask holds none that the policy would take, it becomes the open action that changes the
        fewest choices. In an action that is a row of choices, a barred choice becomes the first
        open one.
        """
        form = self.domain.actions
        rows = np.arange(len(actions))
        if form.parts is not None:
            heads = _split_masks(masks, len(actions), form.parts.tolist())
            return form.first_if_barred(actions, np.hstack(heads))
        (mask,) = _split_masks(masks, len(actions), [form.count])
        barred = ~mask[rows, actions]
        if not barred.any():
            return actions
        odds = self._probabilities(states[barred]) * mask[barred]
        redrawn = odds.argmax(axis=1) if rng is None else draw_columns(odds, rng)
        nearness = mask[barred] * (1 + form.shared_choices(actions[barred]))
        actions = actions.copy()
        actions[barred] = np.where(odds.any(axis=1), redrawn, nearness.argmax(axis=1))
        return actions

    def save(self, path: storage.PathLike) -> None:
        """Store the policy and its report as arrays and JSON. `load_policy` reads it.

        Args:
            path: The file to write. An earlier one is replaced only when the new one is whole.
        """
        report = self.report and dataclasses.asdict(self.report)
        # Checkpoints are matched by the domain's own record, which must therefore stay as it is.
        domain = {**self.domain.to_record(), "scalar": self.domain.scalar}
        content = {"policy": self.to_record(), "domain": domain, "report": report}
        formats.write_archive(path, "policy", content)

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """The environment's action in each valid state; the most probable without `rng`."""
        return self.domain.actions.draw([self._probabilities(states)], rng)

    def pairs(self, states: Ints) -> tuple[Ints, Ints, Floats]:
        """The row, the action number and the probability of each choice in these valid states.

        Where the actions cannot be listed, this takes the policy to have one choice in a state.
        """
        actions, n = self.domain.actions, len(states)
        if not actions.listable:
            return np.arange(n), actions.to_numbers(self.act(states, None), n), np.ones(n)
        found = []
        for part in chunks(n, 2**20 // actions.count):
            probabilities = self.probabilities(states[part])
            rows, numbers = np.nonzero(probabilities)
            found.append((rows + part.start, numbers, probabilities[rows, numbers]))
        rows, numbers, weights = map(np.concatenate, zip(*found, strict=True))
        return rows, numbers, weights

    def require_decisions(self) -> None:
        """Refuse a policy that cannot say what it does in a state."""
        if self.reads_ages:
            raise ValueError(
                "a rule that goes by waits, as first come, first served does, needs the ages of "
                "the jobs; a state does not show the ages of jobs, so the rule has no decision "
                "for one, and can only be evaluated by simulation"
            )

    def usual_states(self) -> Ints:
        """States that the policy expects to meet, for a simulator to ask about in one batch."""
        return np.zeros((0, len(self.domain.bounds)), np.int64)

    @property
    def score_rule(self) -> ScoreRule | None:
        """The scores by which it decides, if kernels can run it by those."""
        return None

    @property
    def next_values(self) -> Callable[[Ints], Floats] | None:
        """The discounted values by which it judges the next states, if it looks ahead."""
        return None

    @property
    def randomises_unseen(self) -> bool:
        """Whether it draws at random by odds that it does not state, and so cannot be cached."""
        return False

    def changes_its_mind(self, states: Ints) -> bool:
        """Whether it does so in some of these states, as asking twice shows."""
        return False

    def plain_form(self) -> dict[str, Any] | None:
        """Its formula as a portable policy has it, or None if it has none that can be written."""
        return None

    def compiled_form(self) -> tuple[Any, ...]:
        """Its form for the simulator of a `CompiledModel`, or nothing if it has none.

        That is a function `decide(state, own, allowed, data, rng)`, which returns the action, and
        the `own` for one thread. `allowed` and `data` are those of the model.
        """
        return ()

    def policies_by_step(self, steps: Any) -> Sequence[tuple["Policy", int]]:
        """If its decisions depend on the step: the policies of a horizon's steps in turn, each with
        the steps for which it holds."""
        return ()

    @staticmethod
    def restore(domain: Domain, record: Mapping[str, Any]) -> "Policy":
        """A policy of any kind that has been imported, from its record."""
        return Policy._kinds[record["kind"]].from_record(domain, record)

    def to_record(self) -> dict[str, Any]:
        """The policy as plain values and arrays, without its domain."""
        fields = self._fields()
        return {"kind": self.kind, **fields}

    @abstractmethod
    def _probabilities(self, states: Ints) -> Floats:
        """`probabilities` for valid states."""

    def _fields(self) -> dict[str, Any]:
        """What `from_record` needs. A policy that is code has none."""
        raise ValueError("this policy runs a function, which cannot be stored")

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        raise ValueError("a function cannot be loaded")


def _split_masks(masks: Any, n: int, sizes: list[int]) -> list[Bools]:
    """The checked masks of `n` observations, cut into a part for each entry of an action."""
    array, width = np.asarray(masks), sum(sizes)
    if array.shape not in ((n, width), (n * width,)):
        raise checks.wrong("action_masks", array.shape, f"the shape {(n, width)}")
    if not np.isin(array, (0, 1)).all():
        raise checks.wrong("action_masks", array, "True or False for each action")
    heads = np.split(array.reshape(n, width).astype(bool), np.cumsum(sizes)[:-1], axis=1)
    if not all(head.any(axis=1).all() for head in heads):
        raise ValueError("action_masks: a mask rules out every action")
    return heads
