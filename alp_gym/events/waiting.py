"""From scores and the waits of the jobs to the efforts. `scoring.py` gives the scores.

No service is interrupted. While some unit is free, the best option takes the first job that waits
for it. Options are compared by these, in turn:

1. The *tier* of the score, which is its whole number of times `TIER`.
2. The wait of that job at its queue so far, less the option's allowance, times its weight. Weights
   give the delay-dependent priority of Kleinrock (1964), and allowances the earliest deadline. With
   neither, it is first come, first served. An option may count from the job's due date instead,
   which with its work ahead as allowance or as weight gives least slack and the critical ratio.
   Or it may count from the job's arrival at the network, which gives oldest job first.
3. The score.
"""

from typing import Any

from alp_gym.events.instants import find_free
from alp_gym.events.scoring import TIER, ScoreRule, unreserved
from alp_gym.events.stocks import pass_gate, passable
from alp_gym.events.table import EFFORT, NONE, EventTable
from alp_gym.events.tallies import BY_JOINING, Run, time_by
from alp_gym.events.timing import Timing
from alp_gym.events.tokens import SAME_TIME
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import inner


@inner
def _go_on_serving(table: EventTable, run: Run) -> None:
    """Set the efforts that keep each job in service there, and take them from what is free."""
    effort, free, n = run.lane.effort, run.lane.free, len(table.bounds)
    for a in range(len(effort)):
        if table.options[a].variable != NONE:
            effort[a, 0] = 0.0
    for j in range(len(table.terms)):
        if table.terms[j].driver == EFFORT:
            a = table.terms[j].index
            effort[a, 0] = min(run.lists[n + j].size, free[n + table.options[a].decision])
            free[n + table.options[a].decision] -= effort[a, 0]


@inner
def _line_to_serve(table: EventTable, run: Run, firsts: Ints, k: int) -> int:
    """The line of the job that queue `k` can give next: its own, its gate, or NONE."""
    instants: Any = table.instants
    if k == NONE or firsts[k] != NONE:
        return k
    return int(instants.gates[k].line) if passable(instants, run.lane.free, k) > 0 else NONE


@inner
def _best_option(
    table: EventTable, timing: Timing, rule: ScoreRule, run: Run, score: Floats, firsts: Ints
) -> int:
    """The best option that has a free unit and a waiting job, or NONE."""
    best, best_tier, best_wait, now = NONE, 0.0, 0.0, run.head.now
    for a in range(len(table.options)):
        k = _line_to_serve(table, run, firsts, table.options[a].variable)
        if k == NONE or (rule.may_idle and score[a, 0] < 0):
            continue
        if unreserved(table, rule, run.lane.free, a, score[a, 0]) <= 0:
            continue
        tier, job = score[a, 0] // TIER, run.tokens[firsts[k]]
        order = int(rule.waits_from[a]) if len(rule.waits_from) else BY_JOINING
        since = time_by(timing, job, order)
        wait = rule.by_wait[a] * (now - since - rule.allowances[a])
        if best == NONE or tier != best_tier:
            is_better = best == NONE or tier > best_tier
        elif abs(wait - best_wait) > SAME_TIME * now * max(rule.by_wait[a], rule.by_wait[best]):
            is_better = wait > best_wait
        else:
            is_better = score[a, 0] > score[best, 0]
        if is_better:
            best, best_tier, best_wait = a, tier, wait
    return best


@inner
def fill_by_waits(
    table: EventTable, timing: Timing, rule: ScoreRule, run: Run, score: Floats, firsts: Ints
) -> None:
    """Fill the efforts of all decisions but the choices.

    `firsts` is working room, for the first job of each line that no unit has been given.
    """
    instants: Any = table.instants
    find_free(table, instants, run.lane.state, run.lane.free, 0)
    _go_on_serving(table, run)
    for k in range(len(table.bounds)):
        firsts[k] = run.lists[k].first
    while True:
        a = _best_option(table, timing, rule, run, score, firsts)
        if a == NONE:
            return
        k = table.options[a].variable
        run.lane.effort[a, 0] += 1
        run.lane.free[len(table.bounds) + table.options[a].decision] -= 1
        for _ in range(int(instants.effects[a].takes)):
            line = _line_to_serve(table, run, firsts, k)
            if line != NONE:
                firsts[line] = run.tokens[firsts[line]].after
                pass_gate(instants, run.lane.free, k, 1.0 * (line != k))
