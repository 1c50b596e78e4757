"""The work of the command `fit`: it saves a policy, and says how that fares against the rules."""

import dataclasses
import json
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from alp_gym.evaluation.table import footnotes, table
from alp_gym.policies.base import Policy
from alp_gym.support import text
from planners.cli import outputs, showing, terminal
from planners.common.report import Report
from planners.studies import entrants
from planners.studies.checking import check_fit
from planners.studies.findings import has_short_rules
from planners.studies.plan import Plan

_ON_DISCOUNTS = "The fit minimised the discounted loss, and this comparison is in the long run."
_NOT_SETTLED = (
    "Its runs were too short to reach the long run (not settled), so it has no figures of its own "
    "to show. `alp-gym evaluate` runs longer."
)


def fit(
    plan: Plan, name: str, discount: float | None, output: str, rule_file: str | None, as_json: bool
) -> None:
    """Fit a planner, save the policy, and print the fit's report and a brief comparison.

    The comparison needs a network. After Ctrl-C it is left out, unless its rule is to be saved.

    Args:
        plan, name, discount: The problem with its settings, the planner's name, and its discount.
        output, rule_file: Where to save the policy, and its short rule if anywhere.
        as_json: Whether to print JSON in place of sentences and tables.
    """
    label, planner = entrants.named(name)
    planner = plan.configured(label, planner, discount=discount)
    with terminal.progress():
        policy = planner.fit(plan.model)
    _save(policy, output)
    report = policy.report
    if not as_json:
        ending = "was interrupted after" if report.interrupted else "took"
        terminal.print_lines(f"Saved {output}. The fit {ending} {report.seconds:.1f} s.")
        terminal.print_lines(*_figures_of_fit(report, policy.domain.network is not None))
    checked: dict[str, Any] = {}
    if rule_file or (has_short_rules(plan.model) and not report.interrupted):
        with terminal.progress():
            findings = check_fit(plan, label, policy)
        assert findings.short_rule
        if rule_file:
            outputs.save_rule(findings.short_rule, rule_file)
        summary = f"{_ON_DISCOUNTS} {findings.summary}" if discount else findings.summary
        checked = {
            "summary": summary,
            "short_rule": findings.short_rule.words,
            "results": json.loads(findings.results.to_json()),
        }
        if not as_json:
            rules = "best rule, with the baseline" if plan.goals.baseline else "best standard rule"
            showing.print_briefing(findings, rule_file)
            terminal.print_lines(f"On brief fresh runs, beside its short rule and the {rules}:")
            terminal.print_table(table(findings.results))
            terminal.print_lines(*footnotes(findings.results, " `alp-gym evaluate` runs longer."))
            terminal.print_lines(summary, *findings.notes, showing.ON_INTERVALS)
    if as_json:
        of_buffers = report.details if "buffers" in report.details else {}
        without_arrays = dataclasses.replace(report, values=None, details=of_buffers)
        terminal.print_json({"output": output, **dataclasses.asdict(without_arrays), **checked})


def _save(policy: Policy, output: str) -> None:
    """Save the policy. If that fails, the error says where it is instead, so no fit is lost."""
    try:
        policy.save(output)
    except OSError as error:
        name = f"{Path(output).stem}-{secrets.token_hex(4)}.npz"
        for spare in Path(output).with_name(name), Path(tempfile.gettempdir(), name):
            with suppress(OSError):
                policy.save(spare)
                break
        else:
            raise
        cause = f"{output}: {error.strerror}" if error.strerror else error
        raise OSError(f"{cause}; the policy is saved as {spare} instead") from error


def _figures_of_fit(report: Report, has_jobs: bool) -> list[str]:
    """A line for each policy that the fit began from, the returned one, and each constraint.

    Runs that have not settled show only the start-up, so their figures are left out.
    """
    if report.converged is False and report.half_width is not None:
        return [_NOT_SETTLED]
    lines = []
    policies = {**report.details.get("starts", {}), "Returned": vars(report)}
    for name, figures in policies.items():
        if isinstance(figures["average_loss"], float):
            loss = text.with_error(figures["average_loss"], figures["half_width"] or 0)
            share = figures["drop_share"]
            drops = "" if share is None or not has_jobs else f", drop share {share:.2%}"
            lines.append(f"{name}: loss {loss}{drops}")
    for name, constraint in report.constraints.items():
        price = f"shadow price {constraint['shadow_price']:.4g}"
        lines.append(f"{name}: {constraint['value']:.4g} of {constraint['bound']:g}, {price}")
    return [*lines, "These are the fit's own figures; `alp-gym evaluate` uses fresh runs."]
