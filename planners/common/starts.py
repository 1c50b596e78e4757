"""The policy that a fit starts from."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from alp_gym import heuristics
from alp_gym.envs.spaces import allowed_numbers
from alp_gym.evaluation.actors import actor, check_policy
from alp_gym.models.protocol import Model
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints
from planners.common.constraints import Limits
from planners.common.referee import Referee
from planners.values.policy import Lookahead


class Exploring(Policy):
    """With probability `share` any allowed action, and otherwise the action of another policy.

    On a network it explores among the work-conserving actions.
    """

    kind = "exploring"

    def __init__(self, domain: Domain, usual: Policy | None = None, share: float = 1.0) -> None:
        super().__init__(domain)
        self._model, self._usual, self._share = domain.require_model(), usual, share

    def _probabilities(self, states: Ints) -> Floats:
        allowed = Lookahead(conserving=True).allowed(self._model, states)
        uniform = allowed / allowed.sum(axis=1, keepdims=True)
        if self._usual is None:
            return uniform
        return self._share * uniform + (1 - self._share) * self._usual.probabilities(states)

    def _fields(self) -> dict[str, Any]:
        return {"usual": self._usual and self._usual.to_record(), "share": self._share}

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        usual = record["usual"] and cls.restore(domain, record["usual"])
        return cls(domain, usual, float(record["share"]))


class OutsidePolicy(Policy):
    """A user's callable, or object with `predict`, taken to be deterministic."""

    def __init__(self, model: Model, policy: Any) -> None:
        super().__init__(Domain.of(model))
        self._model, self._policy = model, policy

    def _probabilities(self, states: Ints) -> Floats:
        actions = actor(self._model, self._policy, deterministic=True)(states, self._rng)
        numbers = allowed_numbers(self._model, states, actions)
        return 1.0 * (numbers[:, None] == np.arange(self.domain.n_actions))

    def to_record(self) -> dict[str, Any]:
        """Code is never stored."""
        raise ValueError("this policy runs a function that you supplied, which cannot be stored")

    _fields = to_record

    @classmethod
    def from_record(cls, domain: Domain, record: Mapping[str, Any]) -> Self:
        """Code is never loaded."""
        raise ValueError("a function cannot be loaded")


def as_policy(model: Model, policy: Any) -> Policy:
    """Anything that `evaluate` takes, as a `Policy`."""
    check_policy(model, policy)
    return policy if isinstance(policy, Policy) else OutsidePolicy(model, policy)


def simple_policies(model: Model) -> dict[str, Policy]:
    """The standard rules of a network, or for another model the uniform policy."""
    domain = Domain.of(model)
    if domain.network is None:
        return {"uniform": Exploring(domain)}
    return dict(heuristics.standard_rules(domain.network))


def ranked_rules(model: Model, referee: Referee) -> dict[str, tuple[Policy, float]]:
    """The simple policies and their losses, best first. Of two that act alike, one is left out."""
    by_loss: dict[float, tuple[str, Policy]] = {}
    for name, rule in simple_policies(model).items():
        by_loss.setdefault(referee(rule, 2**22).average_loss, (name, rule))
    return {name: (rule, loss) for loss, (name, rule) in sorted(by_loss.items())}


def promising_rules(model: Model, referee: Referee, limits: Limits) -> dict[str, Policy]:
    """The best simple policy, and then the stable fixed priorities.

    Different priorities lead a search to different local optima. With constraints, the best policy
    is the one that comes closest to meeting them.
    """
    ranked = ranked_rules(model, referee)
    stable = {name: rule for name, (rule, loss) in ranked.items() if loss < np.inf}
    options = stable or {name: rule for name, (rule, _) in ranked.items()}
    best = min(
        options, key=lambda name: limits.excess(referee.average(options[name], limits, 2**22))
    )
    fixed = {
        n: r for n, r in stable.items() if isinstance(r, ScorePolicy) and not len(r.rule.slope)
    }
    return {best: options[best], **fixed}
