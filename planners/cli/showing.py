"""Prints and saves what the studies find.

With `as_json`, each function prints JSON in place of tables and sentences. Its other arguments name
the files to write, if any, and give the command line that a page quotes. matplotlib is imported
only for a picture or a page.
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.table import alike, footnotes, marked, percent, table
from alp_gym.models.base import BaseModel
from alp_gym.networks.description import Network
from alp_gym.networks.model import network_of, require_network
from alp_gym.networks.rules import STANDARD
from alp_gym.support import formats, storage, text
from planners.cli import outputs, terminal
from planners.reporting import summary
from planners.reporting.log_check import CheckedModel
from planners.reporting.rules.policy import ShortRule
from planners.reporting.sections import Section, rule_part
from planners.reporting.waits import note_on_those_left, waits_table
from planners.reporting.what_if import WhatIf
from planners.studies.findings import Findings
from planners.studies.tracing import Frontier

ON_INTERVALS = "± is the half-width of a 95% interval."


def show_findings(
    found: Findings,
    as_json: bool,
    output: str | None,
    rule_file: str | None,
    page: str | None,
    command: str,
) -> None:
    """Show a comparison. Its page is about the policy that leads the summary."""
    plan, results, name, rule = found.plan, found.results, found.leader, found.short_rule
    if rule and rule_file:
        outputs.save_rule(rule, rule_file)
    if not as_json:
        print_briefing(found, rule_file)
    words, notes = rule.words if rule else (), [found.summary, *found.notes]
    _show_results(plan.model, results, as_json, output, words, notes, name)
    if page:
        from planners.reporting.page import render_page

        network, rules = (
            require_network(plan.model, "--report"),
            (plan.goals.best(results, found.rules), plan.goals.baseline),
        )
        shown = {name: found.policy} | {one: found.rules[one] for one in rules if one}
        html = render_page(network, results, shown, found.briefing(), command, plan.span)
        storage.write_text(page, html)


def print_briefing(found: Findings, rule_file: str | None) -> None:
    """Print the decision, the targets, the cost and the short rule."""
    saving = f"Saved {rule_file}." if rule_file else "To keep this rule, add --save-rule FILE."
    briefing = found.briefing(saving)
    terminal.print_lines(briefing.decision)
    terminal.print_sections(briefing.sections)
    terminal.print_lines("")


def show_policy(
    model: BaseModel,
    policy: Any,
    results: Comparison,
    as_json: bool,
    output: str | None,
    rule_file: str | None,
) -> None:
    """Show one policy's evaluation, and the words of a written rule that is not a standard one."""
    words = policy.words if getattr(policy, "kind", None) == ShortRule.kind else ()
    _show_results(model, results, as_json, output, words)
    if not as_json and set(policy.clauses) - set(STANDARD.values()):
        terminal.print_sections([Section("The rule", "", parts=[rule_part(policy)])])
    if rule_file:
        outputs.save_rule(policy, rule_file)
        terminal.print_lines(*[f"Saved {rule_file}."] * (not as_json))


def show_what_if(
    study: WhatIf,
    as_json: bool,
    output: str | None,
    plot: str | None,
    page: str | None,
    command: str,
) -> None:
    """Show the comparisons at several values in one table."""
    if as_json:
        sys.stdout.write(study.to_json())
    else:
        terminal.print_table(study.table(), text_columns=len(study.varied) + 1)
        terminal.print_lines(*study.answer(), *study.notes(), ON_INTERVALS)
    if output:
        study.save(output)
    if plot or page:
        from planners.reporting import what_if_page

        if plot:
            _save_figure(what_if_page.draw(study), plot)
        if page:
            storage.write_text(page, what_if_page.render(study, command))


def show_checked_model(
    found: CheckedModel, output: str | None, page: str | None, command: str
) -> None:
    """Save a network from a log, and show its check."""
    if output:
        found.save(output)
    if page:
        from planners.reporting.page import page_of

        storage.write_text(
            page, page_of(found.network.name, found.summary, found.sections(), command)
        )
    terminal.print_lines(found.summary)
    terminal.print_sections(found.sections())
    terminal.print_lines(*(f"Saved {path}." for path in (output, page) if path))


def show_frontier(found: Frontier, as_json: bool, plot: str) -> None:
    """Plot a frontier, and show its points."""
    from planners import plots

    _save_figure(plots.frontier(found.curves, found.rules), plot)
    if as_json:
        sys.stdout.write(found.results.to_json())
    else:
        terminal.print_table(table(found.results))
        terminal.print_lines(f"Saved {plot}.")


def _save_figure(figure: Any, path: str) -> None:
    with storage.atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=130)


def show_returns(name: str, results: Comparison, as_json: bool, output: str | None) -> None:
    """Show a comparison on an environment with no known model."""
    title = f"{name}: the mean total reward of {results[results.best].episodes:,} episodes"
    _show_results(title, results, as_json, output)


def _show_results(
    problem: BaseModel | str,
    results: Comparison,
    as_json: bool,
    output: str | None,
    words: Sequence[str] = (),
    notes: Sequence[str] = (),
    leader: str | None = None,
) -> None:
    """Show some evaluations.

    Args:
        problem, results: The model or its title, and the evaluations on it.
        as_json, output: See above. The file is `.json` or `.csv`.
        words: Those of a short rule among the policies, which go into the JSON.
        notes: Sentences to print under the tables.
        leader: The policy whose waits to print. By default it is the best.
    """
    stored = results.to_json()
    if words:
        stored = formats.strict_json({**json.loads(stored), "short_rule": words})
    if as_json:
        sys.stdout.write(stored)
    else:
        own = None if isinstance(problem, str) else network_of(problem)
        title = problem if isinstance(problem, str) else summary.title(problem)
        _print_tables(title, results, leader or results.best, own.network if own else None)
        terminal.print_lines(*notes, *_notes_on_precision(results))
    if output and Path(output).suffix.lower() == ".json":
        storage.write_text(output, stored)
    elif output:
        results.save(output)


def _print_tables(title: str, results: Comparison, leader: str, network: Network | None) -> None:
    """The policies, for a single policy its mean queue lengths, and the leader's waits."""
    terminal.print_lines(title)
    terminal.print_table(table(results))
    best = results[leader]
    if len(results) == 1 and results.queues and best.stable:
        means = map(text.with_error, best.queue_lengths, best.queue_half_widths)
        rows = [
            (q, marked(mean, best, f"length of {q}"))
            for q, mean in zip(results.queues, means, strict=True)
        ]
        terminal.print_table([("queue", "mean length"), *rows])
    if network and network.resources and best.stable:
        used = map(
            percent,
            best.utilisation[len(network.servers) :],
            best.utilisation_half_widths[len(network.servers) :],
        )
        terminal.print_lines(
            *(
                f"Of {one.name}, {share} are in use under {leader}."
                for one, share in zip(network.resources, used, strict=True)
            )
        )
    if best.waits:
        terminal.print_lines(f"Waits under {leader}:")
        terminal.print_table(waits_table(best))
    terminal.print_lines(*note_on_those_left(best), *alike(results), *footnotes(results))


def _notes_on_precision(results: Comparison) -> list[str]:
    notes = []
    rough = [name for name, result in results.items() if result.stable and not result.converged]
    if rough:
        notes.append(f"Short of the precision asked for, so raise --max-steps: {', '.join(rough)}.")
    if any(result.method == "simulation" for result in results.values()):
        notes.append(ON_INTERVALS)
    return notes
