"""How a key of a network is declared, and the checks of a single value that follow from it.

Each key is declared once, as a field of `Network` or of a class in `parts.py`:

    cost: float = key(COST_PER_TIME, "The loss for each job and unit of time.", default=1.0)

The class's help text, the checks and the reader of files all work from that declaration. The JSON
Schema and the tables in the docs are written from it by `scripts/write_network_keys.py`.
"""

import inspect
import numbers
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Literal, TypeVar, dataclass_transform

import numpy as np

from alp_gym.networks.distributions import plain_distribution, respelled_distribution
from alp_gym.networks.schedules import peak, plain_schedule
from alp_gym.networks.spellings import NO_LIMIT, TRUTH, keyword, number_in
from alp_gym.networks.units import Dimension, unit_named
from alp_gym.support import checks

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


def store_plain_values(part: object) -> None:
    """Store each value in Python's own types. A wrong value stays, for the checks to report."""
    for name, declaration in keys_of(part).items():
        object.__setattr__(part, name, _stored(declaration, name, getattr(part, name)))


def _stored(declaration: Key, name: str, value: Any) -> Any:
    kind, form = declaration.kind, declaration.kind.form
    if (entries := by_queue(kind, value)) is not None:
        each = replace(declaration, kind=for_one_queue(kind))
        return {BY_QUEUE: {_plain(queue): _stored(each, name, v) for queue, v in entries.items()}}
    if form == "numbers":
        listed = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
        return tuple(_plain(number_in(one)) for one in listed[: MAX_LISTED + 1])
    if form == "records" and isinstance(value, list | tuple | Mapping):
        listed = [value] if isinstance(value, Mapping) else value[: MAX_LISTED + 1]
        return tuple(_stored_record(keys_of(kind.record), one) for one in listed)
    value = _respelled(declaration, value)
    if form == "distribution" or (kind.may_be_scheduled and isinstance(value, Mapping)):
        with suppress(ValueError):
            value = _structured(kind, value, name)
    elif kind.may_be_by_turn and isinstance(value, Mapping):
        value = {_plain(old): _plain_turns(entry) for old, entry in value.items()}
    elif isinstance(value, Mapping):
        plain_key = _plain_size if form == "sizes" else _plain
        value = {plain_key(entry): _plain(number) for entry, number in value.items()}
    elif form == "queues" and isinstance(value, list | tuple | np.ndarray):
        value = tuple(map(_plain, value)) if np.iterable(value) else value
    elif form == "branches" and isinstance(value, list | tuple):
        each = replace(declaration, kind=replace(kind, form="routes"))
        named = ({one: 1.0} if isinstance(one, str) else one for one in value)
        value = tuple(_stored(each, name, branch) for branch in named)
    elif kind.may_be_unlimited and checks.is_unlimited(value):
        value = None
    elif form in ("whole", "sizes"):
        with suppress(ValueError):
            value = checks.whole(name, value)
    return _plain(value)


def _stored_record(declared: Mapping[str, Key], given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    stored = {k: _stored(declared[k], k, v) if k in declared else v for k, v in given.items()}
    return {k: v for k, v in stored.items() if k not in declared or v != declared[k].default}


def _respelled(declaration: Key, value: Any) -> Any:
    """The value that some text stands for, as it would in a file. Anything else stays."""
    kind = declaration.kind
    whole = kind.form == "whole"
    if isinstance(value, Mapping) and kind.form in ("by queue", "routes", "sizes"):
        return {name: number_in(entry) for name, entry in value.items()}
    if isinstance(value, Mapping) and kind.may_be_scheduled:
        schedule = {keyword(str(name)): entry for name, entry in value.items()}
        steps = schedule.get("from")
        if isinstance(steps, Mapping) and "file" not in steps:
            schedule["from"] = {time: number_in(level, whole) for time, level in steps.items()}
        if "period" in schedule:
            schedule["period"] = number_in(schedule["period"])
        return schedule if len(schedule) == len(value) else value
    if kind.form == "distribution":
        return respelled_distribution(value)
    if not isinstance(value, str):
        return value
    match kind.form:
        case _ if declaration.means_no_limit(value) and keyword(value) != "none":  # that is None
            return None
        case "choice":
            return keyword(value)
        case "truth":
            return TRUTH.get(keyword(value), value)
        case "number" | "whole" | "sizes":
            return number_in(value, whole=kind.form != "number")
    return value


def _structured(kind: Kind, value: Any, label: str) -> Any:
    """A distribution or a schedule as it is stored, or a `ValueError`."""
    if kind.form == "distribution":
        return plain_distribution(value, label)
    check: Any = checks.whole if kind.form == "whole" else checks.number
    return plain_schedule(value, label, lambda level, at: check(at, level, 0, kind.high))


def _plain_turns(value: Any) -> Any:
    """A number, or numbers by the new queue."""
    if isinstance(value, Mapping):
        return {_plain(new): _plain(number_in(entry)) for new, entry in value.items()}
    return _plain(number_in(value))


def _plain_size(size: Any) -> Any:
    """A number of jobs that is the key of a mapping. JSON writes such keys as text."""
    with suppress(ValueError):
        return checks.whole("", int(size) if isinstance(size, str) else size)
    return size


def _plain(value: Any) -> Any:
    """A single value as a bool, a str, an int or a float, whichever it stands for."""
    if isinstance(value, np.bool_ | np.str_):
        return value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    with suppress(OverflowError):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def value_faults(
    part: object, place: Place, prefix: str, *, discrete: bool, queues: Collection[str] = ()
) -> Faults:
    """The faults of those values of a queue, a server or a network that break their declaration.

    Args:
        part: The instance of a `declared` class.
        place: Where it stands in the network.
        prefix: What a message says before the key's name, such as "queue 'a', ".
        discrete: Whether the network's time is discrete.
        queues: The names of the network's queues.
    """
    sound: dict[str, Any] = {}
    for name, declaration in keys_of(part).items():
        value, kind = getattr(part, name), declaration.kind
        if value is None and declaration.default is None:
            continue
        if kind.is_rate and discrete:
            kind = replace(kind, high=1.0)
        if kind.at_most and sound.get(kind.at_most) is not None:
            kind = replace(kind, high=sound[kind.at_most])

        sound[name] = value
        for fault in _faults(kind, value, (*place, name), prefix + name, queues):
            sound.pop(name, None)
            yield fault

        refused = discrete and declaration.needs_continuous_time
        if discrete and kind.may_be_scheduled and isinstance(value, Mapping):
            yield (*place, name), f"{prefix}{name}: a schedule needs continuous time"
        elif refused and name in sound and value != declaration.default:
            yield (*place, name), f"{prefix}{name}: needs continuous time, but time is 'discrete'"


def _faults(kind: Kind, value: Any, place: Place, label: str, queues: Collection[str]) -> Faults:
    if value is None and kind.may_be_unlimited:
        return
    if (entries := by_queue(kind, value)) is not None:
        for name, entry in entries.items():
            at = (*place, BY_QUEUE, name)
            yield from _faults(for_one_queue(kind), entry, at, f"{label} {name!r}", queues)
        return
    names = set(value) if kind.may_be_by_queue and isinstance(value, Mapping) else set()
    if names & {*queues, BY_QUEUE} and "kind" not in names:
        yield place, f"{label}: values by queue are written as {{{BY_QUEUE}: {{QUEUE: VALUE}}}}"
        return
    if kind.form in ("by queue", "routes") and isinstance(value, Mapping):
        each = replace(kind, form="number")
        for name, number in value.items():
            if name not in queues:
                hint = checks.suggestion(name, queues)
                yield (*place, name), f"{label}: there is no queue {name!r}{hint}"
            yield from _faults(each, number, (*place, name), f"{label} {name!r}", queues)
        return
    if kind.may_be_by_turn and isinstance(value, Mapping) and value:
        for name, entry in value.items():
            yield from _faults(kind, entry, (*place, name), f"{label} {name!r}", queues)
        return
    if kind.form == "sizes" and isinstance(value, Mapping):
        for size, chance in value.items():
            yield from _faults(replace(kind, form="whole"), size, place, label, queues)
            yield from _faults(Kind("number", high=1.0), chance, place, f"{label} {size}", queues)
        return
    if kind.form == "branches" and isinstance(value, tuple) and len(value) <= MAX_BRANCHES:
        for i, branch in enumerate(value):
            called = f"{label}, branch {i + 1}"
            yield from _faults(replace(kind, form="routes"), branch, (*place, i), called, queues)
        return
    if kind.form == "numbers" and 1 <= len(value) <= MAX_LISTED:
        for number in value:
            yield from _faults(replace(kind, form="number"), number, place, label, queues)
        return
    if kind.form == "records" and isinstance(value, tuple) and len(value) <= MAX_LISTED:
        for i, given in enumerate(value):
            yield from _record_faults(keys_of(kind.record), given, (*place, i), f"{label} {i + 1}")
        return
    if kind.form == "queues" and isinstance(value, tuple):
        for i, name in enumerate(value):
            if not isinstance(name, str) or name not in queues:
                yield place, f"{label}: there is no queue {name!r}{checks.suggestion(name, queues)}"
            elif name in value[:i]:
                yield place, f"{label}: the queue {name!r} is named twice"
        return
    try:
        _check(kind, value, label)
    except ValueError as error:
        yield place, str(error)


def _record_faults(declared: Mapping[str, Key], given: Any, place: Place, label: str) -> Faults:
    if not isinstance(given, Mapping):
        yield place, str(checks.wrong(label, given, f"a mapping of {', '.join(declared)}"))
        return
    for name in (name for name in given if name not in declared):
        yield place, f"{label}: unknown key {name!r}{checks.suggestion(name, declared)}"
    for name, one in declared.items():
        if name in given:
            yield from _faults(one.kind, given[name], (*place, name), f"{label}, {name}", ())
        elif one.default is MISSING:
            yield place, f"{label}: the key {name!r} is missing"


def _check(kind: Kind, value: Any, label: str) -> None:
    """Raise a `ValueError` for a wrong value. `Network` itself checks its parts and their names."""
    match kind.form:
        case "distribution":
            _structured(kind, value, label)
        case "unit":
            try:
                unit_named(value)
            except ValueError as error:
                raise ValueError(f"{label}: {error}") from None
        case _ if kind.may_be_scheduled and isinstance(value, Mapping):
            if not peak(_structured(kind, value, label)) and kind.form != "whole":
                raise ValueError(f"{label}: every value of the schedule is 0")
        case "number":
            if kind.may_be_zero and checks.number(label, value, 0, kind.high) == 0:
                return
            if kind.low > 0:
                checks.positive(label, value)  # its message is the plainer one for a zero
            checks.number(label, value, kind.low, kind.high)
        case "queues":
            raise checks.wrong(label, value, "a list of queues' names")
        case "numbers" | "records":
            raise checks.wrong(label, value, f"a list of 1 to {MAX_LISTED:,} entries")
        case "branches":
            raise checks.wrong(label, value, f"a list of at most {MAX_BRANCHES} branches")
        case "whole" | "sizes":
            checks.whole(label, value, int(kind.low), kind.high)
        case "choice":
            checks.one_of(label, value, kind.choices)
        case "truth" if not isinstance(value, bool):
            raise checks.wrong(label, value, "true or false")
        case "text" if not isinstance(value, str):
            raise checks.wrong(label, value, "text")
        case "by queue" | "routes" if not isinstance(value, Mapping):
            raise checks.wrong(label, value, "a mapping from queue names to numbers")
