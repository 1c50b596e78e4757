"""The rule for a roster: the best standard one, and one that is fitted to need the least wages.

A rule is judged by the wages of the roster that it would need, as the program without whole numbers
estimates them from one trial. The fitted rule is a fixed priority, or an accumulating one
(Stanford, Taylor and Ziedins 2014) in which each pool weighs the waits of its queues. A pool may
keep its last free servers from some queues. A compass search moves those weights and reserves, and
the order in which pools choose.
"""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from alp_gym.networks.description import Network
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import STANDARD, Clause, Clauses
from alp_gym.support.arrays import Floats
from planners.common.starts import rules_for
from planners.studies.staffing.search import Search

logger = logging.getLogger(__name__)

_TRIALS = 36
"""The most trials in one fit of the rule."""
_FACTOR = 4.0
"""A move multiplies or divides a weight by this."""
_RESERVES = (0, 1, 2, 3, 5, 8, 12, 20)
_LEAST_GAIN = 5e-4
"""A smaller share of the wages is taken for noise."""


def has_choices(network: Network) -> bool:
    """Whether some pool serves several queues, or some queue has several pools."""
    served = [name for server in network.servers if server.count for name in server.serves]
    return len(served) > min(len(set(served)), sum(bool(s.count) for s in network.servers))


def standard_rules(network: Network) -> dict[str, Clauses]:
    """The network's own rules, and the standard ones that apply, by name."""
    found = dict(network.rules) | {"FCFS": (STANDARD["FCFS"],)}
    dispatches = any(q.dispatch for q in network.queues) or any(s.dispatch for s in network.sources)
    if not (has_choices(network) or dispatches):
        return found
    rules = rules_for(NetworkModel(network, long_run=False))
    found |= {name: rule.clauses for name, rule in rules.items() if rule.clauses}
    if all(queue.target_wait for queue in network.queues):
        found |= {
            name: (STANDARD[name],) for name in ("earliest deadline", "accumulating priority")
        }
    by_target = sorted(network.queues, key=lambda queue: queue.target_wait or np.inf)
    return found | {"priority by targets": (Clause(order=[queue.name for queue in by_target]),)}


def wages_needed(search: Search, people: Floats, rule: Clauses, like: Clauses) -> float:
    """The estimate for a rule, from a trial of this roster. Aims that are out of reach under the
    rule `like` are lowered for this one too."""
    trial = search.trial(people, rule)
    aims = search.aims(trial, search.ceilings(like))
    return search.program.propose(trial, aims, (1.0, 2.0), gap=None)[1]


def best_of(search: Search, people: Floats, rules: dict[str, Clauses]) -> str:
    """The name of the rule that needs the least wages."""
    first = next(iter(rules.values()))
    if len(rules) == 1:
        return next(iter(rules))
    logger.info("Trying %d rules", len(rules))
    wages = {name: wages_needed(search, people, rule, first) for name, rule in rules.items()}
    return min(wages, key=wages.__getitem__)


def first_guess(network: Network, standard: Clauses) -> Clauses:
    """The pools with the fewest skills choose first. If the best standard rule is a fixed priority,
    each keeps to that, and otherwise waits count as shares of their targets."""
    pools = sorted((s for s in network.servers if s.count), key=lambda pool: len(pool.serves))
    if len(standard) == 1 and not standard[0].by and len(standard[0].order) == len(network.queues):
        order = standard[0].order
        return tuple(Clause(s.name, order=[q for q in order if q in s.serves]) for s in pools)
    targets = {queue.name: queue.target_wait for queue in network.queues if queue.target_wait}
    longest = max(targets.values(), default=1.0)
    weights = {q.name: longest / targets.get(q.name, _FACTOR * longest) for q in network.queues}
    return tuple(
        _tidied(Clause(pool.name, by="wait", weights={name: weights[name] for name in pool.serves}))
        for pool in pools
    )


def _tidied(clause: Clause) -> Clause:
    """The same clause, whose least weight is 1, with two digits in each and no reserve of 0."""
    least = min(clause.weights.values(), default=1.0)
    weights = {queue: float(f"{weight / least:.2g}") for queue, weight in clause.weights.items()}
    return replace(
        clause, weights=weights, keep_free={q: n for q, n in clause.keep_free.items() if n}
    )


def plainly(rule: Clauses) -> Clauses:
    """The rule without the weights of 1, which are the default."""
    return tuple(replace(c, weights={q: w for q, w in c.weights.items() if w != 1}) for c in rule)


def _moved(rule: Clauses, move: tuple[str, int, str, int]) -> Clauses | None:
    """The rule after a step of one reserve, one weight or one pool's place; or None at a limit."""
    what, place, queue, step = move
    clauses, clause = list(rule), rule[place]
    if what == "place":
        clauses[place - 1], clauses[place] = clause, rule[place - 1]
    elif what == "weight":
        weights = {q: w * _FACTOR ** (step * (q == queue)) for q, w in clause.weights.items()}
        clauses[place] = _tidied(replace(clause, weights=weights))
    elif 0 <= (level := _RESERVES.index(clause.keep_free.get(queue, 0)) + step) < len(_RESERVES):
        clauses[place] = _tidied(
            replace(clause, keep_free={**clause.keep_free, queue: _RESERVES[level]})
        )
    return None if tuple(clauses) == rule else tuple(clauses)


def _moves(rule: Clauses) -> Iterator[tuple[str, int, str, int]]:
    """Reserves come first, against the least urgent queues, since they usually gain most."""
    options = [
        (place, queue)
        for place, clause in enumerate(rule)
        for queue in (clause.order[::-1] or sorted(clause.weights, key=clause.weights.__getitem__))[
            :-1
        ]
    ]
    for what, step, (place, queue) in itertools.product(("reserve", "weight"), (1, -1), options):
        yield what, place, queue, step
    yield from (("place", place, "", 1) for place in range(1, len(rule)))


def fitted(search: Search, people: Floats, rule: Clauses) -> Clauses:
    """The best rule near this one, for this roster. A move that gains is made again."""
    logger.info("Fitting the rule to the roster")
    start, known = rule, {rule: wages_needed(search, people, rule, rule)}
    before = None
    while rule != before:
        before = rule
        for move in list(_moves(rule)):
            while len(known) < _TRIALS and (other := _moved(rule, move)) and other not in known:
                known[other] = wages_needed(search, people, other, start)
                if known[other] > (1 - _LEAST_GAIN) * known[rule]:
                    break
                rule = other
            if move[0] == "place" and rule != before:
                break
    return rule
