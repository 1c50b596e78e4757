"""How a key of a network is declared.

Each key is declared once, as a field of `Network` or of a class in `parts.py`:

    cost: float = key(COST_PER_TIME, "The loss for each job and unit of time.", default=1.0)

The class's help text, the stored values (`key_values.py`), their checks (`key_faults.py`) and the
reader of files all work from that declaration. The JSON Schema and the tables in the docs are
written from it by `scripts/write_network_keys.py`.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Literal, TypeVar, dataclass_transform

from alp_gym.networks.spellings import NO_LIMIT, keyword
from alp_gym.networks.units import Dimension

MAX_QUEUES = 1_000
MAX_SERVERS = 100_000
MAX_MACHINES = 200
"""The most servers of a pool whose members each have a state of their own, such as a set-up."""
MAX_SETUP_TIMES = 100
"""The most distinct set-up times of a server, each of which is a variable of the state."""
MAX_BATCH = 10_000
MAX_BRANCHES, MAX_NESTING = 64, 8
"""The most branches of a fork, and the most forks that a job is within at once."""
MAX_LISTED = 2_016
"""The most shifts of a server, starts of a shift, or the like."""
MAX_BUFFER = 10**9
MAX_RATE = 1e15
MAX_FAULTS = 100
"""The search for faults stops here, since each may cost a search for a likely name."""

BY_QUEUE = "by_queue"
"""The one key of a mapping that gives a server's value for each of some of its queues."""

Place = tuple[str | int, ...]
"""The path to a value within a network, such as `("queues", 0, "buffer")`."""
Faults = Iterator[tuple[Place, str]]
Form = Literal[
    "number",
    "whole",
    "truth",
    "choice",  # one of a few words
    "text",
    "name",  # the name of a queue or a server
    "by queue",  # a number for each of some queues
    "routes",  # the same, but a file may name one queue alone, which then has probability 1
    "queues",  # a list of queues' names
    "branches",  # a list, each of whose entries is as "routes"
    "numbers",  # a list of numbers, or one alone
    "records",  # a list of mappings, each with the keys of a `declared` class
    "sizes",  # a whole number, or the probability of each of some whole numbers
    "parts",  # the queues, the servers, or the sources
    "distribution",
    "unit",
    "rules",  # see `rules.py`
    "exceptions",
]
_Class = TypeVar("_Class")


class NetworkError(ValueError):
    """Everything that is wrong with a description, each fault with its place."""

    def __init__(self, faults: Sequence[tuple[Place, str]]) -> None:
        super().__init__("\n".join(message for _, message in faults))
        self.faults = faults


@dataclass(frozen=True)
class Kind:
    """The values that a key may take.

    Attributes:
        form: The shape of a value.
        low: The least that a number may be.
        high: The most that a number may be.
        at_most: An earlier key of the same queue or server, whose value takes the place of `high`.
        is_rate: Whether a number is a probability in discrete time, and so at most 1.
        may_be_unlimited: Whether None and infinity are allowed too. Both are stored as None.
        may_be_zero: Whether 0 is allowed too, beside the numbers from `low` up.
        may_be_scheduled: Whether a schedule of such numbers is allowed too, in which 0 always is.
        may_be_by_turn: Whether such numbers may be given by a server's new queue, or by its old
            queue and then its new one.
        may_be_by_queue: Whether a value may be given for each of a server's queues, under
            `BY_QUEUE`.
        choices: The words of a "choice".
        dimension: What a number measures, if that depends on the unit of time.
        record: The class of "records". They are stored as mappings of the keys that were given.
    """

    form: Form
    low: float = 0
    high: float = MAX_RATE
    at_most: str | None = None
    is_rate: bool = False
    may_be_unlimited: bool = False
    may_be_zero: bool = False
    may_be_scheduled: bool = False
    may_be_by_turn: bool = False
    may_be_by_queue: bool = False
    choices: tuple[str, ...] = ()
    dimension: Dimension | None = None
    record: Any = None


COST = Kind("number", dimension="cost per event")
COST_PER_TIME = Kind("number", dimension="cost per time")
ARRIVAL = Kind("number", is_rate=True, may_be_scheduled=True, dimension="rate")
TIME_OR_NONE = Kind("number", may_be_unlimited=True, dimension="time")
MEAN_TIME_OR_NONE = Kind("number", low=1 / MAX_RATE, may_be_unlimited=True, dimension="time")
"""Its reciprocal is a rate, which `low` keeps within `MAX_RATE`."""
MEAN_TIME_OR_ZERO = Kind("number", low=1 / MAX_RATE, may_be_zero=True, dimension="time")


@dataclass(frozen=True)
class Key:
    """What is declared of one key. The arguments of `key` explain the attributes."""

    kind: Kind
    meaning: str
    default: Any = MISSING
    needs_continuous_time: bool = False

    @property
    def help(self) -> str:
        """The sentences that users read in the help text, the schema and the docs."""
        return self.meaning + (" It needs continuous time." if self.needs_continuous_time else "")

    def means_no_limit(self, text: str | None) -> bool:
        """Whether a word stands for None. A count of "none" could as well mean no server."""
        word = keyword(text)
        allowed = self.kind.may_be_unlimited or self.kind.form == "unit"
        return allowed and word in NO_LIMIT and (word != "none" or self.default is None)


def key(
    kind: Kind,
    meaning: str,
    *,
    default: Any = MISSING,
    default_factory: Callable[[], Any] | None = None,
    needs_continuous_time: bool = False,
) -> Any:
    """Declare a field of a `declared` class.

    Args:
        kind: The values that it may take.
        meaning: What it means, in whole sentences for users.
        default: Its value where none is given. Without a default, the key is required.
        default_factory: Makes the default, where that is a mutable value.
        needs_continuous_time: Whether discrete time refuses any value but the default.
    """
    if default_factory is None:
        declaration = Key(kind, meaning, default, needs_continuous_time)
        return field(default=default, metadata={"key": declaration})
    declaration = Key(kind, meaning, default_factory(), needs_continuous_time)
    return field(default_factory=default_factory, metadata={"key": declaration})


def keys_of(part: Any) -> dict[str, Key]:
    """The keys of a `declared` class or of its instance, by name and in their order."""
    return {entry.name: entry.metadata["key"] for entry in fields(part)}


def in_use(part: Any, names: Collection[str] | None = None) -> list[str]:
    """The keys of a part, or those among these names, whose values are not the default."""
    declared = keys_of(part)
    return [
        name
        for name in names or declared
        if name in declared and getattr(part, name) != declared[name].default
    ]


@dataclass_transform(frozen_default=True, field_specifiers=(key,))
def declared(cls: type[_Class]) -> type[_Class]:
    """Make a class of keys a frozen dataclass, whose help text explains each key."""
    cls = dataclass(frozen=True)(cls)
    lines = [inspect.cleandoc(cls.__doc__ or ""), "", "Attributes:"]
    for name, declaration in keys_of(cls).items():
        entry = f"    {name}: {declaration.help}"
        lines += textwrap.wrap(entry, width=92, subsequent_indent=" " * 8)
    cls.__doc__ = "\n".join(lines)
    return cls


def by_queue(kind: Kind, value: Any) -> Mapping[Any, Any] | None:
    """The entries of a value that is given by queue, or None for any other value."""
    if not (kind.may_be_by_queue and isinstance(value, Mapping) and len(value) == 1):
        return None
    ((word, entries),) = value.items()
    return (
        entries
        if keyword(str(word)) == BY_QUEUE and isinstance(entries, Mapping) and entries
        else None
    )


def given_values(part: Any, name: str) -> Mapping[str | None, Any]:
    """The values under a key, by queue; or under None its only one."""
    value = getattr(part, name)
    return by_queue(keys_of(part)[name].kind, value) or {None: value}


def for_one_queue(kind: Kind) -> Kind:
    """The kind of each of those entries."""
    return replace(kind, may_be_by_queue=False)
