"""Prints and saves the results of the commands `compare` and `evaluate`."""

import sys
from collections.abc import Sequence

from alp_gym.evaluation.comparison import Comparison, table
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import require_network
from alp_gym.policies.domain import Domain
from alp_gym.support import storage, text
from planners.cli import terminal
from planners.cli.comparing import Findings, Plan
from planners.reporting import summary
from planners.reporting.verdict import best_meeting
from planners.reporting.waits import waits_table

ON_INTERVALS = "± is the half-width of a 95% interval."


def show_findings(
    plan: Plan,
    findings: Findings,
    as_json: bool,
    output: str | None,
    page: str | None,
    command: str,
) -> None:
    """Show a comparison.

    Args:
        plan: What was compared.
        findings: What the comparison found.
        as_json, output: See `show_results`.
        page: Where to write the report on the policy that leads the summary, if anywhere.
        command: The command line, which the report quotes.
    """
    model, results, name = plan.model, findings.results, findings.leader
    show_results(model, results, as_json, output, [findings.summary, *findings.notes], name)
    if page and name:
        from planners.reporting.page import render_page  # only now is matplotlib needed

        network, policy = require_network(model, "--report"), findings.fitted[name]
        remarks, rule = " ".join(findings.notes), best_meeting(results, findings.rules, plan.levels)
        rival, start = {rule: findings.rules[rule]}, plan.settings["start"]
        html = render_page(
            network, results, name, policy, findings.summary, remarks, command, rival, start
        )
        storage.write_text(page, html)


def show_results(
    model: BaseModel,
    results: Comparison,
    as_json: bool,
    output: str | None,
    notes: Sequence[str] = (),
    leader: str | None = None,
) -> None:
    """Print the results, and save them if asked.

    Args:
        model: The problem on which they were found.
        results: The evaluations.
        as_json: Whether to print JSON in place of tables and notes.
        output: A `.json` or `.csv` file to save them in, if any.
        notes: Sentences to print under the tables.
        leader: The policy whose waits to print. By default it is the best.
    """
    if as_json:
        sys.stdout.write(results.to_json())
    else:
        _print_tables(model, results, leader or results.best)
        terminal.print_lines(*filter(None, notes), *_notes_on_precision(results))
    if output:
        results.save(output)


def _print_tables(model: BaseModel, results: Comparison, leader: str) -> None:
    """The policies, for a single policy its mean queue lengths, and the leader's waits."""
    network = Domain.of(model).network
    title = summary.headline(network.network) if network else f"{count_states(model):,.0f} states"
    terminal.print_lines(title)
    terminal.print_table(table(results))
    best = results[leader]
    if len(results) == 1 and results.queues and best.stable:
        means = map(text.with_error, best.queue_lengths, best.queue_half_widths)
        rows = zip(results.queues, means, strict=True)
        terminal.print_table([("queue", "mean length"), *rows])
    if best.waits:
        terminal.print_lines(f"Waits under {leader}:")
        terminal.print_table(waits_table(best))


def _notes_on_precision(results: Comparison) -> list[str]:
    notes = []
    rough = [name for name, result in results.items() if result.stable and not result.converged]
    if rough:
        notes.append(f"Short of the precision asked for, so raise --max-steps: {', '.join(rough)}.")
    if any(result.method == "simulation" for result in results.values()):
        notes.append(ON_INTERVALS)
    return notes
