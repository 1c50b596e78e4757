"""What a comparison measures its policies against: the optimum, or else a lower bound."""

import dataclasses
import logging
import warnings
from collections.abc import Mapping

import numpy as np

from alp_gym.evaluation.comparison import Comparison
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.models.protocol import count_states
from alp_gym.networks.model import network_of
from alp_gym.policies.base import Policy
from alp_gym.support import checks
from alp_gym.tabular.export import tabulate
from planners.bound import NoBoundError, lower_bound
from planners.common.refusals import is_refusal
from planners.exact.grid import has_stencil
from planners.exact.planner import NEEDS, ExactSolver
from planners.reporting.goals import Goals

logger = logging.getLogger(__name__)

AFFORDABLE_STATES = 1_500_000
"""Up to this size, a comparison also solves for the optimum."""
AFFORDABLE_CONSTRAINED_STATES = 100_000
"""The same under a cap, which takes a solution at each of many prices."""
_OPTIMUM_SECONDS = 60
_OPTIMUM_TOLERANCE = 2e-5
"""As a share of the loss. The optimum is shown to five digits."""
_CAPPED = {"max_drop": "dropped", "max_abandon": "abandoning"}
_FEW_PAIRS = 20_000


def add_optimum_or_bound(
    model: BaseModel, results: Comparison, best: str, goals: Goals
) -> tuple[Comparison, str]:
    """The results with the optimum or a lower bound, if one is in reach, and a note on it.

    Args:
        model, results, best: The problem, the evaluations, and the name of the best fitted policy.
        goals: The optimum keeps to their caps, but not to their service levels.
    """
    own, caps = results[best], goals.caps
    if own.horizon is not None:
        return results, "The optimum and the lower bound are for the long run, and are left out."
    if model.not_markov and not model.lacks(*NEEDS):
        return results, "With schedules, only the exact solver as a planner finds the optimum."
    if model.not_markov:
        return results, (
            "There is no optimum or lower bound to show, because this key makes the network other "
            f"than Markov: {model.not_markov}."
        )
    if Offer.SUCCESSORS not in model.offers:
        return results, "There is no optimum to show, because the model can only be simulated."
    affordable = AFFORDABLE_CONSTRAINED_STATES if caps else AFFORDABLE_STATES
    if count_states(model) <= affordable:
        logger.info("Finding the optimum")
        level = min((abs(one.average_loss) for one in results.values() if one.stable), default=0.0)
        tolerance = _OPTIMUM_TOLERANCE * level or 1e-9
        solver = ExactSolver(tolerance=tolerance, time_budget=_OPTIMUM_SECONDS, **caps)
        try:
            with warnings.catch_warnings(action="ignore"):
                report = solver.fit(_quickest_form(model)).report
        except ValueError as error:
            if not is_refusal(error):
                raise
            return results, f"No optimum was found: {error}."
        if report.converged and np.ndim(report.average_loss) == 0:
            bounds = " and ".join(f"{cap:.3%} {_CAPPED[name]}" for name, cap in caps.items())
            within = f" with at most {bounds}" if caps else ""
            if goals.levels:
                note = (
                    f"Without the service level, the optimum{within} is {report.average_loss:.5g}."
                )
                return dataclasses.replace(results, lower_bound=report.average_loss), note
            note = f"The optimum{within} is {report.average_loss:.5g}."
            if caps and results[results.best].average_loss < report.average_loss - tolerance:
                note += " A true loss below it comes from losing more jobs than that."
            return dataclasses.replace(results, optimum=report.average_loss), note
        bound = float(np.min(report.lower_bound))
    elif network_of(model) is None:
        return results, "The optimum is out of reach, and only a network has a lower bound."
    else:
        try:
            bound = lower_bound(model.underlying)
        except (NoBoundError, checks.InputTypeError) as error:
            return results, f"The optimum is out of reach, and there is no lower bound: {error}."
    note = f"No policy can be below {bound:.5g}; this lower bound may be loose."
    if not caps and own.average_loss + 2 * own.half_width < bound:
        note += " The losses above are under it, so their runs were too short to settle."
    return dataclasses.replace(results, lower_bound=bound), note


def notes_on_exact_fits(fitted: Mapping[str, Policy]) -> list[str]:
    """A sentence for each exact solution that gave buffers to unbounded queues, or that counted on
    the exact time."""
    notes = [
        f"The optimum is {policy.report.average_loss:.5g} for a policy that sees the exact time. "
        f"The {name} policy sees only the slot of the schedules, and so may lose more."
        for name, policy in fitted.items()
        if policy.report.details.get("exact_time")
    ]
    for report in (policy.report for policy in fitted.values()):
        if buffers := report.details.get("buffers"):
            sizes = ", ".join(f"{name}: {size}" for name, size in buffers.items())
            change = report.details["change"]
            loss = report.details.get("value", report.average_loss)
            moved = "" if change is None else f", and their last growth moved it by {change:.2g}"
            notes.append(
                f"With buffers ({sizes}) the optimum is {loss:.5g}{moved}. For "
                "unbounded queues that is an estimate, and no bound."
            )
    return notes


def sweeps_a_grid(model: BaseModel) -> bool:
    """Whether the optimum is found with the stencil's kernels.

    A small network is listed and solved sooner than those compile.
    """
    if model.lacks(Offer.SUCCESSORS) or (states := count_states(model)) > AFFORDABLE_STATES:
        return False
    return states * model.n_actions > _FEW_PAIRS and has_stencil(model)


def _quickest_form(model: BaseModel) -> BaseModel:
    return tabulate(model) if has_stencil(model) and not sweeps_a_grid(model) else model
