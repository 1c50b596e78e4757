"""The rules that a fitted policy is shown beside."""

import re
from collections.abc import Mapping

from alp_gym.evaluation.horizon import Horizon, for_horizon
from alp_gym.heuristics import FCFS
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import rules_in_code
from alp_gym.support import checks
from planners.common.baselines import tuned_cap, tuned_thresholds
from planners.common.constraints import Limits
from planners.common.fitting import Clock, Streams
from planners.common.problem_rules import problem_rules, tuned_rules
from planners.common.starts import rules_for
from planners.common.validation import Validator
from planners.studies.plan import Plan


def with_tuned(
    plan: Plan, rules: Mapping[str, Policy], clock: Clock
) -> tuple[dict[str, Policy], dict[str, str]]:
    """These rules and those that have settings, and a sentence on each of the latter.

    They are tuned under the plan's bounds, on numbers that no evaluation uses.
    """
    model = plan.bounds.simulated_model(plan.model)
    if horizon := Horizon.for_search(model, plan.span):
        model = for_horizon(model)
    validator = Validator(model, Streams(plan.seed), None, plan.executor, horizon)
    arguments = model, validator, Limits(model, plan.bounds), clock
    thresholds = tuned_thresholds(*arguments) | tuned_cap(*arguments)
    if usual := problem_rules(model, validator):
        rules = {}  # a uniform choice only stands in where there is no rule
    found = {**{name: (one.rule, one.words) for name, one in thresholds.items()}, **usual}
    found = {name + " (tuned)" * (name in rules): one for name, one in found.items()}
    notes = {name: f"The tuned {name} {words}." for name, (_, words) in found.items() if words}
    return {**rules, **{name: rule for name, (rule, _) in found.items()}}, notes


def rule_called(name: str, model: BaseModel) -> Policy:
    """A rule by its name, in any case. One of a benchmark problem is tuned first."""
    rules = rules_for(model) | rules_in_code(model)
    if Offer.JOBS in model.offers:
        rules.setdefault("FCFS", FCFS(model))
    names = [*rules, *getattr(model, "rule_families", ())]
    for known in sorted(names, key=lambda known: known != name):
        if re.sub("[-_ ]", "", name.casefold()) == re.sub("[-_ ]", "", known.casefold()):
            return rules.get(known) or tuned_rules(model)[known]
    expected = f"a policy file or a rule ({', '.join(names)})"
    raise ValueError(f"{checks.wrong('POLICY', name, expected)}{checks.suggestion(name, names)}")
