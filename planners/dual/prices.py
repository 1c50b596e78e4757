"""The multipliers of a round's constraints."""

from collections.abc import Callable

import numpy as np

from alp_gym.support.arrays import Floats
from planners.common.constraints import Limits
from planners.dual.learner import Score

_FLOOR, _CEILING = 0.01, 1e3
"""Of a price, in units of the loss over the bound."""


def next_prices(
    limits: Limits, prices: Floats, score: Score, reach: float, predict: Callable[[Floats], Floats]
) -> Floats:
    """The least prices within a factor `reach` of the last that `predict` finds in bounds."""
    prices, unit = prices.copy(), (abs(score.average_loss) or 1.0) / limits.scales
    for j in range(len(limits)):
        low = prices[j] / reach if prices[j] > _FLOOR * unit[j] else 0.0
        high = min(max(prices[j], _FLOOR * unit[j]) * reach, _CEILING * unit[j])
        prices[j] = low
        if predict(prices)[j] > limits.bounds[j]:
            for _ in range(8):
                prices[j] = (low + high) / 2
                low, high = (
                    (prices[j], high) if predict(prices)[j] > limits.bounds[j] else (low, prices[j])
                )
            prices[j] = high
    return np.asarray(prices)
