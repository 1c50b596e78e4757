"""Relative value iteration, with Anderson steps between stretches of plain sweeps.

A sweep is over-relaxed by the chance that a step changes nothing, which keeps it monotone and
makes a periodic chain aperiodic. A stretch of sweeps removes the fast errors. The slow ones that
remain are few, so mixing the last stretches removes them in far fewer sweeps.
"""

import logging
import math
from collections.abc import Callable

import numpy as np

from alp_gym.exact.anderson import Anderson
from alp_gym.support.arrays import Floats
from planners.exact.grid import GridOperator
from planners.exact.matrix import MatrixOperator
from planners.exact.solution import ROUNDING, Solution

logger = logging.getLogger(__name__)
DEPTH = 6
_STRETCH = 32
_LONGEST_STRETCH = 256
_POLICY_SWEEPS = 8
_PATIENCE = 24
"""Stretches without halving the gap, after which they get twice as long."""


def value_iteration(
    operator: GridOperator | MatrixOperator,
    start: Floats | float,
    gap: float,
    may_continue: Callable[[], bool],
    max_sweeps: float,
) -> Solution:
    """Sweep until Th − h spans at most `gap`, the limit is reached, or progress has stopped."""
    h, spare, cells = operator.lift(start), operator.lift(0.0), operator.cells
    mixer, stretch = Anderson(len(h[cells]), DEPTH), _STRETCH
    best, low, high = h, -math.inf, math.inf
    sweeps = waited = 0
    width = milestone = math.inf
    while True:
        image = np.zeros_like(h)
        operator.sweep(h, image)
        sweeps += 1
        change = np.subtract(image[cells], h[cells], out=spare[cells])
        least, most = change.min() / operator.relaxation, change.max() / operator.relaxation
        spread = most - least + 2 * ROUNDING * max(h.max(), -h.min())
        if spread < width:
            best, low, high, width = h, least, most, spread
        if width <= milestone / 2:
            milestone, waited = width, 0
            logger.debug("sweep %d: between %.8g and %.8g", sweeps, low, high)
        converged, waited = width <= max(gap, 1e-10 * abs(high)), waited + 1
        if waited > _PATIENCE or spread > 1e6 * width:
            stretch, waited, h = 2 * stretch, 0, best
            mixer.restart()
            operator.sweep(h, image)
        if converged or sweeps >= max_sweeps or stretch > _LONGEST_STRETCH or not may_continue():
            values = operator.by_state(best).ravel()
            return Solution(operator.actions(best), values, low, high, sweeps, converged)
        count = int(min(stretch - 1, max_sweeps - sweeps - 1))
        if isinstance(operator, MatrixOperator) and stretch == _STRETCH:  # until the first setback
            count, rise = min(count, _POLICY_SWEEPS), float(change.mean())
            image -= rise  # with a discount, the gain depends on the level
            operator.follow(image, rise / operator.relaxation, count)
        else:
            for _ in range(count):
                operator.sweep(image, spare)
                image, spare = spare, image
        sweeps += count
        residual = image[cells] - h[cells]
        drift = residual.mean()
        residual -= drift
        image[cells] -= drift
        h = np.zeros_like(h)
        h[cells] = mixer.propose(image[cells], residual)
