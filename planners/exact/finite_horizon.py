"""The least expected loss over N steps, by backward induction (Puterman 1994, section 4.5).

In the notation of `bellman`, v_N is the final loss and v_t = T v_{t+1}. The policy at step t is
greedy for v_{t+1}.
"""

from typing import Any

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import count_listed
from alp_gym.policies.domain import Domain
from alp_gym.policies.staged import StagedPolicy
from alp_gym.support.checks import require_memory
from alp_gym.tabular.export import tabulate
from planners.common.units import typical
from planners.exact.bellman import ROUNDING, TUNING
from planners.exact.matrix import best_rows


def backward_induction(
    model: BaseModel, steps: int, discount: float
) -> tuple[StagedPolicy, dict[str, Any]]:
    """The optimal policy, and the fields of its report, which hold v_0."""
    n_states = count_listed(model)
    kind = np.min_scalar_type(model.n_actions - 1)
    require_memory(
        f"a policy for {steps:,} steps in {n_states:,.0f} states",
        kind.itemsize * steps * n_states,
        "use a shorter horizon, or the long run",
    )
    table = tabulate(model)
    loss, values, slack = np.asarray(table.loss), model.final_loss(table.states), 0.0
    stages, tie = np.empty((steps, table.n_states), kind), TUNING.tie * typical(loss)
    for step in reversed(range(steps)):
        by_row = loss + discount * (table.transitions @ values)
        stages[step] = table.pair_action[best_rows(table, by_row, tie)]
        values = np.minimum.reduceat(by_row, table.first_row[:-1])
        slack += ROUNDING * np.abs(values).max()
    bounds = {"lower_bound": values - slack, "upper_bound": values + slack}
    return StagedPolicy(Domain.of(model), stages), {"values": values, "converged": True, **bounds}
