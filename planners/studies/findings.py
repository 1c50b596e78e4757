"""What a comparison finds, and the short rule that it derives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from alp_gym.evaluation.comparison import Comparison
from alp_gym.heuristics.deciders import deciders_of
from alp_gym.models.base import BaseModel
from alp_gym.networks.model import network_of
from alp_gym.networks.shifts import wages_in_words
from alp_gym.policies.base import Policy
from planners.common.constraints import UnmetBoundsError
from planners.reporting.briefing import Briefing, briefing_of
from planners.reporting.goals import Goals
from planners.reporting.rules.policy import ShortRule
from planners.reporting.rules.search import caps_of, short_rule
from planners.reporting.verdict import beside_full_policy
from planners.studies.plan import SHORT_RULE, Plan

_BUDGET_SHARE = 0.25
"""With a time budget for the fit, the search for a short rule gets this share of it on top."""


@dataclass(frozen=True)
class Findings:
    """What a comparison found.

    Attributes:
        plan: What was compared.
        results: The evaluations of the fitted policies and of the rules.
        fitted, rules: Those policies, by name.
        leader: The name of the fitted policy with which the summary begins.
        summary: How it fares against the rules.
        notes: Further sentences, on the tuned rules and on the optimum.
        short_rule: The leader's short rule, if one was derived. It has a row in the results.
        unmet: The failure, if no fit met the bounds. The leader is then the closest policy.
    """

    plan: Plan = field(repr=False)
    results: Comparison
    fitted: Mapping[str, Policy] = field(repr=False)
    rules: Mapping[str, Policy] = field(repr=False)
    leader: str
    summary: str
    notes: tuple[str, ...]
    short_rule: ShortRule | None = field(default=None, repr=False)
    unmet: UnmetBoundsError | None = None

    @property
    def policy(self) -> Policy:
        """The leader."""
        return self.fitted[self.leader]

    @property
    def on_short_rule(self) -> str:
        """How the short rule fares beside the leader."""
        goals = Goals(self.plan.goals.levels, caps_of(self.policy))
        return beside_full_policy(self.results, SHORT_RULE, self.leader, goals)

    def briefing(self, *on_rule: str) -> Briefing:
        """What a report opens with. Further sentences may follow the short rule."""
        network = network_of(self.plan.model)
        short = (self.short_rule, [self.on_short_rule, *on_rule]) if self.short_rule else None
        return briefing_of(
            self.results,
            list(self.rules),
            self.leader,
            self.plan.goals,
            [self.summary, *self.notes],
            short,
            wages_in_words(network.network) if network else "",
        )


def has_short_rules(model: BaseModel) -> bool:
    """Whether the problem is a network with something to decide."""
    network = network_of(model)
    return bool(network and deciders_of(network))


def shortened(plan: Plan, policy: Policy) -> dict[str, ShortRule]:
    """The policy's short rule under its name in the results, if the problem has such rules."""
    if not has_short_rules(plan.model):
        return {}
    rule = short_rule(
        plan.model,
        policy,
        seed=plan.seed,
        horizon=plan.span,
        constraints=plan.bounds.constraints,
        time_budget=plan.time_budget and _BUDGET_SHARE * plan.time_budget,
    )
    return {SHORT_RULE: rule}
