"""Networks in words and tables, for the terminal and the page."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from alp_gym.models import protocol
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.networks import derived
from alp_gym.networks.clock import span_in_words
from alp_gym.networks.compiler import compile_network
from alp_gym.networks.deadlock import deadlock_cycle, deadlock_warning, resource_cycle
from alp_gym.networks.description import PARTS, Network, forks, is_closed, pools
from alp_gym.networks.distributions import EXPONENTIAL
from alp_gym.networks.keys import BY_QUEUE, by_queue, given_values, keys_of
from alp_gym.networks.load import Load, offered_load
from alp_gym.networks.model import NetworkModel, network_of
from alp_gym.networks.parts import Queue, Resource, Server, Source
from alp_gym.networks.schedules import long_run
from alp_gym.networks.shifts import no_roster_warning, wages_in_words
from alp_gym.networks.units import time_in_words
from alp_gym.support.checks import TooLargeError
from planners.reporting import times

Table = list[list[str]]
"""A header, and then rows of text."""

_MAX_WRITTEN_BITS = 14_000
"""A larger number has more than the 4,300 digits that Python will write."""
_MAX_FURTHER_COLUMNS = 2
"""With more optional keys in use, they get a table of their own, so that rows fit a terminal."""
_TIMES = {
    "distribution": "between arrivals",
    "patience_distribution": "patience",
    "setup_distribution": "set-up",
    "failure_distribution": "to failure",
    "repair_distribution": "repair",
}
"""The times that each key shapes. A server's `distribution` shapes those of service."""


def count_states(network: Network) -> tuple[int | None, bool]:
    """The number of states, or None if it is infinite; and whether that number is exact.

    Where the states are too many to list, it is the number of points of their grid.
    """
    model = NetworkModel(network, long_run=False)
    if Offer.FINITE not in model.offers:
        return None, True
    points = math.prod(bound + 1 for bound in model.bounds)
    try:
        return (points if model.listed_states is None else model.listed_states.size), True
    except TooLargeError:
        return points, False


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + "s" * (number != 1)


def headline(network: Network) -> str:
    """The network's name, size and kind of time, in one line."""
    n_states, exact = count_states(network)
    if n_states is None:
        states = "infinitely many"
    elif n_states < 10**15:
        states = f"{'at most ' * (not exact)}{n_states:,}"
    else:
        states = f"{'about' if exact else 'at most'} 10^{math.log10(n_states):.0f}"
    counts = {
        "source": len(network.sources),
        "queue": len(network.queues),
        "server": sum(map(derived.pool_size, network.servers)),
        "delay": sum(server.count is None for server in network.servers),
        "resource": len(network.resources),
    }
    sizes = ", ".join(_counted(number, noun) for noun, number in counts.items() if number)
    if any(isinstance(server.count, Mapping) for server in network.servers):
        servers = _counted(counts["server"], "server")
        sizes = sizes.replace(servers, f"up to {servers}")
    if is_closed(network):
        sizes += f", closed with {_counted(_population(network), 'job')}"
    literal = ", literal dynamics" if network.dynamics == "literal" else ""
    unit = f" in {network.unit}" if network.unit else ""
    return f"{network.name}: {sizes}, {network.time} time{unit}{literal}, {states} states"


def title(model: BaseModel) -> str:
    """A line on any model: a network's headline, or else its name and its size."""
    if network := network_of(model):
        return headline(network.network)
    count = protocol.count_states(model)
    states = f"{count:,.0f}" if count < 1e15 else f"{count:.1e}"
    if Offer.MATRIX in model.offers:
        return f"{states} states"
    name = repr(model) if model.to_record() else type(model.given).__name__
    return f"{name}: {f'at most {states}' if count < math.inf else 'infinitely many'} states"


def _population(network: Network) -> int:
    return sum(queue.start for queue in network.queues)


def _bottleneck(network: Network, load: Load) -> list[str]:
    return [
        server.name
        for server, share in zip(pools(network), load.pools, strict=True)
        if server.count is not None and share >= load.pools.max() - 1e-6
    ]


def _loads_with_setups(network: Network) -> dict[str, float]:
    """The load of each server that has set-ups, if every job or batch needed its longest."""

    def rate_with_setup(server: Server, new: str) -> float:
        longest = max(derived.of_turn(server.setup_time, old, new) for old in server.serves)
        return server.serves[new] / (1 + server.serves[new] * longest)

    slowed = {
        server.name: replace(server, serves={k: rate_with_setup(server, k) for k in server.serves})
        for server in network.servers
        if derived.has_setups(server) and server.setup_time
    }
    if not slowed or is_closed(network):
        return {}
    servers = [slowed.get(server.name, server) for server in network.servers]
    loads = offered_load(replace(network, servers=servers)).servers.tolist()
    return {s.name: load for s, load in zip(servers, loads, strict=True) if s.name in slowed}


def facts(network: Network) -> dict[str, Any]:
    """The network's keys, with its throughputs, loads, bottleneck and size, as plain values.

    The entries after "bottleneck" are there only where they apply.
    """
    load, (n_states, exact) = offered_load(network), count_states(network)
    if n_states is not None and n_states.bit_length() > _MAX_WRITTEN_BITS:
        n_states = None
    queues = zip(network.queues, load.throughput.tolist(), strict=True)
    servers = zip(network.servers, load.servers.tolist(), strict=True)
    resources = zip(network.resources, load.resources.tolist(), strict=True)
    further = {
        "states_at_most": None if exact else n_states,
        "further_variables": further_variables(network),
        "sources": [_plain(source) for source in network.sources],
        "resources": [{**_plain(resource), "load": share} for resource, share in resources],
        "population": _population(network) if is_closed(network) else None,
        "loads_with_setups": _loads_with_setups(network),
        "deadlock_cycle": resource_cycle(network) or deadlock_cycle(network),
        "unit": network.unit,
        "job_cost": network.job_cost,
        "busyness_cv": network.busyness_cv,
        "busiest_slot": _busiest_slot(network),
    }
    return {
        "name": network.name,
        "time": network.time,
        "states": n_states if exact else None,
        "queues": [{**_plain(queue), "throughput": flow} for queue, flow in queues],
        "servers": [{**_plain(server), "load": share} for server, share in servers],
        "bottleneck": _bottleneck(network, load),
        **{name: value for name, value in further.items() if value},
        **({} if network.target_wait is None else {"target_wait": network.target_wait}),
    }


def _plain(part: Queue | Server | Source | Resource) -> dict[str, Any]:
    """The keys of a part, with its distributions and its schedules in short."""
    return {
        **vars(part),
        **{key: _shape_facts(part, key) for key in _TIMES if key in vars(part)},
        **{key: times.schedule_facts(schedule) for key, schedule in _schedules(part).items()},
    }


def _shape_facts(part: Queue | Server | Source | Resource, key: str) -> dict[str, Any]:
    found = {queue: times.distribution_facts(one) for queue, one in given_values(part, key).items()}
    return found.get(None) or {BY_QUEUE: found}


def _schedules(part: Queue | Server | Source | Resource) -> dict[str, Mapping[str, Any]]:
    keys = [name for name, key in keys_of(part).items() if key.kind.may_be_scheduled]
    return {key: getattr(part, key) for key in keys if isinstance(getattr(part, key), Mapping)}


def _busiest_slot(network: Network) -> dict[str, Any] | None:
    if (busiest := times.busiest_slot(network)) is None:
        return None
    names = [server.name for server in network.servers]
    return {
        "from": busiest.begins,
        "to": busiest.ends,
        "loads": dict(zip(names, busiest.loads.tolist(), strict=True)),
        "overloaded": bool(busiest.loads.max() > 1),
    }


def tables(network: Network) -> list[tuple[Table, int]]:
    """The parts, distributions and schedules, each table with the number of its text columns."""
    load = offered_load(network)
    sources = [["source", "then", "arrival"]]
    for source in network.sources:
        sources.append([source.name, _routes_in_words(source), times.value_range(source.arrival)])
    queues = [["queue", "then", "arrival", "throughput", "buffer", "cost"]]
    for queue, throughput in zip(network.queues, load.throughput, strict=True):
        figures = times.value_range(queue.arrival), f"{throughput:.4g}", _cell(queue.buffer)
        queues.append([queue.name, _routes_in_words(queue), *figures, _cell(queue.cost)])
    servers = [["server", "serves", "count", "load"]]
    for server, share in zip(network.servers, load.servers, strict=True):
        serves = ", ".join(f"{name} at {rate:.4g}" for name, rate in server.serves.items())
        sizes = (
            ("inf", "")
            if server.count is None
            else (times.value_range(server.count), f"{share:.4g}")
        )
        servers.append([server.name, serves, *sizes])
    resources = [["resource", "held in", "count", "load"]] + [
        [one.name, ", ".join(one.held_in), times.value_range(one.count), f"{share:.4g}"]
        for one, share in zip(network.resources, load.resources, strict=True)
    ]
    return [
        *(_with_further_keys(sources, network.sources, network.unit) if network.sources else ()),
        *_with_further_keys(queues, network.queues, network.unit),
        *_with_further_keys(servers, network.servers, network.unit),
        *[(resources, 2)] * bool(network.resources),
        *((table, 3) for table in _tables_of_times(network) if len(table) > 1),
    ]


def _tables_of_times(network: Network) -> tuple[Table, Table]:
    """The distributions that are not exponential, and the schedules."""
    shapes = [["of", "time", "distribution", "cv"]]
    schedules = [["of", "schedule", "values", "period", "long run"]]
    for part in (part for kind in PARTS for part in getattr(network, kind)):
        for key in filter(vars(part).__contains__, _TIMES):
            time = "service" if isinstance(part, Server) and key == "distribution" else _TIMES[key]
            for queue, distribution in given_values(part, key).items():
                if distribution != EXPONENTIAL:
                    shape = times.distribution_facts(distribution)
                    kind, count = shape["kind"], shape.get("sample_count")
                    kind += f", {_counted(count, 'measured time')}" if count else ""
                    where = time if queue is None else f"{time} at {queue}"
                    shapes.append([part.name, where, kind, f"{shape['cv']:.3g}"])
        for key, schedule in _schedules(part).items():
            values = times.schedule_in_words(schedule, network.unit)
            period = schedule.get("period")
            repeats = time_in_words(period, network.unit) if period else "none"
            schedules.append([part.name, key, values, repeats, f"{long_run(schedule):.4g}"])
    return shapes, schedules


def _with_further_keys(
    table: Table, entries: Sequence[Queue | Server | Source], unit: str | None
) -> list[tuple[Table, int]]:
    keys = _keys_in_use(
        entries, apart_from={"name", "next", "dispatch", "fork", "shifts", *_TIMES, *table[0]}
    )

    def cell(entry: Queue | Server | Source, key: str) -> str:
        value, is_time = getattr(entry, key), keys_of(entry)[key].kind.dimension == "time"
        if keys_of(entry)[key].kind.may_be_by_turn and isinstance(value, Mapping):
            ends = [f(derived.turn_values(value), default=0) for f in (min, max)]
            shown = (time_in_words(end, unit) if is_time else _cell(end) for end in ends)
            return f"{' to '.join(dict.fromkeys(shown))}, by queue"
        if listed := by_queue(keys_of(entry)[key].kind, value):
            return ", ".join(f"{_cell(one)} at {queue}" for queue, one in listed.items())
        return time_in_words(value, unit) if is_time and value else _cell(value)

    further = [keys, *([cell(entry, key) for key in keys] for entry in entries)]
    rows = list(zip(table, further, strict=True))
    if len(keys) <= _MAX_FURTHER_COLUMNS:
        return [([row + more for row, more in rows], 2)]
    return [(table, 2), ([row[:1] + more for row, more in rows], 1)]


def _keys_in_use(
    entries: Sequence[Queue | Server | Source], apart_from: Collection[str]
) -> list[str]:
    """The keys that differ from their default in some of these parts of a network."""
    return [
        name
        for name, key in keys_of(entries[0]).items()
        if name not in apart_from and any(getattr(one, name) != key.default for one in entries)
    ]


def _cell(value: object) -> str:
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return ", ".join(f"{size}: {100 * chance:g}%" for size, chance in value.items())
    if isinstance(value, float):
        return f"{value:g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _routes_in_words(part: Queue | Source) -> str:
    onward = _chances_in_words(part.next, "(leaves)")
    onward = "dispatch: " + " or ".join(part.dispatch) if part.dispatch else onward
    if not part.fork:
        return onward
    branches = (_chances_in_words(branch, "", " or ") for branch in part.fork)
    return f"fork: {' + '.join(branches)}; then {onward}"


def _chances_in_words(chances: Mapping[str, float], rest: str, between: str = ", ") -> str:
    shown = {**chances, rest: round(1 - sum(chances.values()), 9)}
    return between.join(
        f"{name} {100 * probability:g}%" if probability < 1 else name
        for name, probability in shown.items()
        if name and probability > 0
    )


def further_variables(network: Network) -> list[str]:
    """The names of the variables that follow the queue lengths in a state."""
    return compile_network(network)[0].names[len(network.queues) :]


def _notes_on_times(network: Network) -> list[str]:
    lines, unit = [], network.unit
    if busiest := times.busiest_slot(network):
        mean, load = offered_load(network).servers.max(), busiest.loads.max()
        when = span_in_words(busiest.begins, busiest.ends, unit)
        name = network.servers[int(busiest.loads.argmax())].name
        lines.append(f"Throughputs and loads are long-run means. The mean load is {mean:.4g}.")
        if math.isinf(load):
            lines.append(f"The busiest slot is {when}: jobs arrive, and {name} is off duty.")
        elif load > 0:
            above = " That is above 1, so work builds up then." * bool(load > 1)
            lines.append(f"In the busiest slot, {when}, the load of {name} is {load:.4g}.{above}")
    if network.target_wait is not None:
        lines.append(
            f"The target wait from end to end is {time_in_words(network.target_wait, unit)}."
        )
    if unit:
        lines.append(f"Plain times are in {unit}, and rates and costs per {unit}.")
    return lines


def notes(network: Network) -> list[str]:
    """Sentences on the bottleneck, the busiest slot, what the loads assume, and deadlock."""
    bottleneck = ", ".join(_bottleneck(network, offered_load(network))) or "none"
    assumption = "Loads assume that no job is lost."
    if is_closed(network):
        assumption = "Throughputs and loads are the most that the network's jobs could bring."
    lines = [f"Bottleneck: {bottleneck}. {assumption}"]
    lines += _notes_on_times(network)
    if network.busyness_cv:
        lines.append(
            f"Each day's demand varies about its rates, with a cv of {network.busyness_cv:g}."
        )
    if network.job_cost:
        lines.append(f"Each job in the network costs {network.job_cost:g} in a unit of time.")
    if forks(network):
        lines.append("A queue counts each part of a job, and so does its throughput.")
    lines += filter(None, [wages_in_words(network), no_roster_warning(network)])
    if network.resources:
        lines.append("The load of a resource leaves out the time that its holders wait.")
    if any(q.dispatch for q in network.queues) or any(s.dispatch for s in network.sources):
        lines.append("Dispatched jobs are divided so that the largest load is least.")
    if any(server.time_to_failure is not None for server in network.servers):
        lines.append("The load of a server that fails is a share of the time that it is not down.")
    if any(derived.largest_batch(server) > 1 for server in network.servers):
        lines.append("Loads assume full batches.")
    if derived.blocked_routes(network.queues):
        lines.append("Loads leave out the time that servers are blocked.")
    if any(derived.has_setups(server) and server.setup_time for server in network.servers):
        lines.append("Loads leave out set-ups.")
    for name, load in _loads_with_setups(network).items():
        lines.append(f"With a set-up before every service, the load of {name} would be {load:.4g}.")
    if warning := deadlock_warning(network):
        lines.append(f"Warning: {warning}.")
    return lines
