"""Which points of the grid are states, in a table with ties, reflexes or fixed totals.

A point is a state if it keeps these rules, each of which every step preserves.

- What is tied to a variable, or to a decision's units, is no more than there is.
- A unit that holds something has the setting of that option.
- No reflex fits, since it would already have happened.
- Each fixed total has its value.
- What is in use of a stock is what the jobs in the lines hold, unless jobs split.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from alp_gym.events.stocks import holder_weights
from alp_gym.events.table import NONE, EventTable, Instants
from alp_gym.models.protocol import as_ints
from alp_gym.support.arrays import Array, Bools, Ints
from alp_gym.support.checks import TooLargeError

MAX_ENTRIES = 60_000_000
"""The most states times variables of a list, also while it is being made."""


class Rule(NamedTuple):
    """A condition on some variables. `holds` takes a batch of whole rows."""

    variables: list[int]
    holds: Callable[[Ints], Bools]


def state_rules(
    table: EventTable, totals: Sequence[tuple[list[int], int]], splits: bool = False
) -> list[Rule]:
    """The rules of a table, and of its fixed totals."""
    rules = [] if table.instants is None else list(_instant_rules(table, table.instants))
    if table.instants is not None and not splits:
        rules += _stock_rules(table.instants)
    for variables, total in totals:
        rules += [_total_rule(variables[j:], total, j == 0) for j in range(len(variables))]
    return rules


def _total_rule(variables: list[int], total: int, whole: bool) -> Rule:
    """The parts of a total are bounded too, so that a list is pruned as it grows."""
    compare = np.equal if whole else np.less_equal
    return Rule(variables, lambda x: compare(x[:, variables].sum(axis=1), total))


def _stock_rules(instants: Instants) -> Iterator[Rule]:
    """The holders at the last queues are bounded too, so that a list is pruned as it grows."""
    gates = instants.gates["line"]
    for stock, weights in zip(instants.stocks.tolist(), holder_weights(instants), strict=True):
        for place, k in enumerate(np.flatnonzero(weights > 0).tolist()):
            later = np.where(np.isin(np.arange(len(gates)), [*range(k), *gates[:k]]), 0, weights)
            yield _holders_rule(stock, later, place == 0)


def _holders_rule(stock: int, weights: Ints, whole: bool) -> Rule:
    compare, variables = np.equal if whole else np.less_equal, np.flatnonzero(weights).tolist()
    return Rule([*variables, stock], lambda x: compare(x @ weights, x[:, stock]))


def _instant_rules(table: EventTable, instants: Instants) -> Iterator[Rule]:
    apart = instants.ties[~instants.ties["overlaps"]]
    for row in np.unique(apart["row"]).tolist():
        yield _tie_rule(table, row, apart[apart["row"] == row])
    effects = instants.effects
    for effect in effects[(effects["holds"] != NONE) & (effects["setting"] != NONE)]:
        yield _setting_rule(int(effect["holds"]), int(effect["setting"]), effect["value"])
    for reflex in instants.reflexes:
        real = reflex["steps"] != 0
        yield _reflex_rule(table, reflex["variables"][real].tolist(), reflex["steps"][real])


def _tie_rule(table: EventTable, row: int, ties: Array) -> Rule:
    n, tied = len(table.bounds), ties["variable"].tolist()

    def holds(x: Ints) -> Bools:
        there = x[:, row] if row < n else table.decisions["size"][row - n]
        return np.asarray(np.minimum(x[:, tied], ties["most"]).sum(axis=1) <= there)

    return Rule(tied + [row] * (row < n), holds)


def _setting_rule(held: int, setting: int, value: float) -> Rule:
    return Rule([held, setting], lambda x: (x[:, held] == 0) | (x[:, setting] == value))


def _reflex_rule(table: EventTable, variables: list[int], steps: Array) -> Rule:
    def holds(x: Ints) -> Bools:
        moved = x[:, variables] + steps
        return np.asarray(((moved < 0) | (moved > table.bounds[variables])).any(axis=1))

    return Rule(variables, holds)


def are_states(rules: Sequence[Rule], points: Ints) -> Bools:
    """Whether each point of the grid keeps the rules."""
    keeps = np.ones(len(points), bool)
    for rule in rules:
        keeps &= rule.holds(points)
    return keeps


def list_states(rules: Sequence[Rule], values: Sequence[Ints]) -> Ints:
    """The states in which each variable has one of its `values`, in row-major order.

    The list grows by one variable at a time, from the last, and a rule prunes it as soon as all
    its variables are in.
    """
    n = len(values)
    points = np.zeros((1, n), np.int32)
    for k in reversed(range(n)):
        due = [rule for rule in rules if min(rule.variables) == k]
        blocks, size = [], 0
        for value in values[k]:
            points[:, k] = value
            blocks.append(points[are_states(due, points)])
            if (size := size + blocks[-1].size) > MAX_ENTRIES:
                raise too_many(n)
        points = np.concatenate(blocks)
    return as_ints(points)


def too_many(variables: int) -> TooLargeError:
    """The refusal to list the states of a model with so many variables."""
    return TooLargeError(
        f"this model has over {MAX_ENTRIES // variables:,} states of {variables} variables, which "
        "are too many to list; use smaller buffers, or DualALP and simulation"
    )
