"""The least average loss of a network with exponential times: with schedules, or over a horizon.

`planners/values/in_time.py` has the optimality equation, which is here integrated on all states. A
second pass with steps half as long shows the integration's own error. The long run takes cycle
after cycle. The least and the largest rise of v over a cycle bracket the optimum, as in value
iteration, and the bracket is widened by that error.

The optimum is for a policy that sees the exact time. The returned one sees only the slot.
"""

from typing import Any

import numpy as np

from alp_gym.evaluation.horizon import Horizon
from alp_gym.events.model import EventModel
from alp_gym.events.requests import ADVICE
from alp_gym.models.protocol import start_of
from alp_gym.models.state_index import StateIndex
from alp_gym.policies.base import Policy
from alp_gym.support.arrays import Ints
from alp_gym.support.checks import require_memory
from planners.common.fitting import Clock
from planners.common.starts import simple_policies
from planners.exact.truncation import Solved
from planners.values.in_time import Cycles, Equation, Slots

LEAST_TOLERANCE = 1e-4
"""As a share of the loss. The integration's own error is seldom far below it."""
_MOST_CYCLES, _MOST_PASSES = 1_000, 7


def _all_states(slots: Slots) -> Ints:
    """The timeless states, unless the equation on them would not fit in memory."""
    states = slots.model.states_of_a_slot()
    what, width = f"the exact solver on {len(states):,} states in each slot", states.shape[1]
    require_memory(what, 40 * states.size * len(slots.kinds), ADVICE)
    entries = slots.entries(states)
    require_memory(what, entries.max() * (40 + 16 * width) + entries.sum() * 32, ADVICE)
    return states


def _a_rule(model: EventModel) -> Policy:
    """It decides in the slots that a horizon never reaches."""
    return next(iter(simple_policies(model).values()))


def _wanted(tolerance: float, loss: float) -> float:
    """The distance between the bounds at which to stop."""
    return max(tolerance * min(abs(loss), 1.0), LEAST_TOLERANCE * abs(loss))


def _fields(loss: float, low: float, high: float, converged: bool) -> dict[str, Any]:
    bounds = {"lower_bound": float(low), "upper_bound": float(high), "converged": bool(converged)}
    return {"average_loss": float(loss), **bounds, "details": {"exact_time": True}}


def _cycles(equation: Equation, size: int, tolerance: float, most: int, clock: Clock) -> Cycles:
    return equation.cycles(
        np.zeros(size),
        lambda rise: np.ptp(rise) <= _wanted(tolerance, rise.mean()),
        lambda taken: taken < most and clock.allows(),
    )


def _row_of_start(model: EventModel, states: Ints, horizon: Horizon | None) -> int:
    start = start_of(model) if horizon is None or horizon.start is None else horizon.start
    return int(StateIndex.of(states).find(model.timeless(start))[0])


def solve_with_schedules(
    model: EventModel, tolerance: float, most_cycles: int | None, clock: Clock
) -> Solved:
    """For the long run: the policy, the cycles that were integrated, and its report's fields."""
    states = _all_states(slots := Slots(model))
    equation, most = Equation(slots, states), most_cycles or _MOST_CYCLES
    values, _, rise, cycles, converged = _cycles(equation, len(states), tolerance, most, clock)
    finer, means = equation.back(slots.cycle, values, 2)
    means |= equation.back(slots.lead_in, finer, 2)[1]
    fine_rise = (finer - values) / slots.period
    error, both = abs(np.median(fine_rise - rise)), np.append(rise, fine_rise)
    found = _fields(float(np.median(fine_rise)), both.min() - error, both.max() + error, converged)
    return equation.policy(means, _a_rule(model)), cycles, found


def solve_for_horizon(
    model: EventModel, horizon: Horizon, tolerance: float, most_passes: int | None, clock: Clock
) -> Solved:
    """The same for a horizon. Each pass has steps half as long, until two passes agree."""
    states = _all_states(slots := Slots(model))
    equation, stretch = Equation(slots, states), slots.of_horizon(horizon)
    row, losses = _row_of_start(model, states, horizon), list[float]()
    while True:
        values, means = equation.back(stretch, np.zeros(len(states)), 2 ** len(losses))
        losses.append(loss := values[row] / horizon.time)
        if len(losses) == 1:
            continue
        error = abs(loss - losses[-2])
        converged = error <= _wanted(tolerance, loss)
        if converged or len(losses) >= (most_passes or _MOST_PASSES) or not clock.allows():
            found = _fields(loss, loss - error, loss + error, converged)
            found["details"] |= {"horizon": horizon.time, "horizon_start": horizon.begins}
            return equation.policy(means, _a_rule(model)), len(losses), found


def loss_of(model: EventModel, policy: Policy, horizon: Horizon | None) -> float:
    """The average loss of a policy that does not randomise, by the same integration.

    After a commitment, the next decision comes at a random tick here, and at a regular one in a
    simulation. So with commitments the two may differ slightly.
    """
    states = _all_states(slots := Slots(model))
    equation, values = Equation(slots, states, policy=policy), np.zeros(len(states))
    if horizon is None:
        rates = _cycles(equation, len(states), 0.0, _MOST_CYCLES // 10, Clock()).rise
    else:
        rates = equation.back(slots.of_horizon(horizon), values, 2)[0] / horizon.time
    return float(rates[_row_of_start(model, states, horizon)])
