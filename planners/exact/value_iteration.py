"""Relative value iteration (Puterman 1994, section 8.5), in the notation of `bellman`.

    repeat:
        r = Th − h
        stop if max r − min r is small enough
        h = h + ω r, less a constant

The step ω is just under 1 / (the largest chance that a step changes the state). That keeps a sweep
monotone, and makes a periodic chain aperiodic.

The last line is accelerated. A *stretch* of sweeps removes the errors that decay fast. The slow
ones that remain are few, so an Anderson step (Walker and Ni, 2011) over the last stretches removes
them in far fewer sweeps. Anderson steps need not converge. So the iterate with the closest bounds
is kept, and after a *setback* the iteration starts again from it, with longer stretches. On
a large grid, each stretch before a setback begins with the coarse correction of `aggregation`.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from alp_gym.exact.iteration import Anderson
from alp_gym.support.arrays import Floats
from planners.exact.bellman import ROUNDING, TUNING, BellmanOperator, ValueEstimate

logger = logging.getLogger(__name__)


def value_iteration(
    operator: BellmanOperator,
    start: Floats | float,
    gap: float,
    may_continue: Callable[[], bool],
    max_sweeps: float,
) -> ValueEstimate:
    """Sweep until the bounds are close, a limit is reached, or progress has stopped.

    Args:
        operator: T.
        start: The first values, by state.
        gap: How close the least and the largest entry of Th − h must come.
        may_continue: Whether there is time for another stretch.
        max_sweeps: The most sweeps to make.
    """
    best = ValueEstimate(operator.lift(start), -math.inf, math.inf, 0, rounding=0.0)
    sweeps, milestone = 1, math.inf
    for stretch in TUNING.stretches:
        deadline = TUNING.patience + 1
        iterates = _iterates(operator, best.values, stretch, sweeps, max_sweeps)
        for turn, iterate in enumerate(iterates):
            sweeps = iterate.iterations
            if iterate.width < best.width:
                best = iterate
            if _is_close(best, gap) or sweeps >= max_sweeps or not may_continue():
                return _with_policy(operator, best, sweeps, gap)
            if best.width <= milestone / 2:
                milestone, deadline = best.width, turn + TUNING.patience
                logger.debug("sweep %d: between %.8g and %.8g", sweeps, best.low, best.high)
            if turn >= deadline or iterate.width > TUNING.divergence * best.width:
                break  # This is a setback.
    return _with_policy(operator, best, sweeps, gap)


def _iterates(
    operator: BellmanOperator, h: Floats, stretch: int, sweeps: int, max_sweeps: float
) -> Iterator[ValueEstimate]:
    """The values after each Anderson step, with their bounds. `sweeps` counts the first sweep."""
    cells, spare = operator.cells, operator.lift(0.0)
    anderson = Anderson(len(h[cells]), TUNING.depth)
    follows_policies = operator.follows_safely or stretch == TUNING.stretches[0]
    while True:
        image = np.zeros(len(h))
        operator.sweep(h, image)
        change = np.subtract(image[cells], h[cells], out=spare[cells])
        yield _bounds(h, change, operator.relaxation, sweeps)

        rest = int(min(stretch - 1, max_sweeps - sweeps - 1))
        followed = operator.follow(image, change, rest) if follows_policies else 0
        if not followed:
            for _ in range(rest):
                operator.sweep(image, spare)
                image, spare = spare, image
        sweeps += 1 + (followed or rest)
        if follows_policies and operator.restless:
            image[cells] -= image[cells].mean() - h[cells].mean()
            h = image
            anderson.forget()
        else:
            h = _anderson_step(anderson, h, image, cells)


def _bounds(h: Floats, change: Floats, relaxation: float, sweeps: int) -> ValueEstimate:
    """The bounds that `h` gives, from the change ω (Th − h) of one sweep."""
    low, high = change.min() / relaxation, change.max() / relaxation
    return ValueEstimate(h, low, high, sweeps, rounding=ROUNDING * max(h.max(), -h.min()))


def _anderson_step(anderson: Anderson, h: Floats, image: Floats, cells: slice) -> Floats:
    """The next values, given that a stretch took `h` to `image`.

    All values rise by the gain in each sweep. Taking their mean rise off makes them relative.
    """
    residual = image[cells] - h[cells]
    rise = residual.mean()
    residual -= rise
    image[cells] -= rise
    proposal = np.zeros(len(h))
    proposal[cells] = anderson.propose(image[cells], residual)
    return proposal


def _is_close(estimate: ValueEstimate, gap: float) -> bool:
    return bool(estimate.width <= max(gap, TUNING.relative_resolution * abs(estimate.high)))


def _with_policy(
    operator: BellmanOperator, best: ValueEstimate, sweeps: int, gap: float
) -> ValueEstimate:
    """The result: the best values by state, and their greedy actions."""
    return replace(
        best,
        values=operator.by_state(best.values).ravel(),
        actions=operator.actions(best.values),
        iterations=sweeps,
        converged=_is_close(best, gap),
        rounding=None,
    )
