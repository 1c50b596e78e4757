"""Reads rules as users write them, and finds what does not fit the network. See `rules.py`.

What needs the table of events, such as the slots of the time, is checked when a rule is compiled.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from alp_gym.networks import keys
from alp_gym.networks.clock import read_moment
from alp_gym.networks.derived import has_setups, largest_batch
from alp_gym.networks.key_faults import value_faults
from alp_gym.networks.keys import Place
from alp_gym.networks.parts import Server, Source
from alp_gym.networks.rules import (
    BY_DUE,
    BY_TARGETS,
    BY_WAITS,
    INDICES,
    MAX_EXCEPTIONS,
    MAX_RULES,
    MOVES,
    STANDARD,
    Clause,
    Clauses,
    Override,
)
from alp_gym.networks.spellings import keyword
from alp_gym.support import checks

_Causes = Iterator[tuple[str, str]]
"""The keys of a clause or an exception that are at fault, each with the cause."""
_OF_SERVERS = ("weights", "stay", "keep_free", "min_batch")
_RANKING = ("order", "by", "weights", "stay", "exceptions")


class _Scope(NamedTuple):
    """The deciders that a clause is for: their queues, those among which one of them chooses,
    whether they may idle or turn a job away, and the pools, if they are pools."""

    queues: Collection[str]
    ranked: Collection[str]
    may_refuse: bool
    pools: Collection[Server] = ()


def _scopes(network: Any) -> dict[str | None, _Scope]:
    """The scope of each value of a clause's `at`."""

    def serving(*pools: Server) -> _Scope:
        ranked = {name: 0 for pool in pools if len(pool.serves) > 1 for name in pool.serves}
        queues = {name for pool in pools for name in pool.serves}
        return _Scope(queues, ranked, network.idling, pools)

    pools = [server for server in network.servers if server.count is not None]
    scopes: dict[str | None, _Scope] = {pool.name: serving(pool) for pool in pools}
    for part in (*network.sources, *network.queues):
        rejects_by_dispatch = part.may_reject and part.dispatch and isinstance(part, Source)
        if part.dispatch:
            scopes[f"dispatch {part.name}"] = _Scope(
                part.dispatch, part.dispatch, bool(rejects_by_dispatch)
            )
        if part.may_reject and not rejects_by_dispatch:
            scopes[f"admit {part.name}"] = _Scope((), (), True)
    return scopes | {None: serving(*pools)}


def read_rules(network: Any) -> dict[str, Clauses]:
    """The key `rules` of a network that is otherwise sound, or a `NetworkError`."""
    if not isinstance(network.rules, Mapping) or len(network.rules) > MAX_RULES:
        expected = f"a mapping from names to at most {MAX_RULES} rules"
        raise keys.NetworkError([(("rules",), str(checks.wrong("rules", network.rules, expected)))])
    reader, found = _Reader(network), {}
    for name, rule in network.rules.items():
        if not isinstance(name, str) or not name.strip() or name in STANDARD:
            expected = "a name that is text, and that no standard rule has"
            reader.faults.append((("rules", name), str(checks.wrong("rules", name, expected))))
        found[name] = reader.rule(rule, ("rules", name), f"rule {name!r}")
    reader.raise_faults()
    return found


def read_rule(network: Any, rule: Any) -> Clauses:
    """The clauses of one rule for a network, or a `NetworkError`."""
    reader = _Reader(network)
    clauses = reader.rule(rule, (), "rule")
    reader.raise_faults()
    return clauses


class _Reader:
    def __init__(self, network: Any) -> None:
        self.faults: list[tuple[Place, str]] = []
        self._network, self._scopes = network, _scopes(network)
        self._queues = {queue.name for queue in network.queues}

    def raise_faults(self) -> None:
        if self.faults:
            raise keys.NetworkError(self.faults[: keys.MAX_FAULTS])

    def rule(self, rule: Any, place: Place, label: str) -> Clauses:
        """A rule is the name of a standard one, a clause, or a list of clauses."""
        if isinstance(rule, str):
            known = {keyword(name): clause for name, clause in STANDARD.items()}
            if keyword(rule) not in known:
                hint = checks.suggestion(rule, STANDARD) or f"; those are {', '.join(STANDARD)}"
                self.faults.append((place, f"{label}: {rule!r} is no standard rule{hint}"))
                return ()
            rule = known[keyword(rule)]
        listed = rule if isinstance(rule, list | tuple) and rule else [rule]
        clauses: list[Clause] = []
        for i, given in enumerate(listed[: len(self._scopes) + 1]):
            at, called = (*place, i), f"{label}, clause {i + 1}" if len(listed) > 1 else label
            if (clause := self._clause(given, at, called)) is None:
                continue
            if any(clause.at == earlier.at for earlier in clauses):
                whose = "no key at" if clause.at is None else f"at: {clause.at}"
                self.faults.append((at, f"{called}: an earlier clause has {whose} too"))
            clauses.append(clause)
        return tuple(clauses)

    def _part(self, cls: Any, given: Any, place: Place, label: str) -> Any:
        """A clause or an exception whose single values are sound, or None."""
        known, before = keys.keys_of(cls), len(self.faults)
        if not isinstance(given, Mapping | cls):
            self.faults.append((place, str(checks.wrong(label, given, "a mapping of keys"))))
            return None
        for name in given if isinstance(given, Mapping) else ():
            if name not in known:
                hint = checks.suggestion(name, known) or f"; expected one of {', '.join(known)}"
                self.faults.append((place, f"{label}: unknown key {name!r}{hint}"))
        if len(self.faults) > before:
            return None
        part = cls(**given) if isinstance(given, Mapping) else given
        found = value_faults(part, place, f"{label}, ", discrete=False, queues=self._queues)
        self.faults += itertools.islice(found, keys.MAX_FAULTS)
        return part if len(self.faults) == before else None

    def _note(self, causes: _Causes, place: Place, label: str) -> None:
        self.faults += [((*place, name), f"{label}, {name}: {cause}") for name, cause in causes]

    def _clause(self, given: Any, place: Place, label: str) -> Clause | None:
        if (clause := self._part(Clause, given, place, label)) is None:
            return None
        if clause.at not in self._scopes:
            names = [name for name in self._scopes if name]
            hint = checks.suggestion(clause.at, names) or f"; it has {', '.join(names[:20])}"
            cause = f"the network has no decision {clause.at!r}{hint}"
            self._note(iter([("at", cause)]), place, label)
            return None
        scope, exceptions = self._scopes[clause.at], clause.exceptions
        if not isinstance(exceptions, list | tuple) or len(exceptions) > MAX_EXCEPTIONS:
            cause = f"expected a list of at most {MAX_EXCEPTIONS}"
            self._note(iter([("exceptions", cause)]), place, label)
            return None
        sound = []
        for i, one in enumerate(exceptions):
            at, called = (*place, "exceptions", i), f"{label}, exception {i + 1}"
            if (exception := self._part(Override, one, at, called)) is None:
                continue
            if sum(bool(getattr(exception, move)) for move in MOVES) != 1:
                self.faults.append((at, f"{called}: expected exactly one of {', '.join(MOVES)}"))
                continue
            self._note(self._exception_causes(exception, scope), at, called)
            sound.append(exception)
        clause = clause.with_exceptions(*sound)
        self._note(_ranking_causes(clause, scope, self._network), place, label)
        self._note(_threshold_causes(clause, scope), place, label)
        return clause

    def _exception_causes(self, exception: Override, scope: _Scope) -> _Causes:
        if exception.queue is not None and exception.queue not in scope.queues:
            hint = checks.suggestion(exception.queue, scope.queues)
            yield exception.move, f"{exception.queue!r} is no queue of this clause{hint}"
        if exception.skips and not scope.may_refuse:
            yield exception.move, f"it needs {'idling' if scope.pools else 'may_reject'} to be true"
        sides = keys.in_use(exception, ("at_least", "below"))
        if exception.when is None and sides:
            yield sides[0], "it needs the key when, to say what is counted"
        elif exception.when is not None and len(sides) != 1:
            yield "when", "it needs either at_least or below"
        elif exception.when is not None and exception.is_timed:
            yield "when", "an exception has one condition, so it cannot go with since or until"
        elif exception.when and ":" not in exception.when and exception.when not in self._queues:
            hint = checks.suggestion(exception.when, self._queues)
            yield "when", f"there is no queue {exception.when!r}{hint}"
        if exception.period is not None and not exception.is_timed:
            yield "period", "it needs since or until"
        for name in keys.in_use(exception, ("since", "until", "period")):
            try:
                read_moment(getattr(exception, name), self._network.unit, name)
            except ValueError as error:
                yield name, str(error).removeprefix(f"{name}: ")


def _ranking_causes(clause: Clause, scope: _Scope, network: Any) -> _Causes:
    if clause.at is not None and not scope.pools:
        unfit = keys.in_use(clause, _OF_SERVERS) + ["by"] * (clause.by not in (None, "length"))
        unfit += [] if scope.queues else keys.in_use(clause, ("order", "by"))
        yield from ((name, f"this value does not apply to {clause.at}") for name in unfit)
        if unfit:
            return
    for name in ("order", "weights", "keep_free"):
        for queue in getattr(clause, name):
            if queue not in scope.queues and (clause.at or name != "order"):
                yield name, f"{queue!r} is no queue of this clause"
    if clause.order and (missing := [name for name in scope.ranked if name not in clause.order]):
        yield "order", f"it lacks {', '.join(map(repr, missing))}"
    if clause.order and clause.by in INDICES:
        yield "order", f"it cannot go with by: {clause.by}, which breaks its own ties"
    if clause.weights and clause.by != "wait":
        yield "weights", "they weigh the waits, and so need by: wait"
    if clause.by in BY_WAITS and network.time == "discrete":
        yield "by", f"{clause.by} needs the ages of the jobs, and so continuous time"
    elif clause.by in BY_DUE and not any(one.due for one in (*network.queues, *network.sources)):
        yield "by", f"{clause.by} needs a source or a queue with a due"
    elif clause.by in BY_TARGETS:
        for name in (
            q.name for q in network.queues if q.name in scope.ranked and not q.target_wait
        ):
            yield "by", f"{clause.by} needs a target_wait above 0 at {name!r}"
    if clause.stay and not any(map(has_setups, scope.pools)):
        yield "stay", "it needs a server with several queues, and a setup_time or a switch_cost"
    if clause.dispatch and clause.at is not None:
        yield "dispatch", "it is for all dispatches, and so for the clause without at"


def _threshold_causes(clause: Clause, scope: _Scope) -> _Causes:
    if not all(float(count).is_integer() for count in clause.keep_free.values()):
        yield "keep_free", "expected whole numbers of servers"
    if clause.counting and clause.admit_below is None:
        yield "counting", "it needs admit_below"
    if clause.admit_below is not None and (
        clause.at is None or scope.pools or not scope.may_refuse
    ):
        yield "admit_below", "it needs at to name an admission, or a dispatch with may_reject"
    elif clause.admit_below is not None and clause.exceptions:
        yield "admit_below", "it cannot go with exceptions; write it as one that refuses"
    if clause.min_batch is None:
        return
    if clause.at is None or not all(largest_batch(pool) > 1 for pool in scope.pools):
        yield "min_batch", "it needs at to name a server with a batch"
    elif any(clause.min_batch > largest_batch(pool) for pool in scope.pools):
        yield "min_batch", f"{clause.min_batch} is above the server's batch"
    for name in keys.in_use(clause, _RANKING):
        yield name, "it cannot go with min_batch, which takes the longest queue"
