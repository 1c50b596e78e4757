"""Changes that take no time. They are the immediate transitions of a stochastic Petri net.

In a table that has any, an action is a *request* for efforts, and a step has three parts.

1. `commit` grants the request, option by option. A *tie* keeps units, or part of a variable, from
   being claimed. An option with a *setting* first makes its unit turn to it. An option that
   *holds* moves what it claims into a variable, where it stays until an event takes it out.
   A job that is claimed takes what it lacks of the *stocks* (`stocks.py`).
2. A clock rings, at the rates of the state after the commitment. An event of that clock occurs,
   among those whose options are chosen.
3. Each *reflex* is a change that happens whenever it keeps all variables within their ranges. They
   are tried in order, until none does.

The loss of a step is that of the state after the commitment.
"""

import numpy as np

from alp_gym.events.stocks import hand_out, pass_gate, passable, take_jobs
from alp_gym.events.table import NONE, EventTable, Instants
from alp_gym.support.arrays import Floats
from alp_gym.support.compiled import inner


@inner
def find_free(
    table: EventTable, instants: Instants | None, state: Floats, free: Floats, i: int
) -> None:
    """Fill `free` with what no tie takes in lane `i`: of each variable, then of each decision. Of a
    stock, that is what is not in use."""
    n = len(state)
    for k in range(n):
        free[k] = state[k, i]
    for d in range(len(table.decisions)):
        free[n + d] = table.decisions[d].size
    if instants is not None:
        for k in instants.stocks:
            free[k] = table.bounds[k] - state[k, i]
        for tie in instants.ties:
            row, tied = np.uint64(tie.row), state[np.uint64(tie.variable), np.uint64(i)]
            free[row] = max(free[row] - min(tied, tie.most), 0.0)


@inner
def can_claim(table: EventTable, instants: Instants, free: Floats) -> bool:
    """Whether a free unit has a job to take, or a job can pass an open gate."""
    n = len(table.bounds)
    for a in range(len(table.options)):
        k = table.options[a].variable
        if min(free[n + table.options[a].decision], free[k] + passable(instants, free, k)) > 0:
            return True
    for k in instants.open_gates:  # noqa: SIM110
        if passable(instants, free, k) > 0:
            return True
    return False


@inner
def commit_lane(
    table: EventTable,
    instants: Instants,
    lanes: tuple[Floats, Floats, Floats],
    free: Floats,
    i: int,
    keep: bool,
) -> bool:
    """Grant the request in lane `i`. Returns whether that changed the state.

    `lanes` holds the state, the efforts and the counts. An effort that is held, or spent on a turn,
    becomes 0; with `keep` it stays, and so the efforts show what of the request took effect.
    """
    (state, effort, counts), changed = lanes, False
    find_free(table, instants, state, free, i)
    for a in range(len(effort)):
        k, d = table.options[a].variable, len(state) + table.options[a].decision
        if k == NONE or effort[a, i] == 0:
            continue
        effect, units = instants.effects[a], min(effort[a, i], free[d])
        turns = units > 0 and effect.setting != NONE and state[effect.setting, i] != effect.value
        wanted = units * effect.takes
        if turns:
            turn = instants.turns[effect.turns + int(state[effect.setting, i])]
            state[effect.setting, i] = effect.value
            counts[turn.counter, i] += 1
            if turn.pause != NONE:
                state[turn.pause, i], wanted = 1.0, 0.0
        claimed, entering = take_jobs(instants, free, k, wanted)
        hand_out(instants, state, k, entering, i)
        units = units if turns else min(units, claimed)
        free[d] -= units
        if effect.holds != NONE:
            state[effect.holds, i] += claimed
        effort[a, i] = units if keep else claimed * (effect.holds == NONE)
        changed |= turns or entering > 0 or (claimed > 0 and effect.holds != NONE)
    for k in instants.open_gates:
        entering = passable(instants, free, k)
        pass_gate(instants, free, k, entering)
        hand_out(instants, state, k, entering, i)
        changed |= entering > 0
    return changed
