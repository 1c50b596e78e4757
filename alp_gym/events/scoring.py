"""From a score for each option to the efforts, with no list of joint actions.

The score of option a in state x is

    s_a(x) = base_a + Σ_k slope_ak x_k + Σ_k by_level[k, x_k, a].

In a simple table each unit takes the best of its options whose variable is above 0, or with a
temperature T option a with probability proportional to exp(s_a / T). Its efforts are those
probabilities. In any other table the options are filled greedily, in order of score, and a
choice takes its best option whose variable has room. A rule that *assigns* then shares out the
units again, for the highest total score (`transport.py`). Only choices, and units that turn,
take several at once or serve a gate, stay as the greedy fill has them.

In a simple table, a rule with a temperature may also have *tilts* t_a(x) and w(x), which are sums
over levels too. Each probability p_a is then multiplied by [1 + w + t_a − Σ_b p_b t_b]₊. That is
the policy of an occupancy μ₀ + Φθ (`planners/paper/ratios`).

An option may have to leave a *reserve* of units free. A rule may also weigh the waits of the jobs,
which a state does not show; `waiting.py` then shares out the units.
"""

from typing import NamedTuple

import numpy as np

from alp_gym.events.instants import find_free
from alp_gym.events.stocks import passable, take_jobs
from alp_gym.events.table import NONE, EventTable, Instants
from alp_gym.events.transport import Flow, improve, new_flow
from alp_gym.support.arrays import Array, Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.references import references

TIER = 2.0**24
"""A difference of scores that outweighs any lengths of queues and any waits."""
_EMPTY, _SPAN = 1e100, 1e9
"""The score −_EMPTY (_SPAN + s) ranks an option below all others, and in reverse order of s."""
_BARELY = 1e-6
"""In a rule that assigns and may not idle, a score s counts as at least _BARELY / (1 + |s|)."""


RESERVE = np.dtype([("units", "i8"), ("first", "i8"), ("last", "i8"), ("floor", "f8")])
"""An option takes none of the last so many free units of the decisions `first:last`, unless its
score is above the floor."""
FIRM_FLOOR = 1e300
"""No score is above it."""


class ScoreRule(NamedTuple):
    """The scores of a policy.

    Attributes:
        base: Each option's constant.
        first, column, slope: The slopes, as a sparse matrix in CSR form.
        by_level: `(variables, levels, options)`, or empty for a linear rule. Its last level stands
            for all higher values too.
        temperature: 0 takes the best score, and shares the effort in a tie.
        may_idle: Whether idling competes with the options, at a score of 0.
        assigns: Whether units go where their total score is highest. Without `may_idle`, a score
            below 0 counts as barely above it.
        reserves: A `RESERVE` for each option, or none at all.
        by_wait, allowances: For each option the weight of its first job's wait, and the time that
            is first taken off that wait; or none at all.
        waits_from: For each option, 1 if that wait counts from the job's due date, and 2 if from
            its arrival at the network; or none at all. A rule that weighs waits and has none keeps
            each queue in the order of joining.
        tilts: `(variables, levels, options + 1)`: each t_a and then w, with the levels of
            `by_level`; or none at all. With tilts, a unit that may not idle also considers the
            variables that are 0.
    """

    base: Floats
    first: Ints
    column: Ints
    slope: Floats
    by_level: Floats
    temperature: float
    may_idle: bool
    assigns: bool = False
    reserves: Array = np.zeros(0, RESERVE)
    by_wait: Floats = np.zeros(0)
    allowances: Floats = np.zeros(0)
    waits_from: Floats = np.zeros(0)
    tilts: Floats = np.zeros((0, 1, 0))


def linear_rule(
    base: Floats, slopes: Floats, temperature: float = 0.0, may_idle: bool = False
) -> ScoreRule:
    """The scores `base + slopes @ state`."""
    rows, columns = np.nonzero(slopes)
    return ScoreRule(
        base=np.array(base, float),
        first=np.searchsorted(rows, np.arange(len(base) + 1)),
        column=columns.copy(),
        slope=np.array(slopes[rows, columns], float),
        by_level=np.zeros((0, 1, len(base))),
        temperature=float(temperature),
        may_idle=may_idle,
    )


class Workspace(NamedTuple):
    """The arrays in which `decide` works. Some carry over from one call to the next.

    Attributes:
        score: Each option's score, by lane.
        best, total: Each lane's best score, and the sum of its softmax weights.
        level_sums, tilt_sums: Each lane's sums of `by_level` and `tilts`, kept up to date.
        levels: The state that those stand for, or -1 before the first call.
        order: `(lanes, options)`: the options in order of score at the last call.
        free: What is still free of each variable, and then of each decision's units.
        flow, assigned: The transport problem, and `(lanes, options)` its last solutions. A simple
            table has None, and so is compiled without the code that shares out units.
    """

    score: Floats
    best: Floats
    total: Floats
    level_sums: Floats
    tilt_sums: Floats
    levels: Floats
    order: Ints
    free: Floats
    flow: Flow | None
    assigned: Ints


def new_workspace(table: EventTable, lanes: int) -> Workspace:
    """Room for `decide`."""
    n, m, decisions = len(table.bounds), len(table.options), len(table.decisions)
    ends = table.options["decision"], decisions + table.options["variable"].clip(0)
    return Workspace(
        score=np.empty((m, lanes)),
        best=np.empty(lanes),
        total=np.empty(lanes),
        level_sums=np.zeros((lanes, m)),
        tilt_sums=np.zeros((lanes, m + 1)),
        levels=np.full((n, lanes), -1.0),
        order=np.tile(np.arange(m), (0 if table.simple else lanes, 1)),
        free=np.empty(n + decisions),
        flow=None if table.simple else new_flow(np.column_stack(ends), decisions, decisions + n),
        assigned=np.zeros((0 if table.simple else lanes, m), np.int64),
    )


@inner
def _score_option(rule: ScoreRule, state: Floats, room: Workspace, a: int, lanes: int) -> None:
    base = rule.base[a]
    if len(rule.by_level):
        for i in range(lanes):
            room.score[a, i] = base + room.level_sums[i, a]
    else:
        for i in range(lanes):
            room.score[a, i] = base
    for j in range(rule.first[a], rule.first[a + 1]):
        slope, k = rule.slope[j], rule.column[j]
        for i in range(lanes):
            room.score[a, i] += slope * state[k, i]


@inner
def _score(rule: ScoreRule, state: Floats, room: Workspace, lanes: int) -> None:
    by_level, top = rule.by_level, rule.by_level.shape[1] - 1
    for k in range(len(by_level)):
        for i in range(lanes):
            if state[k, i] != room.levels[k, i]:
                old, new = min(int(room.levels[k, i]), top), min(int(state[k, i]), top)
                known = 1.0 * (old >= 0)
                for a in range(len(rule.base)):
                    room.level_sums[i, a] += by_level[k, new, a] - known * by_level[k, old, a]
                for a in range(rule.tilts.shape[2]):
                    room.tilt_sums[i, a] += rule.tilts[k, new, a] - known * rule.tilts[k, old, a]
                room.levels[k, i] = state[k, i]
    for a in range(len(rule.base)):
        _score_option(rule, state, room, a, lanes)


@inner
def _exp(logit: float) -> float:
    """(1 + logit / 256)²⁵⁶, which is close to exp and vectorises; and 0 for logits below −8."""
    power = 1 + logit / 256 if logit > -8 else 0.0
    for _ in range(8):
        power *= power
    return power


@inner
def _tilt(tilts: Floats, first: int, last: int, effort: Floats, i: int) -> None:
    """Tilt one unit's probabilities in lane `i`. They stay as they are if no ratio is above 0."""
    level, idle = 1 + tilts[i, tilts.shape[1] - 1], 1.0
    for a in range(first, last):
        level -= effort[a, i] * tilts[i, a]
        idle -= effort[a, i]
    total = idle * max(level, 0.0) if idle > 1e-12 else 0.0
    for a in range(first, last):
        total += effort[a, i] * max(level + tilts[i, a], 0.0)
    for a in range(first, last if total > 0 else first):
        effort[a, i] *= max(level + tilts[i, a], 0.0) / total


@inner
def _choose_for_one_unit(
    table: EventTable,
    rule: ScoreRule,
    d: int,
    state: Floats,
    room: Workspace,
    effort: Floats,
    lanes: int,
) -> None:
    """Fill the efforts of decision `d` in a simple table. They first hold the adjusted scores."""
    first, last = table.decisions[d].first, table.decisions[d].last
    score, best, total = room.score, room.best, room.total
    for i in range(lanes):
        best[i] = 0.0 if rule.may_idle else -1e300
    for a in range(first, last):
        k = table.options[a].variable
        if table.idling or len(rule.tilts):
            least = 1.0 if table.idling else 0.0
            for i in range(lanes):
                own = score[a, i]
                effort[a, i] = own if state[k, i] >= least else -np.inf
        else:  # the unit needs an option even if all are empty, and then takes the lowest scored
            for i in range(lanes):
                own = score[a, i]
                effort[a, i] = own if state[k, i] > 0 else -_EMPTY * (_SPAN + own)
        for i in range(lanes):
            best[i] = max(best[i], effort[a, i])
    if rule.temperature > 0:
        sharpness = 1 / rule.temperature
        for i in range(lanes):
            total[i] = _exp(-best[i] * sharpness) if rule.may_idle else 0.0
        for a in range(first, last):
            for i in range(lanes):
                effort[a, i] = _exp((effort[a, i] - best[i]) * sharpness)
                total[i] += effort[a, i]
    else:
        for i in range(lanes):
            total[i] = 0.0
        for a in range(first, last):
            for i in range(lanes):
                effort[a, i] = 1.0 if effort[a, i] == best[i] else 0.0
                total[i] += effort[a, i]
    for a in range(first, last):
        for i in range(lanes):
            effort[a, i] /= max(total[i], 1.0)
    for i in range(lanes if rule.tilts.shape[2] else 0):
        _tilt(room.tilt_sums, first, last, effort, i)


@inner
def _precedes(table: EventTable, score: Floats, i: int, a: int, b: int) -> bool:
    """Higher scores come first, and in a tie the decision that has fewer other options."""
    if score[a, i] != score[b, i]:
        return bool(score[a, i] > score[b, i])
    mine = table.decisions[table.options[a].decision]
    theirs = table.decisions[table.options[b].decision]
    return bool((mine.last - mine.first, a) < (theirs.last - theirs.first, b))


@inner
def unreserved(table: EventTable, rule: ScoreRule, free: Floats, a: int, score: float) -> float:
    """The free units that option `a` may take. `free` is as in `Workspace`."""
    n = len(table.bounds)
    units = free[n + table.options[a].decision]
    if len(rule.reserves) and rule.reserves[a].units and score <= rule.reserves[a].floor:
        spare = -float(rule.reserves[a].units)
        for d in range(rule.reserves[a].first, rule.reserves[a].last):
            spare += free[n + d]
        units = min(units, max(spare, 0.0))
    return float(units)


@inner
def _units_for(table: EventTable, rule: ScoreRule, room: Workspace, a: int, i: int) -> float:
    """The units that option `a` may take when its turn comes in the greedy fill of lane `i`."""
    if rule.may_idle and room.score[a, i] < 0:
        return 0.0
    return unreserved(table, rule, room.free, a, room.score[a, i])


@inner
def _jobs_for(instants: Instants | None, free: Floats, k: int) -> float:
    """What an option may claim of variable `k`."""
    if instants is None:
        return float(free[k])
    return float(free[k] + passable(instants, free, k))


@inner
def _rank_open(
    table: EventTable, instants: Instants | None, room: Workspace, effort: Floats, i: int
) -> int:
    """In lane `i`, clear the efforts, and put first, in order of score, the options that are
    *open*: choices, and those with a free unit and a job. Returns their number, which is mostly
    small where servers keep their jobs."""
    order, free, n, count = room.order[i], room.free, len(table.bounds), 0
    for place in range(len(order)):
        a = order[place]
        k, effort[a, i] = table.options[a].variable, 0.0
        if k == NONE or min(free[n + table.options[a].decision], _jobs_for(instants, free, k)) > 0:
            order[place], j = order[count], count
            while j > 0 and _precedes(table, room.score, i, a, order[j - 1]):
                order[j] = order[j - 1]  # insertion sort: the last order is nearly right
                j -= 1
            order[j] = a
            count += 1
    return count


@inner
def _request(
    table: EventTable,
    instants: Instants | None,
    rule: ScoreRule,
    state: Floats,
    room: Workspace,
    effort: Floats,
    i: int,
    count: int,
) -> None:
    """The greedy fill in lane `i`, over so many options that are in order."""
    n, free, order = len(state), room.free, room.order[i]
    for place in range(count):
        a = order[place]
        k, d = table.options[a].variable, n + table.options[a].decision
        units = min(_units_for(table, rule, room, a, i), _jobs_for(instants, free, max(k, 0)))
        if instants is None:
            free[k] -= units
        elif k != NONE:
            take_jobs(instants, free, k, units * instants.effects[a].takes)
        else:
            fills = instants.effects[a].fills
            units = free[d] if fills == NONE or state[fills, i] < table.bounds[fills] else 0.0
        effort[a, i] = units
        free[d] -= units
    for place in range(count):  # a choice whose variables are all full takes its best option
        a = order[place]
        if table.options[a].variable == NONE:
            effort[a, i] += free[n + table.options[a].decision]
            free[n + table.options[a].decision] = 0.0


@inner
def is_plain(table: EventTable, instants: Instants | None, a: int) -> bool:
    """Whether a unit on the option claims one unit of a variable, with no turn and no gate."""
    if instants is None:
        return True
    effect, k = instants.effects[a], table.options[a]["variable"]  # Python reads these too
    simple = effect["setting"] == NONE and effect["takes"] == 1
    return bool(k != NONE and simple and instants.gates[k]["line"] == NONE)


@inner
def _reassign(
    table: EventTable,
    instants: Instants | None,
    may_idle: bool,
    room: Workspace,
    flow: Flow,
    effort: Floats,
    i: int,
) -> None:
    """In lane `i`, share out the plain options' efforts, and what is free, for the best total."""
    last = room.assigned[i]
    n = len(room.free) - flow.decisions
    for node in range(len(room.free)):
        flow.spare[node] = room.free[node + n if node < flow.decisions else node - flow.decisions]
    for a in range(len(last)):
        plain, score = is_plain(table, instants, a), room.score[a, i]
        least = 0.0 if may_idle else _BARELY / (1 + abs(score))
        flow.prices[a] = -max(score, least) if plain else 0.0
        for side in range(2 if plain else 0):
            flow.spare[flow.ends[a, side]] += int(effort[a, i])
    for a in range(len(last)):
        d, k = flow.ends[a, 0], flow.ends[a, 1]
        flow.efforts[a] = min(last[a], flow.spare[d], flow.spare[k]) if flow.prices[a] < 0 else 0
        flow.spare[d] -= flow.efforts[a]
        flow.spare[k] -= flow.efforts[a]
    improve(flow)
    for a in range(len(last)):
        if is_plain(table, instants, a):
            effort[a, i] = last[a] = flow.efforts[a]


@inner
def _fill(
    table: EventTable,
    instants: Instants | None,
    rule: ScoreRule,
    state: Floats,
    room: Workspace,
    flow: Flow,
    effort: Floats,
    lanes: int,
) -> None:
    """In order of score, each option takes as many free units as its variable has room for."""
    for i in range(lanes):
        find_free(table, instants, state, room.free, i)
        count = _rank_open(table, instants, room, effort, i)
        _request(table, instants, rule, state, room, effort, i, count)
        if rule.assigns and count > (0 if len(rule.reserves) else 1):
            _reassign(table, instants, rule.may_idle, room, flow, effort, i)


@inner
def _choose(
    table: EventTable,
    rule: ScoreRule,
    state: Floats,
    room: Workspace,
    flow: Flow | None,
    effort: Floats,
    lanes: int,
) -> None:
    if flow is None:
        for d in range(len(table.decisions)):
            _choose_for_one_unit(table, rule, d, state, room, effort, lanes)
    else:
        _fill(table, table.instants, rule, state, room, flow, effort, lanes)


@inner
def decide(
    table: EventTable, rule: ScoreRule, state: Floats, room: Workspace, effort: Floats, lanes: int
) -> None:
    """Fill `room.score` and `effort`."""
    _score(rule, state, room, lanes)
    _choose(table, rule, state, room, room.flow, effort, lanes)


@inner
def decide_one(
    table: EventTable, rule: ScoreRule, d: int, state: Floats, room: Workspace, effort: Floats
) -> None:
    """`decide` for decision `d` alone, in the single lane of a simple table, by a linear rule."""
    for a in range(table.decisions[d].first, table.decisions[d].last):
        _score_option(rule, state, room, a, 1)
    _choose_for_one_unit(table, rule, d, state, room, effort, 1)


@kernel
def decide_lanes(
    table: EventTable, rule: ScoreRule, state: Floats, room: Workspace, effort: Floats, scored: bool
) -> None:
    """`decide`, from Python. With `scored`, it goes by what `room.score` already holds."""
    table, rule, room = references(table, rule, room)
    if not scored:
        _score(rule, state, room, state.shape[1])
    _choose(table, rule, state, room, room.flow, effort, state.shape[1])
