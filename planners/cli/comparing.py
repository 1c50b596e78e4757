"""The work of the commands `compare` and `evaluate`."""

import dataclasses
import logging
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import alp_gym
from alp_gym.evaluation.comparison import Comparison, table
from alp_gym.evaluation.exact import require_exact
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import require_network
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.support import checks, storage, text
from planners.bound import NoBoundError, lower_bound
from planners.cli import blame, terminal
from planners.common.starts import simple_policies
from planners.exact.planner import ExactSolver
from planners.reporting import summary
from planners.reporting.verdict import verdict

logger = logging.getLogger(__name__)

AFFORDABLE_STATES = 1_500_000
"""Up to this size, a comparison also solves for the optimum."""
AFFORDABLE_CONSTRAINED_STATES = 100_000
"""The same under a cap on drops, which takes a solution at each of many prices."""
_OPTIMUM_SECONDS = 60
_OPTIMUM_TOLERANCE = 2e-5
"""As a share of the loss. The optimum is shown to five digits."""


def compare(
    model: BaseModel,
    planners: Mapping[str, Any],
    settings: Mapping[str, Any],
    *,
    skip_refusals: bool,
    find_optimum: bool,
    as_json: bool,
    output: str | None,
    page: str | None,
    command: str,
) -> None:
    """Fit the planners, evaluate their policies beside the standard rules, and show the results.

    Args:
        model: The problem.
        planners: The planners, by the names under which their policies are shown.
        settings: The keyword arguments of `alp_gym.compare`.
        skip_refusals: Whether a planner after the first may refuse the model, and be left out.
        find_optimum: Whether to look for the optimum, or else a lower bound.
        as_json, output: See `show_results`.
        page: Where to write the report on the best fitted policy, if anywhere.
        command: The command line, which the report quotes.
    """
    if settings["method"] == "exact":
        require_exact(model)
    rules = simple_policies(model)
    fitted = _fit_all(model, planners, skip_refusals)
    results = evaluate(model, fitted | rules, settings)
    best = min(fitted, key=lambda name: results[name].average_loss)
    sentence = verdict(results, list(rules), best)

    bound_note = ""
    interrupted = any(policy.report.interrupted for policy in fitted.values())
    if find_optimum and not interrupted:
        first_planner = next(iter(planners.values()))
        max_drop = getattr(first_planner, "max_drop", None)
        with terminal.progress():
            results, bound_note = _add_optimum_or_bound(model, results, best, max_drop)

    show_results(model, results, as_json, output, notes=[sentence, bound_note])
    if page:
        from planners.reporting.page import render_page  # only now is matplotlib needed

        network = require_network(model, "--report")
        html = render_page(network, results, best, fitted[best], sentence, bound_note, command)
        storage.write_text(page, html)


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
    model: BaseModel, results: Comparison, best: str, max_drop: float | None
) -> tuple[Comparison, str]:
    """The results with the optimum or a lower bound, if one is in reach, and a note on it."""
    own = results[best]
    affordable = AFFORDABLE_STATES if max_drop is None else AFFORDABLE_CONSTRAINED_STATES
    if count_states(model) <= affordable:
        logger.info("Finding the optimum")
        tolerance = _OPTIMUM_TOLERANCE * abs(own.average_loss) or 1e-9
        solver = ExactSolver(tolerance=tolerance, time_budget=_OPTIMUM_SECONDS, max_drop=max_drop)
        with warnings.catch_warnings(action="ignore"):
            report = solver.fit(model).report
        if report.converged and np.ndim(report.average_loss) == 0:
            within = "" if max_drop is None else f" with at most {max_drop:.3%} dropped"
            note = f"The optimum{within} is {report.average_loss:.5g}."
            return dataclasses.replace(results, optimum=report.average_loss), note
        bound = float(np.min(report.lower_bound))
    else:
        try:
            bound = lower_bound(model.underlying)
        except (NoBoundError, checks.InputTypeError) as error:
            return results, f"The optimum is out of reach, and there is no lower bound: {error}."
    note = f"No policy can be below {bound:.5g}; this lower bound may be loose."
    if max_drop is None and own.average_loss + 2 * own.half_width < bound:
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
