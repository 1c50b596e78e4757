"""The clauses that agree most with a policy, in the states that it visits.

A clause's *mismatch* in a state is the number of units that it puts elsewhere than the policy does.
Each decider is fitted by itself, to the jobs that the policy's earlier deciders leave to it. The
order of its queues comes from swapping neighbours, and each exception is the one that removes the
most mismatch, as a split in a decision tree does.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from alp_gym.events.scoring import TIER
from alp_gym.events.table import NONE
from alp_gym.heuristics.deciders import (
    Decider,
    condition_of,
    conditions_of,
    deciders_of,
    highest_threshold,
    on_threshold,
)
from alp_gym.heuristics.rule import places, shifts
from alp_gym.models.protocol import UNBOUNDED
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import FIRST, LAST, REFUSE, SKIP, Clause, Override
from alp_gym.support.arrays import Floats, Ints
from planners.reporting.behaviour import Behaviour
from planners.reporting.handover import granted_efforts

MAX_EXCEPTIONS, _MAX_THRESHOLD = 2, 1023
_STATES = 4096
"""The most states in which the policy is asked."""
_LEAST_GAIN = 0.03
"""The share of a clause's mismatch that an exception must remove."""
_FIRST_EXCEPTIONS = 4
"""A dispatch seeks a second exception for so many of the best first ones."""


def highest_thresholds(model: NetworkModel) -> dict[int, int]:
    """The variables on which an exception may depend, each with its highest threshold."""
    most = min(highest_threshold(model), _MAX_THRESHOLD)
    return {k: min(model.bounds[k], most) for k in conditions_of(model)}


class Sample:
    """Some of the states that a policy visits, and what it does there.

    Attributes:
        model, states, weights: The network, the states, and the share of the time for each.
        efforts: `(states, options)`: what takes effect of the policy's action.
        stakes: The jobs present in each state, as a multiple of their mean.
        free: As in `EventModel.free`.
        variables, thresholds: The conditions on which an exception may depend.
    """

    def __init__(self, behaviour: Behaviour, rng: np.random.Generator) -> None:
        self.model = model = behaviour.model
        self.states, self.weights = behaviour.states, behaviour.shares
        if len(self.states) > _STATES:
            counts = rng.multinomial(_STATES, self.weights)
            self.states, self.weights = self.states[counts > 0], counts[counts > 0] / _STATES
        self.efforts = granted_efforts(model, behaviour.policy, self.states, rng)
        self.free = model.free(self.states)
        jobs = 1 + self.states[:, : len(model.network.queues)].sum(axis=1)
        self.stakes = jobs / (self.weights @ jobs)

        highest = highest_thresholds(model)
        levels = np.minimum(self.states[:, list(highest)], list(highest.values()))
        sizes = levels.max(axis=0) + 1
        firsts = sizes.cumsum() - sizes
        self.variables = np.repeat(list(highest), sizes)
        self._firsts = np.repeat(firsts, sizes)
        self.thresholds = np.arange(sizes.sum()) - self._firsts
        places = (levels + firsts).ravel(), np.arange(len(levels)).repeat(len(highest))
        self._at_level = sparse.csr_array((np.ones(levels.size), places))

    def sums_below(self, values: Floats) -> Floats:
        """For each condition, the sum of the states' values where it is below its threshold."""
        at_level = self._at_level @ values
        before = at_level.cumsum(axis=0) - at_level
        return np.asarray(before - before[self._firsts])


class Imitator:
    """Fits the clause of one decider.

    Args:
        sample: The policy's decisions.
        decider: The decider.
        jobs: `(states, variables)`: the jobs that the deciders before it have left.
    """

    def __init__(self, sample: Sample, decider: Decider, jobs: Floats) -> None:
        self._sample, self.decider = sample, decider
        model, states = sample.model, sample.states
        self._variables = variables = decider.variables
        self._units = sample.free[:, len(model.bounds) + np.array(decider.decisions)]
        self._taken = sample.efforts[:, decider.options].sum(axis=1)
        self._takes = model.actions.takes[decider.options[0]]
        if decider.serves:
            self._open = jobs[:, variables]
        else:
            room = states[:, variables] < np.array(model.bounds)[variables]
            self._open = 1.0 * (room | (variables == NONE))
            self._taken *= self._open  # a job that is sent to a full queue is as good as refused

    def _mismatch(self, clause: Clause) -> Floats:
        """The clause's mismatch in each state, times the state's weight."""
        decider, states = self.decider, self._sample.states
        scores = np.tile(places(clause, decider.queues), (len(states), 1))
        if clause.by == "length":
            scores += states[:, self._variables] * (1 if decider.serves else -1)
        left = self._open.copy()
        moves = shifts(clause, decider.queues, skip=1)
        for exception, moved in zip(clause.exceptions, moves, strict=True):
            condition = condition_of(self._sample.model, exception)
            change = np.outer(condition.at(states[:, condition.variable]), moved)
            if exception.skips:
                left[change != 0] = 0
            else:
                scores += TIER * change
        rows, surplus = np.arange(len(states))[:, None], -self._taken
        for station, units in zip(decider.stations, self._units.T, strict=True):
            is_set = clause.stay and states[:, station.setting, None] == np.arange(left.shape[1])
            order = np.argsort(-scores - TIER * is_set, axis=1)
            served = np.minimum(left[rows, order].cumsum(axis=1), units[:, None])
            if clause.keep_free:
                kept = np.array([clause.keep_free.get(queue, 0) for queue in decider.queues])
                served = _within_reserves(left[rows, order], units[:, None] - kept[order])
            efforts = np.empty_like(left)
            efforts[rows, order] = np.diff(served, axis=1, prepend=0)
            left, surplus = np.maximum(left - self._takes * efforts, 0), surplus + efforts
        misplaced = (np.abs(surplus).sum(axis=1) + np.abs(surplus.sum(axis=1))) / 2
        return np.asarray(self._sample.weights * misplaced)

    def disagreement(self, clause: Clause) -> float:
        """The clause's mean mismatch."""
        return float(self._mismatch(clause).sum())

    def clause(self, preference: Floats) -> Clause:
        """The plain clause that ranks the queues by a number for each, the highest first."""
        return replace(self.plain[0], order=self._order(preference))

    def _order(self, preference: Floats) -> list[str]:
        """The queues from the most preferred on. An admission has none to order."""
        ranked = (
            np.argsort(-preference, kind="stable") if self.decider.control.kind != "admit" else ()
        )
        return [self.decider.queues[place] for place in ranked]

    @cached_property
    def plain(self) -> tuple[Clause, Clause]:
        """The best clauses without exceptions: by a fixed order, and by length."""
        weights = self._sample.weights
        possible = weights @ np.minimum(self._open, self._units.sum(axis=1, keepdims=True))
        eagerness = weights @ self._taken / np.maximum(possible, 1e-12)
        start = Clause(self.decider.name, self._order(eagerness))
        if len(self.decider.queues) == 1:
            return start, start
        staying = (False, True) if self.decider.stations[0].setting is not None else (False,)
        fixed, by_length = (
            min(
                (self._reordered(replace(start, by=by, stay=stay)) for stay in staying),
                key=self.disagreement,
            )
            for by in (None, "length")
        )
        return fixed, by_length

    def _reordered(self, clause: Clause) -> Clause:
        """The clause, after swaps of neighbours in its order for as long as they help."""
        least, before = self.disagreement(clause), None
        while clause != before and least > 0:
            before = clause
            for place in range(len(clause.order) - 1):
                other = swapped(clause, place)
                if (found := self.disagreement(other)) < least * (1 - 1e-9):
                    clause, least = other, found
        return clause

    def ladder(self, plain: Clause, idles: bool, crowded: bool) -> tuple[Clause, Clause, Clause]:
        """The clause with no exception, with the best one, and with the best two.

        A clause repeats if no further exception helps. See `extensions` for the arguments.
        """
        singles = self.extensions(plain, idles, crowded) or [plain]
        # A dispatch often needs a limit for each of two queues, of which neither is best alone.
        tried = singles[: 1 if self.decider.serves else _FIRST_EXCEPTIONS]
        pairs = [next(iter(self.extensions(one, idles, crowded)), one) for one in tried]
        return plain, singles[0], min(pairs, key=self.disagreement)

    def _moves(self, idles: bool) -> Iterator[dict[str, Any]]:
        decider, queues = self.decider, self.decider.queues
        skips = decider.may_skip and (idles or not decider.serves)
        if len(queues) > 1:
            yield from ({FIRST: queue} for queue in queues)
        if len(queues) > 2:
            yield from ({LAST: queue} for queue in queues)
        if skips:
            yield {REFUSE: True}
        if skips and len(queues) > 1:
            yield from ({SKIP: queue} for queue in queues)

    def extensions(self, clause: Clause, idles: bool, crowded: bool) -> list[Clause]:
        """The clause with one more exception, for each move that helps, the best first.

        Without `idles`, no exception keeps a server idle. With `crowded`, a mismatch counts by the
        square of the jobs present, since it tends to cost more where they are many.
        """
        sample, gains = self._sample, {}
        stakes = sample.stakes**2 if crowded else 1.0
        now = stakes * self._mismatch(clause)
        for move in self._moves(idles) if now.any() else ():
            changed = self._mismatch(clause.with_exceptions(*clause.exceptions, Override(**move)))
            exception, gain = self._best_condition(move, now - stakes * changed)
            if gain > max(_LEAST_GAIN * now.sum(), 1e-9):
                gains[clause.with_exceptions(*clause.exceptions, exception)] = round(gain, 9)
        return sorted(gains, key=lambda one: -gains[one])

    def _best_condition(self, move: dict[str, Any], gains: Floats) -> tuple[Override, float]:
        """The exception under the condition that gathers the most of the states' gains."""
        sample, always = self._sample, Override(**move)
        best, most = always, gains.sum() if always.skips else 0.0
        below = sample.sums_below(gains)
        for above, sums in ((True, gains.sum() - below), (False, below)):
            usable = sample.thresholds > 0
            if above and always.skips:
                usable &= ~np.isin(sample.variables, self._traps(always.queue))
            place = np.where(usable, sums, 0).round(12).argmax()
            if usable[place] and sums[place] > most + 1e-9:
                variable, threshold = int(sample.variables[place]), int(sample.thresholds[place])
                best = on_threshold(sample.model, move, variable, threshold, above)
                most = sums[place]
        return best, float(most)

    def _traps(self, queue: str | None) -> Ints:
        """The unbounded queues that could grow for ever if they were skipped while long."""
        skipped = self._variables[[queue in (None, name) for name in self.decider.queues]]
        endless = np.array(self._sample.model.bounds)[skipped] >= UNBOUNDED
        return np.asarray(skipped[endless & self.decider.serves])


def _within_reserves(jobs: Floats, most: Floats) -> Floats:
    """The units that are at work after each queue in turn, which may bring them up to `most`."""
    served = np.zeros((len(jobs), 1 + jobs.shape[1]))
    for place in range(jobs.shape[1]):
        before = served[:, place]
        served[:, place + 1] = np.clip(most[:, place], before, before + jobs[:, place])
    return served[:, 1:]


def swapped(clause: Clause, place: int) -> Clause:
    """The clause with the queue at this place in its order, and the next, the other way round."""
    order = list(clause.order)
    order[place : place + 2] = order[place + 1], order[place]
    return replace(clause, order=order)


def imitators(sample: Sample) -> list[Imitator]:
    """One for each decider, in the order in which they are to choose.

    Of pools that share a queue, the first is the one that is least often idle while the others work
    on it. Dispatches and admissions come last.
    """
    model, deciders = sample.model, deciders_of(sample.model)
    claims = {}
    for number, pool in enumerate(deciders):
        if pool.serves:
            takes = model.actions.takes[pool.options[0]]
            claims[number] = takes * sample.efforts[:, pool.options].sum(axis=1)
    claimed = np.zeros(sample.states.shape)
    for number, own in claims.items():
        claimed[:, deciders[number].variables] += own

    def deference(number: int) -> tuple[bool, float, int]:
        if not (pool := deciders[number]).serves:
            return True, 0.0, 0
        by_others = (claimed[:, pool.variables] - claims[number]).sum(axis=1)
        units = sample.free[:, len(model.bounds) + np.array(pool.decisions)].sum(axis=1)
        idle = units - sample.efforts[:, pool.options].sum(axis=(1, 2))
        share = sample.weights @ np.minimum(idle, by_others) / max(sample.weights @ units, 1e-12)
        return False, float(share), len(pool.queues) * bool(by_others.any())

    found, jobs = [], sample.free[:, : len(model.bounds)].copy()
    for number in sorted(range(len(deciders)), key=deference):
        found.append(Imitator(sample, deciders[number], np.maximum(jobs, 0)))
        if number in claims:
            jobs[:, deciders[number].variables] -= claims[number]
    return found


def nudged(model: NetworkModel, exception: Override) -> Iterator[Override]:
    """The exception with its threshold a quarter higher, and a quarter lower."""
    variable, holds = condition_of(model, exception)
    threshold, move = len(holds) - 1, {exception.move: exception.queue or True}
    for sign in (1, -1) if threshold else ():
        moved = threshold + sign * max(threshold // 4, 1)
        if 1 <= moved <= highest_thresholds(model)[variable]:
            yield on_threshold(model, move, variable, moved, bool(holds[-1]))
