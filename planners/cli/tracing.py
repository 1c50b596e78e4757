"""The `frontier` command: the least average loss under each of several caps on the drop share."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import alp_gym
from alp_gym.evaluation.comparison import table
from alp_gym.evaluation.exact import require_exact
from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import UNBOUNDED, count_states
from alp_gym.networks.model import require_network
from alp_gym.policies.base import Policy
from alp_gym.support import checks, storage
from alp_gym.support.parallel import single_threaded_blas
from planners import plots
from planners.cli import blame, comparing, entrants, terminal
from planners.cli.optimum import AFFORDABLE_CONSTRAINED_STATES
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Clock
from planners.common.starts import simple_policies
from planners.exact.dual_program import ColumnGeneration
from planners.exact.planner import ExactSolver
from planners.exact.unconstrained import UnconstrainedSolver

_SHARES = (0.75, 0.5, 0.25)
"""The default caps, as shares of what the best policy without a cap drops."""
_TOLERANCE = 5e-3
"""The exact solver's tolerance, which need be no finer than a plot can show."""


def _fitter(model: BaseModel, planner: Any) -> Callable[[float | None], Policy]:
    """From a cap to a policy. The exact solver reuses its policies from cap to cap."""
    if not isinstance(planner, ExactSolver):
        return lambda cap: dataclasses.replace(planner, max_drop=cap).fit(model)
    solver = ColumnGeneration(UnconstrainedSolver(model, None, _TOLERANCE, None, Clock()))

    def fit(cap: float | None) -> Policy:
        policy, _ = solver.solve(Limits(model, Constrained(max_drop=1.0 if cap is None else cap)))
        return policy

    return fit


def _capped(
    fit: Callable[[float | None], Policy], label: str, caps: Sequence[float]
) -> Iterator[tuple[float, Policy]]:
    """The policy for each cap, from the loosest down to the first that cannot be met."""
    for cap in sorted(caps, reverse=True):
        try:
            yield cap, fit(cap)
        except ValueError as error:
            if not blame.is_refusal(error):
                raise
            warnings.warn(f"{label}: {error}", stacklevel=1)
            return


def frontier(
    model: BaseModel,
    picked: Sequence[str],
    caps: Sequence[float],
    fits: Mapping[str, Any],
    judge: Mapping[str, Any],
    output: str,
    as_json: bool,
) -> None:
    """Fit each planner under each cap, and plot average loss against drop share.

    Args:
        model: A network with buffers.
        picked: The planners' names. By default they are dual, and exact if the model is small.
        caps: The caps on the drop share. By default they follow from the first planner's drops.
        fits, judge: The settings of the fits, and of their evaluation.
        output: The path of the picture.
        as_json: Whether to print JSON in place of a table.
    """
    ending = checks.one_of(
        "--output's ending", Path(output).suffix.lower(), (".png", ".svg", ".pdf")
    )
    storage.require_writable(output)
    caps = [checks.number("--caps", cap, 0, 1) for cap in caps]
    if min(require_network(model, "a frontier").bounds) >= UNBOUNDED:
        raise ValueError(
            "this network has no buffers, so it drops nothing; give it some with --buffers"
        )
    if judge["method"] == "exact":
        require_exact(model)
    small = not model.not_markov and count_states(model) <= AFFORDABLE_CONSTRAINED_STATES
    planners = entrants.chosen(
        picked or ["exact"] * small + ["dual"], False, {**fits, "max_drop": 1.0}
    )
    comparing.require_fit_for(model, planners)
    policies, curves = simple_policies(model), {label: [label] for label in planners}
    rules = list(policies)
    with terminal.progress(), single_threaded_blas():
        for label, planner in planners.items():
            fit = _fitter(model, planner)
            policies[label] = fit(None)
            if not caps:
                drops = alp_gym.evaluate(model, policies[label], **judge).drop_share
                caps = [float(f"{share * drops:.3g}") for share in _SHARES]
            for cap, policy in _capped(fit, label, caps):
                curves[label].append(f"{label}, cap {100 * cap:g}%")
                policies[curves[label][-1]] = policy
    results = comparing.evaluate(model, policies, judge)
    lines = {label: [results[name] for name in names] for label, names in curves.items()}
    with storage.atomic_write(output) as file:
        plots.frontier(lines, {name: results[name] for name in rules}).savefig(
            file, format=ending[1:], dpi=130
        )
    if as_json:
        sys.stdout.write(results.to_json())
    else:
        terminal.print_table(table(results))
        terminal.print_lines(f"Saved {output}.")
