"""The work of the commands `compare` and `evaluate`."""

import dataclasses
import logging
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import alp_gym
from alp_gym.evaluation.comparison import Comparison, best_of, table
from alp_gym.evaluation.exact import require_exact
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import require_network
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import checks, storage, text
from planners.bound import NoBoundError, lower_bound
from planners.cli import blame, terminal
from planners.cli.fairness import like_for_like_caps
from planners.common.baselines import Tuned, tuned_rules
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Clock, Streams
from planners.common.starts import simple_policies
from planners.common.validation import Validator
from planners.exact.planner import ExactSolver
from planners.reporting import summary
from planners.reporting.verdict import verdict

logger = logging.getLogger(__name__)

AFFORDABLE_STATES = 1_500_000
"""Up to this size, a comparison also solves for the optimum."""
AFFORDABLE_CONSTRAINED_STATES = 100_000
"""The same under a cap, which takes a solution at each of many prices."""
CHEAP_STATES = 100_000
"""Up to this size, a comparison evaluates exactly unless it is asked to simulate."""
_OPTIMUM_SECONDS = 60
_OPTIMUM_TOLERANCE = 2e-5
"""As a share of the loss. The optimum is shown to five digits."""
_CAPPED = {"max_drop": "dropped", "max_abandon": "abandoning"}


def compare(
    model: BaseModel,
    planners: Mapping[str, Any],
    settings: Mapping[str, Any],
    *,
    spare: tuple[str, Any],
    may_solve: bool,
    skip_refusals: bool,
    find_optimum: bool,
    as_json: bool,
    output: str | None,
    page: str | None,
    command: str,
) -> None:
    """Fit the planners, evaluate their policies beside the standard rules, and show the results.

    If the best policy loses clearly more jobs than the best rule, at no price and under no cap,
    another is fitted with the rule's shares as its caps, and the summary begins with that one.

    Args:
        model: The problem.
        planners: The planners, by the names under which their policies are shown.
        settings: The keyword arguments of `alp_gym.compare`.
        spare: The name and the planner for a like-for-like fit, if the best one takes no caps.
        may_solve: Whether to evaluate exactly where that is cheap, whatever the settings say.
        skip_refusals: Whether a planner after the first may refuse the model, and be left out.
        find_optimum: Whether to look for the optimum, or else a lower bound.
        as_json, output: See `show_results`.
        page: Where to write the report on the policy that leads the summary, if anywhere.
        command: The command line, which the report quotes.
    """
    if settings["method"] == "exact":
        require_exact(model)
    elif may_solve and _cheap_to_solve(model):
        settings = {**settings, "method": "exact"}
    caps = getattr(next(iter(planners.values())), "caps", {})
    fitted = _fit_all(model, planners, skip_refusals)
    interrupted = any(policy.report.interrupted for policy in fitted.values())
    rules, notes = simple_policies(model), []
    for name, tuned in ({} if interrupted else _tuned_rules(model, caps, settings)).items():
        rules[name] = tuned.rule
        notes.append(f"The tuned {name} {tuned.words}.")
    results = evaluate(model, fitted | rules, settings)
    best, fair = best_of(results, fitted), None

    network, best_rule = Domain.of(model).network, results[best_of(results, rules)]
    fair_caps = network and like_for_like_caps(network.network, results[best], best_rule, caps)
    if fair_caps and not interrupted:
        label, planner = (best, planners[best]) if _can_cap(model, planners[best]) else spare
        if policy := _fit_under(fair_caps, model, planner):
            fair, interrupted = f"{label} (like for like)", policy.report.interrupted
            fitted[fair] = policy
            results = evaluate(model, fitted | rules, settings)
        else:
            notes.insert(0, "That gain is not like for like: no fit lost as few jobs as the rule.")
    summing_up = verdict(results, list(rules), best, fair)

    bound_note = ""
    if find_optimum and not interrupted:
        with terminal.progress():
            results, bound_note = _add_optimum_or_bound(model, results, best, caps)

    show_results(model, results, as_json, output, notes=[summing_up, *notes, bound_note])
    if page:
        from planners.reporting.page import render_page  # only now is matplotlib needed

        network, name = require_network(model, "--report"), fair or best
        remarks = " ".join([*notes, bound_note])
        html = render_page(network, results, name, fitted[name], summing_up, remarks, command)
        storage.write_text(page, html)


def _cheap_to_solve(model: BaseModel) -> bool:
    """Whether exact evaluation takes about as long as simulation, or less."""
    network = Domain.of(model).network
    # With one server to a queue, a rule may randomise, and then all joint actions are weighed.
    few_choices = model.n_actions <= (256 if network is None or network.table.simple else 2**62)
    return few_choices and count_states(model) <= CHEAP_STATES


def _tuned_rules(
    model: BaseModel, caps: Mapping[str, Any], settings: Mapping[str, Any]
) -> dict[str, Tuned]:
    """The rules with thresholds, tuned under the caps on numbers that no evaluation uses."""
    validator = Validator(model, Streams(settings["seed"]), executor=settings["executor"])
    with terminal.progress():
        return tuned_rules(model, validator, Limits(model, Constrained(**caps)), Clock())


def _can_cap(model: BaseModel, planner: Any) -> bool:
    if isinstance(planner, ExactSolver):
        return count_states(model) <= AFFORDABLE_CONSTRAINED_STATES
    return isinstance(planner, Constrained)


def _fit_under(caps: Mapping[str, float], model: BaseModel, planner: Any) -> Policy | None:
    """The planner's policy under further caps, or None if it cannot meet them."""
    afresh = {"checkpoint": None} if hasattr(planner, "checkpoint") else {}
    with terminal.progress():
        logger.info("Fitting again, to lose no more jobs than the best rule")
        try:
            policy: Policy = dataclasses.replace(planner, **caps, **afresh).fit(model)
        except ValueError as error:
            if not blame.is_refusal(error):
                raise
            warnings.warn(f"the like-for-like fit is left out: {error}", stacklevel=1)
            return None
    return policy


def _fit_all(
    model: BaseModel, planners: Mapping[str, Any], skip_refusals: bool
) -> dict[str, Policy]:
    fitted: dict[str, Policy] = {}
    with terminal.progress():
        for name, planner in planners.items():
            try:
                fitted[name] = planner.fit(model)
            except (ValueError, TypeError) as error:
                if not (skip_refusals and fitted and blame.is_refusal(error)):
                    raise
                warnings.warn(f"{name} is left out: {error}", stacklevel=1)
    return fitted


def evaluate(
    model: BaseModel, policies: Mapping[str, Policy], settings: Mapping[str, Any]
) -> Comparison:
    """Call `alp_gym.compare` with these settings, and show its progress."""
    with terminal.progress():
        logger.info("Evaluating %s", ", ".join(policies))
        return alp_gym.compare(model, policies, **settings)


def _add_optimum_or_bound(
    model: BaseModel, results: Comparison, best: str, caps: Mapping[str, Any]
) -> tuple[Comparison, str]:
    """The results with the optimum or a lower bound, if one is in reach, and a note on it."""
    own = results[best]
    affordable = AFFORDABLE_CONSTRAINED_STATES if caps else AFFORDABLE_STATES
    if count_states(model) <= affordable:
        logger.info("Finding the optimum")
        level = min((abs(one.average_loss) for one in results.values() if one.stable), default=0.0)
        tolerance = _OPTIMUM_TOLERANCE * level or 1e-9
        solver = ExactSolver(tolerance=tolerance, time_budget=_OPTIMUM_SECONDS, **caps)
        try:
            with warnings.catch_warnings(action="ignore"):
                report = solver.fit(model).report
        except ValueError as error:
            if not blame.is_refusal(error):
                raise
            return results, f"No optimum was found: {error}."
        if report.converged and np.ndim(report.average_loss) == 0:
            bounds = " and ".join(f"{cap:.3%} {_CAPPED[name]}" for name, cap in caps.items())
            within = f" with at most {bounds}" if caps else ""
            note = f"The optimum{within} is {report.average_loss:.5g}."
            if caps and results[results.best].average_loss < report.average_loss - tolerance:
                note += " A true loss below it comes from losing more jobs than that."
            return dataclasses.replace(results, optimum=report.average_loss), note
        bound = float(np.min(report.lower_bound))
    else:
        try:
            bound = lower_bound(model.underlying)
        except (NoBoundError, checks.InputTypeError) as error:
            return results, f"The optimum is out of reach, and there is no lower bound: {error}."
    note = f"No policy can be below {bound:.5g}; this lower bound may be loose."
    if not caps and own.average_loss + 2 * own.half_width < bound:
        note += " The losses above are under it, so their runs were too short to settle."
    return dataclasses.replace(results, lower_bound=bound), note


def show_results(
    model: BaseModel,
    results: Comparison,
    as_json: bool,
    output: str | None,
    notes: Sequence[str] = (),
) -> None:
    """Print the results, and save them if asked.

    Args:
        model: The problem on which they were found.
        results: The evaluations.
        as_json: Whether to print JSON in place of tables and notes.
        output: A `.json` or `.csv` file to save them in, if any.
        notes: Sentences to print under the tables.
    """
    if as_json:
        sys.stdout.write(results.to_json())
    else:
        _print_tables(model, results)
        terminal.print_lines(*filter(None, notes), *_notes_on_precision(results))
    if output:
        results.save(output)


def _print_tables(model: BaseModel, results: Comparison) -> None:
    """The policies, and for a single policy also its mean queue lengths."""
    network = Domain.of(model).network
    title = summary.headline(network.network) if network else f"{count_states(model):,.0f} states"
    terminal.print_lines(title)
    terminal.print_table(table(results))
    best = results[results.best]
    if len(results) == 1 and results.queues and best.stable:
        means = map(text.with_error, best.queue_lengths, best.queue_half_widths)
        rows = zip(results.queues, means, strict=True)
        terminal.print_table([("queue", "mean length"), *rows])


def _notes_on_precision(results: Comparison) -> list[str]:
    notes = []
    rough = [name for name, result in results.items() if result.stable and not result.converged]
    if rough:
        notes.append(f"Short of the precision asked for, so raise --max-steps: {', '.join(rough)}.")
    if results[results.best].method == "simulation":
        notes.append("± is the half-width of a 95% interval.")
    return notes
