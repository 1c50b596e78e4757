"""What each command does, once its options are read."""

import dataclasses
import logging
import sys
from typing import Any

import alp_gym
from alp_gym.evaluation.estimate import MIN_STEPS
from alp_gym.models.protocol import Model, count_states
from alp_gym.policies.base import Policy
from alp_gym.support import checks, storage, text
from planners.cli import inputs, terminal
from planners.dual.planner import DualALP
from planners.starts import simple_policies

logger = logging.getLogger(__name__)
Settings = dict[str, Any]


def fitting(seed: int, time_budget: str | None) -> Settings:
    """The planners' settings."""
    return {"seed": seed, "time_budget": inputs.number("--time-budget", time_budget)}


def judging(seed: int, exact: bool, precision: str, max_steps: str | None) -> Settings:
    """The evaluation's settings, checked before a fit takes its time."""
    steps = inputs.number("--max-steps", max_steps)
    return {
        "seed": seed,
        "method": "exact" if exact else "simulation",
        "precision": checks.number("--precision", inputs.number("--precision", precision), 0, 1),
        "max_steps": None if steps is None else checks.whole("--max-steps", steps, MIN_STEPS),
    }


def _show(model: Model, comparison: alp_gym.Comparison, as_json: bool) -> None:
    if as_json:
        sys.stdout.write(comparison.to_json())
        return
    terminal.print_lines(f"{count_states(model):,.0f} states")
    terminal.print_table(comparison.table())


def compare(model: Model, fits: Settings, judge: Settings, as_json: bool) -> None:
    """See `commands.compare`."""
    with terminal.progress():
        policies = {"dual ALP": DualALP(**fits).fit(model), **simple_policies(model)}
        logger.info("Evaluating")
        comparison = alp_gym.compare(model, policies, **judge)
    _show(model, comparison, as_json)


def fit(model: Model, fits: Settings, output: str, as_json: bool) -> None:
    """See `commands.fit`."""
    storage.require_writable(output)
    with terminal.progress():
        policy = DualALP(**fits).fit(model)
    policy.save(output)
    report = policy.report
    if as_json:
        summary = dataclasses.asdict(dataclasses.replace(report, values=None))
        sys.stdout.write(storage.strict_json({"output": output, **summary}))
        return
    ending = "was interrupted after" if report.interrupted else "took"
    terminal.print_lines(f"Saved {output}. The fit {ending} {report.seconds:.1f} s.")
    if report.average_loss is not None:
        loss = text.with_error(report.average_loss, report.half_width or 0.0)
        drops = "" if report.drop_share is None else f", drop share {report.drop_share:.2%}"
        terminal.print_lines(f"In the fit: loss {loss}{drops}. `alp-gym evaluate` uses fresh runs.")


def evaluate(model: Model, name: str, policy: Policy, judge: Settings, as_json: bool) -> None:
    """See `commands.evaluate`."""
    with terminal.progress():
        comparison = alp_gym.compare(model, {name: policy}, **judge)
    _show(model, comparison, as_json)


def export(model: Model, output: str, as_json: bool) -> None:
    """See `commands.export`."""
    storage.require_writable(output)
    with terminal.progress():
        table = alp_gym.export_model(model)
        table.save(output)
    (pairs, states), entries = table.transitions.shape, table.transitions.nnz
    if as_json:
        summary = {"output": output, "states": states, "pairs": pairs, "transitions": entries}
        sys.stdout.write(storage.strict_json(summary))
    else:
        sizes = f"{states:,} states, {pairs:,} pairs, {entries:,} transitions"
        terminal.print_lines(f"Saved {output}: {sizes}.")
