"""The written form of a rule, which files, the standard rules and the short rules all share.

A rule is a list of *clauses*. A clause says how a *decider* ranks its queues, and a decider is a
pool of servers, a dispatch or an admission. `rule_faults.py` reads and checks the form, and
`heuristics/rule.py` turns it into the scores that one kernel runs.
"""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from alp_gym.networks import keys
from alp_gym.networks.key_values import store_plain_values
from alp_gym.networks.keys import Kind, declared, key

MAX_RULES, MAX_EXCEPTIONS = 20, 8
FIRST, LAST, SKIP, REFUSE = MOVES = "first", "last", "skip", "refuse"
INDICES = ("speed", "lbfs", "c_mu", "c_mu/theta", "generalised_c_mu", "max_weight", "max_pressure")
BY_TARGETS, BY_DUE = ("deadline", "share_of_target"), ("due", "slack", "critical_ratio")
BY_WAITS = ("wait", "arrival", *BY_TARGETS, *BY_DUE)
DISPATCHES = ("shortest_expected_delay", "shortest_queue", "fastest_free_server")


def _optional(kind: Kind, meaning: str) -> Any:
    return key(kind, meaning, default=None)


@declared
class Override:
    """An exception to a clause: one move, and perhaps one condition under which it is made."""

    first: str | None = _optional(Kind("text"), "The queue that comes before all others.")
    last: str | None = _optional(Kind("text"), "The queue that comes after all others.")
    skip: str | None = _optional(Kind("text"), "The queue that is not served, or is sent no job.")
    refuse: bool = key(
        Kind("truth"), "With true, servers stay idle, and arrivals are turned away.", default=False
    )
    when: str | None = _optional(
        Kind("text"),
        "The queue whose length is the condition, jobs in service included. It may also be a "
        "variable of the state such as `saw: down` or `saw: serving cut`.",
    )
    at_least: int | None = _optional(Kind("whole", low=1), "It holds from this value up.")
    below: int | None = _optional(Kind("whole", low=1), "It holds below this value.")
    since: str | None = _optional(
        Kind("text"), "It holds from this time on. The network must have a schedule."
    )
    until: str | None = _optional(
        Kind("text"), "It holds up to this time. If that is before `since`, it passes midnight."
    )
    period: str | None = _optional(
        Kind("text"), "The time after which those hours repeat, such as `1 day`."
    )

    def __post_init__(self) -> None:
        store_plain_values(self)
        for name in ("since", "until", "period"):
            if isinstance(time := getattr(self, name), numbers.Real):
                object.__setattr__(self, name, repr(time))

    @property
    def move(self) -> str:
        """Which of `MOVES` it makes."""
        return next(move for move in MOVES if getattr(self, move))

    @property
    def queue(self) -> str | None:
        """The queue that it moves, or None if it refuses them all."""
        return self.first or self.last or self.skip

    @property
    def skips(self) -> bool:
        """Whether it leaves out a queue, or all of them."""
        return self.move in (SKIP, REFUSE)

    @property
    def is_timed(self) -> bool:
        """Whether its condition is the time."""
        return self.since is not None or self.until is not None


@declared
class Clause:
    """What one decider does, or without `at` what all servers do that have no clause."""

    at: str | None = _optional(
        Kind("text"),
        "A server's name, or `dispatch` or `admit` and the name of a queue or a source.",
    )
    order: Sequence[str] = key(
        Kind("queues"),
        "The queues, the most preferred first. With `by`, it only breaks ties.",
        default=(),
    )
    by: str | None = _optional(
        Kind("choice", choices=("length", *BY_WAITS, *INDICES)),
        "What ranks the queues. With `length`, a server takes the longest, and a job goes to the "
        "shortest. With `wait`, a server takes the job that has waited longest, with "
        "`deadline` the one with the least left of its `target_wait`, and with `share_of_target` "
        "the one that has used most of it. With `due` it takes the earliest due date, with "
        "`slack` the least time until then less the job's mean work ahead, and with "
        "`critical_ratio` the least quotient of the two. With `arrival` it takes the job that came "
        "to the network first. `speed` is the rate of service, and the others are "
        "the standard rules.",
    )
    weights: Mapping[str, float] = key(
        Kind("by queue"),
        "With `by: wait`, the factor by which each queue's waits count. The default is 1.",
        default_factory=dict,
    )
    stay: bool = key(
        Kind("truth"), "Whether a server prefers the queue that it is set up for.", default=False
    )
    keep_free: Mapping[str, int] = key(
        Kind("by queue", high=keys.MAX_SERVERS),
        "For some queues, the number of a pool's last free servers that do not take their jobs.",
        default_factory=dict,
    )
    exceptions: Sequence[Override] = key(
        Kind("exceptions"),
        "One that skips or refuses always prevails, and of two others the first.",
        default=(),
    )
    dispatch: str | None = _optional(
        Kind("choice", choices=DISPATCHES),
        "Without `at`, the standard rule of each dispatch that has no ranking of its own.",
    )
    admit_below: int | None = _optional(
        Kind("whole"), "An arrival is turned away once so many jobs are present."
    )
    counting: Sequence[str] = key(
        Kind("queues"),
        "The queues whose jobs `admit_below` counts. The default is those that the arrival may "
        "join.",
        default=(),
    )
    min_batch: int | None = _optional(
        Kind("whole", low=1),
        "A server with a `batch` waits until a queue has so many waiting jobs, and takes the "
        "longest.",
    )

    def __post_init__(self) -> None:
        store_plain_values(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def ranks(self) -> bool:
        """Whether it says how the queues are ranked."""
        return bool(self.by or self.order)

    def with_exceptions(self, *exceptions: Override) -> "Clause":
        """This clause with these exceptions in place of its own, in the order of their force."""
        return replace(self, exceptions=tuple(sorted(exceptions, key=lambda one: not one.skips)))


Clauses = tuple[Clause, ...]

STANDARD: Mapping[str, Clause] = {
    "LBFS": Clause(by="lbfs"),
    "LONGER": Clause(by="length"),
    "c-mu": Clause(by="c_mu"),
    "MaxWeight": Clause(by="max_weight"),
    "MaxPressure": Clause(by="max_pressure"),
    "c-mu/theta": Clause(by="c_mu/theta"),
    "generalised c-mu": Clause(by="generalised_c_mu"),
    "fastest free server": Clause(by="speed", dispatch="fastest_free_server"),
    "shortest queue": Clause(by="c_mu", dispatch="shortest_queue"),
    "shortest expected delay": Clause(by="c_mu", dispatch="shortest_expected_delay"),
    "exhaustive": Clause(by="c_mu", stay=True),
    "FCFS": Clause(by="wait"),
    "earliest deadline": Clause(by="deadline"),
    "accumulating priority": Clause(by="share_of_target"),
    "earliest due date": Clause(by="due"),
    "least slack": Clause(by="slack"),
    "critical ratio": Clause(by="critical_ratio"),
    "oldest job first": Clause(by="arrival"),
}
"""The standard rules by name. Each is a single clause."""


def written(parts: Sequence[Clause] | Sequence[Override]) -> list[dict[str, Any]]:
    """Clauses or exceptions as plain values, without the keys that have their defaults."""
    found = []
    for part in parts:
        given = {name: getattr(part, name) for name in keys.in_use(part)}
        given |= {name: list(given[name]) for name in ("order", "counting") if name in given}
        if "exceptions" in given:
            given["exceptions"] = written(given["exceptions"])
        found.append(given)
    return found
