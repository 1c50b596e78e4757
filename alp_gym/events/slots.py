"""The slot kernel: one step of every lane, by the table's draws.

It runs the environments, and every simulation in discrete time. Each draw is made whatever the
efforts are, so that two policies see the same random numbers.
"""

from alp_gym.events.changes import cut, occurs, pick_event
from alp_gym.events.rates import Lanes, claim, commit, find_unclaimed, term_rate
from alp_gym.events.table import NONE, STEP_STREAM, EventTable, Instants
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.compiled import inner, kernel
from alp_gym.support.references import references
from alp_gym.support.streams import uniform


@inner
def _ring(table: EventTable, clock: int, run: Lanes, lanes: int) -> None:
    """Give the clock's events the next stretch of a draw, and apply the one in which it falls.

    The rows of `run.scratch` are what is left of the draw, the length of the stretch, and whether
    the event at hand occurs.
    """
    level, rate, occurs, state = run.scratch[0], run.scratch[1], run.scratch[2], run.state
    for e in range(table.clocks[clock].first, table.clocks[clock].last):
        event = table.events[e]
        probability, k, step = event.probability, event.variables[0], event.steps[0]
        for i in range(lanes):
            width = rate[i] * probability
            occurs[i] = 1.0 if (level[i] >= 0) & (level[i] < width) else 0.0
            level[i] -= width
            state[k, i] += step * occurs[i]
        for place in range(1, len(event.steps)):
            k, step = event.variables[place], event.steps[place]
            if step != 0:
                for i in range(lanes):
                    state[k, i] += step * occurs[i]
        if event.counter != NONE:
            counts = run.counts[event.counter]
            for i in range(lanes):
                counts[i] += occurs[i]


@inner
def _take_tick(table: EventTable, instants: Instants, run: Lanes, lanes: int) -> None:
    """The single draw of a table with instants, whose requests have been granted."""
    find_unclaimed(table, instants, run, lanes)
    level, rate, chosen = run.scratch[0], run.scratch[1], run.scratch[2]
    for i in range(lanes):
        level[i] = uniform(run.streams, STEP_STREAM, i, run.live[i] > 0) * table.step_rate
        chosen[i] = NONE
    for j in range(len(table.terms)):
        term = table.terms[j]
        term_rate(table, j, (run.state, run.effort, run.unclaimed), (0.0, term.most), rate, lanes)
        for i in range(lanes):
            if 0 <= level[i] < rate[i]:
                share = level[i] / rate[i]
                chosen[i] = pick_event(table, instants, run.effort, term.clock, share, i)
            level[i] -= rate[i]
    for i in range(lanes):
        if chosen[i] != NONE:
            occurs(table, instants, run.state, run.counts, int(chosen[i]), i)


@inner
def take_step(table: EventTable, instants: Instants | None, run: Lanes, lanes: int) -> None:
    """Claim the efforts, add up the changes of all draws, and cut each variable to its range.

    With instants, `commit` comes first.
    """
    if instants is not None:
        _take_tick(table, instants, run, lanes)
        return
    claim(table, run.state, run.effort, run.unclaimed, lanes)
    find_unclaimed(table, instants, run, lanes)
    drivers, level = (run.state, run.effort, run.unclaimed), run.scratch[0]
    for draw in table.draws:
        for repeat in range(draw.repeats):
            for i in range(lanes):
                level[i] = uniform(run.streams, STEP_STREAM, i, run.live[i] > 0) * table.step_rate
            for j in range(draw.first, draw.last):
                units = float(repeat), 1.0 if table.discrete else table.terms[j].most
                term_rate(table, j, drivers, units, run.scratch[1], lanes)
                _ring(table, table.terms[j].clock, run, lanes)
    for k in range(len(table.bounds)):
        bound = table.bounds[k]
        for i in range(lanes):
            run.state[k, i], overflow = cut(run.state[k, i], bound)
            run.counts[k, i] += overflow


@inner
def _add_cost(rows: Floats, costs: Floats, scale: float, loss: Floats) -> None:
    for j in range(len(rows)):
        cost = costs[j] * scale
        if cost != 0:
            for i in range(len(loss)):
                loss[i] += cost * rows[j, i]


@kernel
def step_lanes(table: EventTable, run: Lanes, choices: Ints, states: Ints, totals: Floats) -> None:
    """Step each lane by its row of `choices`, which has an option for each unit of each decision.

    `states` receives a row for each lane. `totals` receives two rows: the step's loss per unit of
    time, and what it lost. `run.counts` is left with the counts of this step alone.
    """
    table, run = references(table, run)
    lanes, unit = len(choices), 0
    for decision in table.decisions:
        for a in range(decision.first, decision.last):
            for i in range(lanes):
                run.effort[a, i] = 0.0
            for j in range(unit, unit + decision.size):
                for i in range(lanes):
                    run.effort[a, i] += choices[i, j] == a - decision.first
        unit += decision.size
    for j in range(len(run.counts)):
        for i in range(lanes):
            run.counts[j, i] = 0.0
    n, m, loss, overflow = len(run.state), len(run.effort), totals[0], totals[1]
    for i in range(lanes):
        loss[i] = overflow[i] = 0.0
    commit(table, table.instants, run, lanes, False)
    _add_cost(run.state, table.costs, 1.0, loss)
    take_step(table, table.instants, run, lanes)
    _add_cost(run.effort, table.costs[n:], 1.0, loss)
    _add_cost(run.counts, table.costs[n + m :], table.step_rate, loss)
    for j in range(table.lost):
        for i in range(lanes):
            overflow[i] += run.counts[j, i]
    for k in range(n):
        for i in range(lanes):
            states[i, k] = run.state[k, i]
