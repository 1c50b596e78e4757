"""The policies that a fit starts from, and exploration around them."""

from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np

from alp_gym import heuristics
from alp_gym.evaluation.estimate import settling_steps
from alp_gym.heuristics.standard import assigned_rules
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support.arrays import Floats, Ints
from planners.common.constraints import Limits
from planners.common.fitting import Clock
from planners.common.validation import Validator

_STEPS = 2**22
"""The simulated steps by which simple policies are ranked."""
_BUDGET_SHARE, _FEWEST_STEPS = 0.1, 2**17
"""The share of a time budget that the ranking may take, and the steps that it takes regardless."""
_NOT_STARTS = ("generalised c-mu", "fastest free server")
"""Where only the efforts drive the rates, no fit starts from these rules. The stored checkpoints of
such models hold a search for each start, and could not be resumed with other starts."""


class Exploring(Policy):
    """Now and then a uniform choice among the work-conserving actions, and otherwise a policy's.

    Args:
        domain: The problem, with its model.
        usual: The policy to explore around. Without one, every choice is uniform.
        share: The probability of a uniform choice.
    """

    kind = "exploring"

    def __init__(self, domain: Domain, usual: Policy | None = None, share: float = 1.0) -> None:
        super().__init__(domain)
        self._model = domain.require_model()
        self._usual = usual
        self._share = share
        self.outside = usual is not None and usual.outside

    def act(self, states: Ints, rng: np.random.Generator | None) -> Ints:
        """See `Policy`. Of a model's several decisions, each is replaced by itself."""
        if self.domain.actions.parts is None or Offer.EVENTS in self._model.offers:
            return super().act(states, rng)
        uniform = self._model.uniform_actions(states, rng or np.random.default_rng(0))
        if self._usual is None:
            return uniform
        explores = rng is not None and rng.random(uniform.shape) < self._share
        return np.where(explores, uniform, self._usual.act(states, rng))

    def _probabilities(self, states: Ints) -> Floats:
        allowed = self._model.work_conserving(states)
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


def rule_of(policy: Policy) -> ScorePolicy | None:
    """The policy with the members of a rule of scores, or None if it has no scores."""
    return None if policy.score_rule is None else cast(ScorePolicy, policy)


def simple_policies(model: BaseModel) -> dict[str, Policy]:
    """The model's standard rules by name or, if it has none, the uniform policy."""
    return dict(heuristics.standard_rules(model)) or {"uniform": Exploring(Domain.of(model))}


def own_rules(model: BaseModel) -> dict[str, ScorePolicy]:
    """The rules that a network has under its key `rules`."""
    network = Domain.of(model).network
    return (
        {name: heuristics.Rule(network, name) for name in network.network.rules} if network else {}
    )


def rules_without_ages(model: BaseModel) -> dict[str, Policy]:
    """The simple policies, and where pools share queues the rules with an optimal assignment."""
    return {**simple_policies(model), **assigned_rules(model)}


def rules_by_age(model: BaseModel) -> dict[str, ScorePolicy]:
    """The standard rules that read the jobs' ages, where time is continuous: FCFS where a server
    has a choice, those that go by targets where lateness has a cost, and those for due dates and
    for jobs that split."""
    if (own := Domain.of(model).network) is None or Offer.JOBS not in own.offers:
        return {}
    network, has_dues = own.network, bool(own.layout.urgencies)
    chooses = any(server.count and len(server.serves) > 1 for server in network.servers)
    by_targets = chooses and own.layout.ages and all(queue.target_wait for queue in network.queues)
    names = ["earliest deadline", "accumulating priority"] * bool(by_targets)
    names += ["earliest due date", "least slack", "critical ratio"] * has_dues
    names += ["oldest job first"] * bool(own.layout.awaited)
    first_come = {"FCFS": heuristics.FCFS(own)} if chooses or has_dues else {}
    return first_come | {name: heuristics.Rule(own, name) for name in names}


def rules_for(model: BaseModel) -> dict[str, Policy]:
    """The network's own rules, and all standard ones that apply."""
    return {**own_rules(model), **rules_without_ages(model), **rules_by_age(model)}


def _steps(model: BaseModel) -> int:
    """Steps cost several times as much where each job is followed."""
    return max(_STEPS // 4 if model.follows_jobs else _STEPS, settling_steps(model) // 2)


def ranked_rules(
    model: BaseModel, validator: Validator, clock: Clock | None = None
) -> dict[str, tuple[Policy, float]]:
    """The simple policies and their losses, best first. Of two that act alike, one is left out, and
    so are those that deadlock, unless all do."""
    rules = simple_policies(model)
    if Offer.CONTROLLED_RATES in model.offers:
        rules = {name: rule for name, rule in rules.items() if name not in _NOT_STARTS}
    results = (clock or Clock()).longest(
        lambda steps: {name: validator(rule, steps) for name, rule in rules.items()},
        _steps(model),
        _FEWEST_STEPS,
        _BUDGET_SHARE,
    )
    by_loss: dict[float, tuple[str, Policy]] = {}
    for name in [name for name in rules if not results[name].deadlocked] or rules:
        by_loss.setdefault(results[name].average_loss, (name, rules[name]))
    return {name: (rule, loss) for loss, (name, rule) in sorted(by_loss.items())}


def promising_rules(
    ranked: Mapping[str, tuple[Policy, float]],
    validator: Validator,
    limits: Limits,
    clock: Clock | None = None,
) -> dict[str, Policy]:
    """Of the `ranked_rules`, the best, and then the stable fixed priorities.

    Different priorities lead a search to different local optima. With constraints, the best policy
    is the one that comes closest to meeting them.
    """
    stable = {name: rule for name, (rule, loss) in ranked.items() if loss < np.inf}
    options = stable or {name: rule for name, (rule, _) in ranked.items()}

    def closest(steps: int) -> str:
        """The options are in order of loss, and the first wins a tie."""
        return min(
            options, key=lambda n: limits.excess(validator.average(options[n], limits, steps))
        )

    best = (clock or Clock()).longest(
        closest, _steps(validator.model), _FEWEST_STEPS, 1.5 * _BUDGET_SHARE
    )
    priorities = {name: rule for name, rule in stable.items() if _is_fixed_priority(rule)}
    return {best: options[best], **priorities}


def best_beating(
    rule: Policy, others: Mapping[str, Policy], validator: Validator, limits: Limits, clock: Clock
) -> dict[str, Policy]:
    """The best of some other rules, if any of them beats this one."""
    if not others:
        return {}
    rules = {"": rule, **others}
    ranks = clock.longest(
        lambda steps: {name: validator.rank(one, limits, steps) for name, one in rules.items()},
        _steps(validator.model),
        _FEWEST_STEPS,
        2 * _BUDGET_SHARE,
    )
    best = min(rules, key=ranks.__getitem__)
    return {best: rules[best]} if best else {}


def _is_fixed_priority(policy: Policy) -> bool:
    """Whether the policy scores options, by scores that have no slope in the state."""
    return policy.score_rule is not None and not len(policy.score_rule.slope)
