"""A comparison: the fits, the rules beside them, a short rule, and the optimum."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from alp_gym.evaluation.evaluator import Evaluator
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import rules_in_code
from alp_gym.support import checks
from planners.common.constraints import UnmetBoundsError
from planners.common.fitting import Clock
from planners.common.refusals import left_out_if_refused
from planners.common.starts import rules_for
from planners.reporting.verdict import verdict
from planners.studies import baselines, fairness
from planners.studies.findings import Findings, shortened
from planners.studies.optimum import add_optimum_or_bound, notes_on_exact_fits
from planners.studies.plan import SHORT_RULE, Plan, Planners


def compare(
    env: Any,
    planners: Planners = "dual",
    *,
    optimum: bool = True,
    short_rule: bool = True,
    **settings: Any,
) -> Findings:
    """Fit the planners, and evaluate their policies beside the rules.

    The gain is stated against the first of the network's own `rules`, or else the best rule. If the
    best policy loses clearly more jobs than that rule, at no price and under no cap, another is
    fitted with the rule's shares as its caps, and the summary begins with that one.

    Args:
        env, planners, settings: See `Plan`.
        optimum: Whether to look for the optimum, or else a lower bound.
        short_rule: Whether to derive a short rule from the policy that leads the summary.
    """
    return carry_out(Plan(env, planners, **settings), optimum=optimum, short_rule=short_rule)


def carry_out(plan: Plan, *, optimum: bool = False, short_rule: bool = False) -> Findings:
    """`compare`, for a plan that has been made. After Ctrl-C in a fit, it only evaluates."""
    fitted, failures = _fit_all(plan)
    closest = {f"{name} (closest)": error.closest for name, error in failures.items()}
    notes = [f"The {name} fit {error}." for name, error in failures.items()]
    notes += notes_on_exact_fits(fitted)
    rules = rules_in_code(plan.model) or rules_for(plan.model)
    if not interrupted(fitted):
        rules, on_tuned = baselines.with_tuned(plan, rules, Clock())
        notes += on_tuned.values()
    if not fitted:
        results, name = plan.evaluate(closest | rules), next(iter(closest))
        summary = f"{notes.pop(0)} {verdict(results, rules, name, plan.goals)}"
        unmet = next(iter(failures.values()))
        return Findings(plan, results, closest, rules, name, summary, tuple(notes), unmet=unmet)

    evaluator = Evaluator(plan.model)
    results = plan.evaluate({**fitted, **closest, **rules}, evaluator)
    best, fair = plan.goals.best(results, fitted), None
    reference = plan.goals.reference(results, rules)
    caps = fairness.caps_for(plan, results[best], results[reference])
    if caps and not interrupted(fitted):
        starts = [name for name, rule in rules.items() if not rule.reads_ages]
        start = rules[reference if reference in starts else plan.goals.best(results, starts)]
        if refit := fairness.fit_under(caps, plan, best, fitted[best], start):
            fair, fitted[refit[0]] = refit
        else:
            notes.insert(0, "That gain is not like for like: no fit lost as few jobs as the rule.")
    leader = fair or best
    short = shortened(plan, fitted[leader]) if short_rule else {}
    if fair or short:
        results = plan.evaluate({**fitted, **closest, **short, **rules}, evaluator)
    summary = verdict(results, rules, best, plan.goals, fair)

    solved = any(policy.report.details.get("exact_time") for policy in fitted.values())
    if optimum and not (solved or interrupted(fitted)):
        results, note = add_optimum_or_bound(plan.model, results, best, plan.goals)
        notes.append(note)
    return Findings(
        plan, results, fitted, rules, leader, summary, tuple(notes), short.get(SHORT_RULE)
    )


def interrupted(fitted: Mapping[str, Policy]) -> bool:
    """Whether Ctrl-C ended one of these fits."""
    return any(policy.report.interrupted for policy in fitted.values())


def _fit_all(plan: Plan) -> tuple[dict[str, Policy], dict[str, UnmetBoundsError]]:
    """By name, the policies of the fits that met the bounds, and the failures of the others."""
    if not plan.entrants:
        raise checks.wrong("planners", plan.planners, "at least one planner")
    fitted: dict[str, Policy] = {}
    failures: dict[str, UnmetBoundsError] = {}
    for name, planner in plan.entrants.items():
        may_refuse = "all" in plan.names and (fitted or failures)
        with left_out_if_refused(name) if may_refuse else nullcontext():
            try:
                fitted[name] = planner.fit(plan.model)
            except UnmetBoundsError as error:
                failures[name] = error
    return fitted, failures
