"""Reads a state that a user has written, to ask a policy about it or to begin a horizon in it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from alp_gym.models.base import BaseModel
from alp_gym.models.protocol import UNBOUNDED, check_states
from alp_gym.networks import status
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.units import has_unit
from alp_gym.policies.domain import Domain
from alp_gym.support import checks, numerals
from alp_gym.support.arrays import Ints
from planners.common.refusals import errors_after

_TIME = re.compile(r"(?:^|[,;])\s*time\s*=\s*([^=,;]*?)\s*(?=[,;]|$)")


def state_of(text: str, model: BaseModel) -> tuple[Ints, bool, str | None]:
    """A state, from its variables in order or by name. A network's queue lengths are enough.

    What is not given is 0, so that a server is up and free. Unless its set-up is given, it is set
    up for the queue of the job that it holds, or else for its first queue.

    Returns:
        A batch of one state, whether a variable after the queue lengths was left out, and the time
        if that was given as on a clock: alone, or as in time=9:30. A plain number is the slot's.
    """
    domain = Domain.of(model)
    if (network := domain.network) is None:
        return domain.checked([_numbers(text, len(model.bounds))], "STATE"), False, None
    clock, named = None, _TIME.search(text)
    if named and has_unit(named[1]):
        clock, text = named[1], _TIME.sub("", text, 1).strip(",; ")
    elif "=" not in text and has_unit(text):
        clock, text = text.strip(), ""
    if clock and not text:
        given = dict(enumerate(network.start[: len(network.network.queues)]))
    else:
        given = (
            _by_name(text, network) if "=" in text else dict(enumerate(_in_order(text, network)))
        )
    values = [given.get(k, 0) for k in range(len(model.bounds))]
    for control, station in zip(network.layout.controls, status.stations(network), strict=True):
        if station.setting is not None and station.setting not in given:
            held = [hold.queue for hold in station.holds if hold.queue and values[hold.variable]]
            values[station.setting] = control.queues.index(held[0]) if held else 0
    status.add_resources(network, values, given)
    state = check_states([values], model.bounds, "STATE")
    network.require_state(state, "STATE")
    further = range(len(network.network.queues), len(values))
    return state, any(k not in given for k in further), clock


def _numbers(text: str, length: int) -> list[Any]:
    with errors_after("STATE:"):
        return [numerals.tidy(value) for value in numerals.parse_numbers(text, length, True)]


def _in_order(text: str, model: NetworkModel) -> list[int]:
    """The queue lengths, or a whole observation."""
    n_queues, n_variables = len(model.network.queues), len(model.bounds)
    if n_queues == n_variables:
        return _numbers(text, n_queues)
    with suppress(ValueError):
        return _numbers(text, n_variables)
    try:
        return _numbers(text, n_queues)
    except ValueError as error:
        advice = f"give the queue lengths, or all {n_variables} variables, or each by its name"
        raise ValueError(f"{error}; {advice}") from None


def _by_name(text: str, model: NetworkModel) -> dict[int, int]:
    """The value of each variable that is named. A set-up is given by the name of its queue."""
    setups, given = status.setups(model), {}
    for part in _assignments(unicodedata.normalize("NFC", text), setups):
        name, value = _name_and_value(part, [model.names[k] for k in setups])
        k = model.names.index(checks.one_of("STATE", name, model.names))
        if k in given:
            raise ValueError(f"STATE: {name!r} is given twice")
        if k in setups:
            given[k] = setups[k].index(checks.one_of(f"STATE, {name}", value, setups[k]))
        else:
            most = model.bounds[k] if model.bounds[k] < UNBOUNDED else float("inf")
            with errors_after("STATE:"):
                length = numerals.tidy(numerals.parse_number(value, whole=True))
            given[k] = checks.whole(f"STATE, {name}", length, 0, most)
    return given


def _assignments(text: str, setups: Mapping[int, Sequence[str]]) -> list[str]:
    """A name may hold commas, so split only after a value, and only where another "=" follows."""
    queues = {re.escape(queue) for own in setups.values() for queue in own}
    values = "|".join(
        [r"\d", *(rf"=\s*{queue}" for queue in sorted(queues, key=len, reverse=True))]
    )
    ends = [match.end() for match in re.finditer(rf"(?:{values})\s*[,;](?=.*=)", text)]
    spans = zip([0, *ends], [*(end - 1 for end in ends), len(text)], strict=True)
    return [text[start:end].strip() for start, end in spans]


def _name_and_value(part: str, setup_names: Sequence[str]) -> tuple[str, str]:
    """A name may hold "=", and so may the value of a set-up, which is a name too."""
    for name in setup_names:
        if match := re.fullmatch(rf"{re.escape(name)}\s*=\s*(.*)", part):
            return name, match[1]
    name, _, value = part.rpartition("=")
    return name.strip(), value
