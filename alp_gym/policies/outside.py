"""A user's function, object or agent as a `Policy`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.models.users_code import checked_copy
from alp_gym.policies.agents import agent_odds, is_agent, observer, predictor
from alp_gym.policies.base import Policy
from alp_gym.policies.compiled import CompiledRule
from alp_gym.policies.domain import Domain
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import is_jitted

_PROBES = 500
_SUM_TOLERANCE = 1e-5
"""Wide enough for probabilities that were computed in single precision."""


def as_policy(model: BaseModel, policy: Any, deterministic: bool | None = None) -> Policy:
    """Anything that `evaluate` takes, as a `Policy`.

    Args:
        model: The model in which the policy is to act.
        policy: A `Policy`, a callable, or an object with `predict` or `probabilities`.
        deterministic: As for `evaluate`.
    """
    if isinstance(policy, Policy):
        policy.domain.check(model)
        if not deterministic or policy.policies_by_step(1):  # such a one never randomises
            return policy
    elif isinstance(policy, type) or not (
        callable(policy) or hasattr(policy, "predict") or hasattr(policy, "probabilities")
    ):
        expected = "a callable or an object with predict or probabilities"
        raise checks.InputTypeError(str(checks.wrong("policy", policy, expected)))
    if Offer.COMPILED_STEP in model.offers and is_jitted(policy):
        return CompiledRule(Domain.of(model), checked_copy(policy))
    return OutsidePolicy(model, policy, deterministic)


class OutsidePolicy(Policy):
    """A callable, an object with `predict` or `probabilities`, or a Stable-Baselines3 agent.

    Each is read in one of two ways, which simulation and exact evaluation share. Either it states
    its odds, and actions are drawn from those with our generator; or it is asked for its actions.
    It is given copies of the states.
    """

    outside = wraps_code = True

    def __init__(self, model: BaseModel, policy: Any, deterministic: bool | None = None) -> None:
        super().__init__(Domain.of(model))
        self._model = self.domain.require_model()
        self._odds: Callable[[Ints], list[Floats]] | None = None
        self._ask: Callable[[Ints], Any]
        self._may_randomise = False
        self.report = policy.report if isinstance(policy, Policy) else None
        # An object that only lends the `predict` of a policy or an agent stands for that one.
        owner = getattr(getattr(policy, "predict", None), "__self__", None)
        if (isinstance(owner, Policy) or is_agent(owner)) and not hasattr(policy, "probabilities"):
            policy = owner
        listable = self.domain.actions.listable
        can_act = callable(policy) or hasattr(policy, "predict")
        if isinstance(policy, Policy) and not listable:
            self._ask = partial(policy.act, rng=None if deterministic else self._rng)
        elif hasattr(policy, "probabilities") and (listable or not can_act):
            self._odds = partial(_stated_odds, self._model, policy, bool(deterministic))
        elif is_agent(policy):
            observe = observer(self.domain, policy)
            self._ask = predictor(self._model, policy, observe, deterministic=True)
            if deterministic is False:
                self._odds = partial(agent_odds, self._model, policy, observe)
        elif hasattr(policy, "predict"):
            observe = partial(_observations, self.domain)
            self._ask = predictor(self._model, policy, observe, deterministic is not False)
            self._may_randomise = True
        else:
            self._ask = partial(_call_each, self.domain, policy)
            self._may_randomise = True

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """The environment's action in each valid state; the most probable without `rng`."""
        states = self._model.stand_ins(states)
        if self._odds is None:
            return self.domain.actions.check(self._ask(states), len(states))
        return self.domain.actions.draw(self._odds(states), rng)

    def _probabilities(self, states: Ints) -> Floats:
        actions = self.domain.actions
        if self._odds is None:
            return actions.certain(self._model.allowed_numbers(states, self.act(states, None)))
        probabilities = actions.joint(self._odds(self._model.stand_ins(states)))
        _check_allowed(self._model, states, probabilities)
        return probabilities

    def changes_its_mind(self, states: Ints) -> bool:
        """See `Policy`."""
        if not self._may_randomise:
            return False
        probes = states[:: max(1, len(states) // _PROBES)]
        first, second = (self.pairs(probes)[1] for _ in range(2))
        return bool((first != second).any())

    @cached_property
    def randomises_unseen(self) -> bool:
        """See `Policy`. It is tried in states near 0."""
        top = np.minimum(self.domain.bounds, 4)
        states = np.random.default_rng(0).integers(top + 1, size=(_PROBES, len(top)))
        return self.changes_its_mind(states[self._model.are_states(states)])


def _observations(domain: Domain, states: Ints) -> Ints:
    return (states[:, 0] if domain.scalar else states).copy()


def _call_each(domain: Domain, function: Callable[[Any], Any], states: Ints) -> list[Any]:
    return [function(observation) for observation in _observations(domain, states)]


def _stated_odds(model: BaseModel, policy: Any, greedy: bool, states: Ints) -> list[Floats]:
    """An object's `probabilities`, checked; with `greedy`, all on the most probable action."""
    odds = np.asarray(policy.probabilities(states.copy()), np.float64)
    if odds.shape != (shape := (len(states), int(model.n_actions))):
        raise checks.wrong("policy.probabilities", odds.shape, f"the shape {shape}")
    sums = odds.sum(axis=1)
    if not (valid := (odds >= 0).all(axis=1) & (abs(sums - 1) <= _SUM_TOLERANCE)).all():
        name = f"policy.probabilities in state {states[valid.argmin()].tolist()}"
        raise checks.wrong(name, odds[valid.argmin()], "numbers of at least 0 that sum to 1")
    if greedy:
        return [model.actions.certain(odds.argmax(axis=1))]
    return [odds / sums[:, None]]


def _check_allowed(model: BaseModel, states: Ints, probabilities: Floats) -> None:
    if (wrong := (probabilities > 0) & ~np.asarray(model.allowed(states), bool)).any():
        row, action = np.argwhere(wrong)[0]
        raise ValueError(f"action {action} is not allowed in state {states[row].tolist()}")


class NamedRule(Policy):
    """One of a model's `rules`. It is stored by its name, and so loads with that model."""

    kind = "named"
    outside = wraps_code = True

    def __init__(self, domain: Domain, name: str) -> None:
        super().__init__(domain)
        rules = _rules_of(model := domain.require_model())
        self._name, self._rule = name, as_policy(model, rules[checks.one_of("rule", name, rules)])

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`."""
        return self._rule.act(states, rng)

    def _probabilities(self, states: Ints) -> Floats:
        return self._rule.probabilities(states)

    def changes_its_mind(self, states: Ints) -> bool:
        """See `Policy`."""
        return self._rule.changes_its_mind(states)

    def policies_by_step(self, steps: Any) -> Sequence[tuple[Policy, int]]:
        """See `Policy`."""
        return self._rule.policies_by_step(steps)

    def _fields(self) -> dict[str, Any]:
        return {"name": self._name}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        return cls(domain, record["name"])


def _rules_of(model: BaseModel) -> dict[str, Any]:
    rules = {} if Offer.EVENTS in model.offers else getattr(model.given, "rules", {})
    if not isinstance(rules, Mapping):
        raise checks.wrong("rules", rules, "a mapping from names to policies")
    return {str(name): rule for name, rule in rules.items()}


def rules_in_code(model: BaseModel) -> dict[str, Policy]:
    """The policies that a model names in its mapping `rules`, if it has one."""
    return {name: NamedRule(Domain.of(model), name) for name in _rules_of(model)}
