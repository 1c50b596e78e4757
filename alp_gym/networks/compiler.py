"""A network's dynamics, stated once: the compiler from a `Network` to a table of events.

| in the network | in the table |
|---|---|
| a queue's length | a variable, whose overflow is the jobs dropped |
| a pool of servers | a decision, with an option for each queue that it serves |
| dispatch, and admission | a choice, on whose options the events depend |
| a stream of arrivals | a clock with a constant rate, and an event for each group and route |
| the completions at a queue | a clock that the efforts drive, with an event for each route |
| a delay | a clock that the queue's unclaimed length drives |
| the abandonments at a queue | the same, for the jobs that wait, with an event for each route |
| the jobs that are begun and must be finished | a variable that the option holds |
| blocked jobs | a variable that ties them and their servers, and a reflex that moves them on |
| a server's set-up | the setting of its options, and for each time a pause that ties it |
| the servers that are down, or off duty | a variable that ties them |
| a cost of waiting past a target | a deadline, with the variable that shows the first job's age |
| a stream's `due` | a due date, and an urgency for each queue at which its jobs may wait |
| a `fork` | a fork, the count of whole jobs, and whether each queue's first part is awaited |
| a resource | a stock, and a gate at each queue to which jobs come without it |
| a distribution, a schedule of arrivals | the timing of a clock's term |

Clocks are numbered in the order in which they are added, and a clock's number picks its random
stream. Add new kinds of clock after the present ones, so that a seed keeps its meaning.
"""

import itertools
import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from alp_gym.events.builder import TableBuilder
from alp_gym.events.laws import law_of
from alp_gym.events.quantities import Event, Guard, Move, Quantity, Turn, room, unclaimed
from alp_gym.events.table import NONE
from alp_gym.events.timing import Busyness, TermTiming
from alp_gym.models.protocol import UNBOUNDED
from alp_gym.networks import derived
from alp_gym.networks.description import (
    Network,
    day_of,
    due_jobs_at,
    due_streams,
    forks,
    schedules_of,
    streams,
)
from alp_gym.networks.distributions import Distribution
from alp_gym.networks.extent import closed_groups, longest_queues
from alp_gym.networks.holding import Holding
from alp_gym.networks.layout import Block, Control, Layout
from alp_gym.networks.load import offered_load
from alp_gym.networks.parts import Queue, Resource, Server, Source
from alp_gym.networks.schedules import cut_into_slots, peak, values_at
from alp_gym.support.arrays import Floats


class _Station(NamedTuple):
    """Servers that share a decision: a whole pool, or one member with a state of its own."""

    name: str
    server: Server
    size: int
    efforts: Mapping[str, Quantity]


class _Route(NamedTuple):
    """A way on for a job: its queue or None, its probability, the options that it needs, and the
    fork at which it splits."""

    target: str | None
    probability: float
    chosen: tuple[Quantity, ...]
    fork: int = NONE


def _timed(distribution: Distribution) -> TermTiming:
    return TermTiming(law_of(distribution))


def compile_network(network: Network) -> tuple[TableBuilder, Layout]:
    """The parts of the network's table, and what they stand for."""
    compiler = _Compiler(network)
    return compiler.table, compiler.layout


class _Compiler:
    def __init__(self, network: Network) -> None:
        self.table = TableBuilder(
            discrete=network.time == "discrete",
            idling=network.idling,
            literal=network.dynamics == "literal",
        )
        self.layout = Layout()
        self._network = network
        self._queues = {queue.name: queue for queue in network.queues}
        self._blocked_routes = derived.blocked_routes(network.queues)
        self._waiting = {name for s in network.servers if s.count for name in s.serves}
        self._holding = Holding(network)
        self._longest = longest_queues(network)
        inflow = sum(map(derived.job_rate, streams(network)))
        inflow = inflow or sum(peak(s.arrival) * derived.mean_group(s) for s in streams(network))
        self.layout.inflow = inflow
        self._per_arrival = 1 / inflow if inflow else 0.0  # turns a rate into a share of the jobs

        self._lengths = self._add_queues()
        self._times = self._add_time()
        stations = [station for server in network.servers for station in self._add_servers(server)]
        self._stocks = {one.name: self._add_resource(one) for one in network.resources}
        self._gates = {
            q.name: self._add_gate(q) for q in network.queues if self._holding.lacks(q.name)
        }
        self._choices = self._add_choices()
        self._forks = {part.name: self._add_fork(part) for part in forks(network)}
        self._dues = {stream.name: self._add_due_date(stream) for stream in due_streams(network)}
        for queue in network.queues:
            self._add_arrivals(queue)
        # A queue has one clock for all servers that keep no state, so that all policies meet the
        # same jobs.
        self._shared = {q.name: self.table.add_clock(self._completions(q)) for q in network.queues}
        self._add_abandonment()
        for source in network.sources:
            self._add_arrivals(source)
        for station in stations:
            self._add_service(station)
        for server in network.servers:
            if server.count is None:
                self._add_delay(server)
        for queue in network.queues:
            if queue.late_cost and queue.target_wait:
                self._add_deadline(queue, queue.target_wait)
        self._add_urgencies()
        self._add_whole_jobs()

    def _add_queues(self) -> dict[str, Quantity]:
        table, lengths, groups = self.table, {}, closed_groups(self._network)
        splits = bool(forks(self._network))
        population = {q.name: sum(one.start for one in group) for group in groups for q in group}
        counts = {one.name: derived.pool_size(one) for one in self._network.resources}
        for queue in self._network.queues:
            held = (
                () if splits else self._holding.needed[queue.name] - self._holding.lacks(queue.name)
            )
            limits = queue.buffer, population.get(queue.name), *map(counts.get, held)
            bound = min((limit for limit in limits if limit is not None), default=None)
            length = lengths[queue.name] = table.add_variable(queue.name, bound, queue.start)
            table.add_cost(length, queue.cost)
            if not any(s.count is None and queue.name in s.serves for s in self._network.servers):
                table.add_cost(unclaimed(length), queue.waiting_cost)
            self._count_as_jobs(length, 0 if splits else 1)
            self._count_as_dropped(table.overflow(length), queue)
        for group in groups:
            table.fix_total([lengths[queue.name] for queue in group])
        return lengths

    def _add_time(self) -> Floats:
        """Returns a time within each slot of the schedules."""
        network = self._network
        if schedules := schedules_of(network):
            self.table.add_timeline("time", *cut_into_slots(schedules))
        times = self.table.timeline.middles
        if network.busyness_cv:
            days = self.table.timeline.edges[:-1] / day_of(network)
            begins = np.isclose(days, days.round(), rtol=0, atol=1e-9)
            self.table.busyness = Busyness(max(network.busyness_cv, 1e-6) ** -2, begins)
        rates = (values_at(s.arrival, times) * derived.mean_group(s) for s in streams(network))
        self.layout.arrivals = sum(rates, 0 * times)
        return times

    def _count_as_jobs(self, variable: Quantity, jobs: int) -> None:
        """Each unit of the variable stands for so many whole jobs."""
        self.table.add_cost(variable, jobs * self._network.job_cost)
        self.table.add_to_measure("time_in_system", variable, jobs * self._per_arrival)  # Little

    def _count_as_dropped(self, counter: Quantity, part: Queue | Source) -> None:
        self.table.add_cost(counter, part.rejection_cost)
        self.table.add_to_measure("drop_share", counter, self._per_arrival)

    def _add_servers(self, server: Server) -> Iterator[_Station]:
        """The decisions of a pool. A delay has none, and its servers are never short."""
        self.table.add_to_measure("utilisation", next(iter(self._lengths.values())), 0, server.name)
        if server.count is None:
            return
        names, size = [server.name], derived.pool_size(server)
        if size > 1 and derived.individual_keys(server, self._blocked_routes):
            names, size = [f"{server.name} {member + 1}" for member in range(size)], 1
        for member, name in enumerate(names):
            efforts = self.table.add_decision(size, [self._lengths[q] for q in server.serves])
            if isinstance(server.count, Mapping):  # the first members are the ones on duty
                on_duty = np.clip(values_at(server.count, self._times) - member, 0, size)
                away = self.table.add_scheduled(f"{name}: off duty", size - on_duty)
                self.table.tie(away, efforts[0], overlaps=True)
                self.layout.off_duty.append(away.number)
            by_queue = dict(zip(server.serves, efforts, strict=True))
            self.layout.controls.append(Control(name, "serve", server, tuple(server.serves)))
            yield _Station(name, server, size, by_queue)

    def _add_resource(self, resource: Resource) -> Quantity:
        table, most = self.table, derived.pool_size(resource)
        queues = [self._lengths[name] for name in resource.held_in]
        in_use = table.add_stock(f"{resource.name}: in use", most, queues)
        table.add_to_measure(
            "utilisation", in_use, 1 / derived.rated_count(resource), resource.name
        )
        if isinstance(resource.count, Mapping):
            closed = most - values_at(resource.count, self._times)
            table.tie(
                table.add_scheduled(f"{resource.name}: closed", closed), in_use, overlaps=True
            )
        self.layout.stocks[resource.name] = in_use.number
        return in_use

    def _add_gate(self, queue: Queue) -> Quantity:
        names = [name for name in self._stocks if name in self._holding.lacks(queue.name)]
        label, stocks = (
            f"{queue.name}: without {' and '.join(names)}",
            [self._stocks[name] for name in names],
        )
        gate = self.table.add_gate(label, self._lengths[queue.name], stocks)
        self.table.add_cost(gate, queue.waiting_cost)
        self.layout.gates[queue.name] = gate.number
        self._waiting.add(queue.name)
        return gate

    def _add_choices(self) -> dict[tuple[str, str], dict[str | None, Quantity]]:
        """The options of each further decision by queue, under its kind and its part's name."""
        controls = []
        for source in self._network.sources:
            kind: Literal["dispatch", "admit"] = "dispatch" if source.dispatch else "admit"
            only = next(iter(source.next)) if len(source.next) == 1 and not source.fork else ""
            queues = (*(source.dispatch or [only]), *[None] * source.may_reject)
            if source.dispatch or source.may_reject:
                controls.append(Control(f"{kind} {source.name}", kind, source, queues))
        for queue in self._network.queues:
            if queue.may_reject:
                controls.append(Control(f"admit {queue.name}", "admit", queue, (queue.name, None)))
            if queue.dispatch:
                targets = tuple(queue.dispatch)
                controls.append(Control(f"dispatch {queue.name}", "dispatch", queue, targets))
        if not controls and not self.layout.controls:  # an action needs at least one entry
            controls.append(Control("nothing", "none", self._network.servers[0], (None,)))
        choices: dict[tuple[str, str], dict[str | None, Quantity]] = {}
        for control in controls:
            options = self.table.add_choice([self._lengths.get(q or "") for q in control.queues])
            choices[control.kind, control.part.name] = dict(
                zip(control.queues, options, strict=True)
            )
        self.layout.controls += controls
        return choices

    def _routes(self, part: Queue | Source) -> list[_Route]:
        """Where a served job, or a source's arrival, goes. For an arrival, None is a rejection."""
        routes = (
            [_Route(None, 1.0, (), self._forks[part.name])] if part.fork else self._onward(part)
        )
        admits = isinstance(part, Source) and not part.dispatch
        return self._with_admission(part, routes) if admits else routes

    def _onward(self, part: Queue | Source) -> list[_Route]:
        """The routes of `next` or `dispatch`."""
        if options := self._choices.get(("dispatch", part.name)):
            return [_Route(target, 1.0, (option,)) for target, option in options.items()]
        return [_Route(target, p, ()) for target, p in derived.routes(part).items()]

    def _add_fork(self, part: Queue | Source) -> int:
        def entering(to: str | None, p: float, chosen: Sequence[Quantity] = ()) -> Event:
            return Event({}, p, chosen=chosen, moves=[Move(None, self._lengths[to])] if to else [])

        branches = [[*itertools.starmap(entering, derived.with_exit(b).items())] for b in part.fork]
        join = [entering(*route[:3]) for route in self._onward(part)]
        common = [self._stocks[name] for name in self._holding.common[part.name]]
        return self.table.add_fork(branches, join, common)

    def _add_whole_jobs(self) -> None:
        """Where jobs split, the queues' lengths no longer count them, nor their losses."""
        if not self._forks:
            return
        table, queues = self.table, self._network.queues
        bound = min(sum(map(table.bound, self._lengths.values())), UNBOUNDED)
        start = sum(queue.start for queue in queues)
        jobs, dropped_again, abandoned_again = table.add_census("network: jobs", bound, start)
        self._count_as_jobs(jobs, 1)
        table.add_to_measure("drop_share", dropped_again, -self._per_arrival)
        if any(queue.patience is not None for queue in queues):
            table.add_to_measure("abandon_share", abandoned_again, -self._per_arrival)
        of_parts = derived.queues_of_parts(queues, forks(self._network))
        for queue in (queue for queue in queues if queue.name in self._waiting & of_parts):
            name, length = f"{queue.name}: siblings done", self._lengths[queue.name]
            self.layout.awaited[table.add_awaited(name, length).number] = queue

    def _with_admission(self, part: Queue | Source, routes: Sequence[_Route]) -> list[_Route]:
        if not part.may_reject:
            return list(routes)
        admit, reject = self._choices["admit", part.name].values()
        admitted = [route._replace(chosen=(*route.chosen, admit)) for route in routes]
        return [*admitted, _Route(None, 1.0, (reject,))]

    def _add_arrivals(self, stream: Queue | Source) -> None:
        table, events = self.table, []
        routes = [_Route(stream.name, 1.0, ())]
        if isinstance(stream, Source):
            routes, turned_away = self._routes(stream), table.add_counter(lost=True)
            self._count_as_dropped(turned_away, stream)
        for (size, chance), route in itertools.product(derived.group_sizes(stream).items(), routes):
            probability = chance * route.probability
            if route.fork != NONE:
                splits = Event({}, probability, chosen=route.chosen, fork=route.fork)
                events.append(splits._replace(moves=[Move(None, None, size)]))
                continue
            if route.target is None:
                events.append(Event({}, probability, turned_away, route.chosen, counted=size))
                continue
            length = self._lengths[route.target]
            arriving = [_Route(route.target, 1.0, ())]
            for target, _, option, _ in self._with_admission(self._queues[route.target], arriving):
                event = Event(probability=probability, chosen=(*route.chosen, *option))
                joins = event._replace(moves=[Move(None, length, size)])
                turned_back = event._replace(counter=table.overflow(length), counted=size)
                events.append(turned_back if target is None else joins)
        clock = table.add_clock(events)
        if stream.arrival:
            scheduled = isinstance(stream.arrival, Mapping)
            levels = values_at(stream.arrival, self._times) if scheduled else None
            due = self._dues.get(stream.name, NONE)
            timing = _timed(stream.distribution)._replace(levels=levels, stream=due)
            table.add_rate(clock, peak(stream.arrival), timing=timing)

    def _completions(
        self,
        queue: Queue,
        blocked: dict[str, Quantity] | None = None,
        held: Quantity | None = None,
    ) -> list[Event]:
        """A served job leaves its queue, and joins the one that its route leads to, if any.

        A job for a queue that blocks joins the line in `blocked`, from which a reflex moves it on
        as soon as there is room. A job that is `held` leaves from that line.
        """
        source, lines = held or self._lengths[queue.name], ChainMap(blocked or {}, self._lengths)
        return [
            Event({}, p, chosen=chosen, moves=[Move(source, lines[to] if to else None)], fork=fork)
            for to, p, chosen, fork in self._routes(queue)
        ]

    def _add_blocking(self, name: str, station: _Station | Server) -> dict[str, Quantity]:
        """The variables of the jobs of a queue that are blocked at a station or in a delay."""
        table, length, blocked = self.table, self._lengths[name], {}
        for target in self._blocked_routes.get(name, ()):
            label = f"{station.name}: {name} blocked by {target}"
            if isinstance(station, Server):
                jobs = table.add_variable(label, table.bound(length), measured=False)
                block = Block(jobs.number, name, target, station)
            else:
                most = station.size * derived.batch_at(station.server, name)
                jobs = table.add_variable(label, most, measured=False)
                table.tie(jobs, station.efforts[name], most=station.size)
                block = Block(jobs.number, name, target, station.server)
            table.tie(jobs, length)
            table.add_reflex(Event(moves=[Move(jobs, self._lengths[target])]))
            self.layout.blocks.append(block)
            blocked[target] = jobs
        return blocked

    def _add_service(self, station: _Station) -> None:
        table, server = self.table, station.server
        working, share = (
            self._add_failures(station),
            1 / derived.rated_count(server),
        )
        timings = derived.service_shapes(server, _timed)
        self._add_setups(station, working)
        for name, effort in station.efforts.items():
            queue, rate, timing = self._queues[name], server.serves[name], timings[name]
            if not derived.finishes_jobs(server):
                blocked = self._add_blocking(name, station)
                events = self._completions(queue, blocked)
                clock = table.add_clock(events) if blocked else self._shared[name]
                table.add_rate(clock, rate, effort, timing=timing)
                table.add_to_measure("utilisation", effort, share, server.name)
                continue
            batch = derived.batch_at(server, name)
            most = station.size * batch
            held = table.add_variable(f"{station.name}: serving {name}", most, measured=False)
            table.hold(effort, held, batch)
            finished, times = table.add_counter(), held if batch > 1 else None
            events = self._completions(queue, self._add_blocking(name, station), held)
            clock = table.add_clock([e._replace(counter=finished, times=times) for e in events])
            table.add_rate(clock, rate, held, most=station.size, guard=working, timing=timing)
            # Each service takes 1 / rate of a server's time, which leaves out repairs.
            table.add_to_measure("utilisation", finished, share / rate, server.name)

    def _add_failures(self, station: _Station) -> Guard | None:
        """Returns the condition that a server which keeps its job through a repair is working."""
        table, server = self.table, station.server
        if server.time_to_failure is None:
            return None
        down = table.add_variable(f"{station.name}: down", station.size, measured=False)
        table.tie(down, next(iter(station.efforts.values())), overlaps=True)
        table.add_rate(
            table.add_clock([Event({down: +1})]),
            1 / server.time_to_failure,
            room(down),
            timing=_timed(server.failure_distribution),
        )
        table.add_rate(
            table.add_clock([Event({down: -1})]),
            1 / server.repair_time,
            down,
            timing=_timed(server.repair_distribution),
        )
        return Guard(down, high=0)

    def _add_setups(self, station: _Station, working: Guard | None) -> None:
        table, server, efforts = self.table, station.server, list(station.efforts.values())
        if not derived.has_setups(server):
            return
        setting = table.add_variable(
            f"{station.name}: set up for", len(efforts) - 1, measured=False
        )
        names = list(server.serves)
        # Turns that cost the same share a counter, and those that take as long share a variable.
        costs = [[derived.of_turn(server.switch_cost, old, new) for old in names] for new in names]
        switches = {cost: table.add_counter() for cost in sorted(set().union(*costs))}
        for cost, counter in switches.items():
            table.add_cost(counter, cost)
        times, pauses = sorted(derived.turn_values(server.setup_time)), {}
        for number, time in enumerate(times, 1):
            label = f"{station.name}: setting up" + f" {number}" * (len(times) > 1)
            pause = pauses[time] = table.add_variable(label, 1, measured=False)
            table.tie(pause, efforts[0])
            clock, timing = table.add_clock([Event({pause: -1})]), _timed(server.setup_distribution)
            table.add_rate(clock, 1 / time, pause, guard=working, timing=timing)
        for position, (new, effort) in enumerate(station.efforts.items()):
            counters = [switches[cost] for cost in costs[position]]
            waits = [pauses.get(derived.of_turn(server.setup_time, old, new)) for old in names]
            table.add_turn(effort, Turn(setting, position, counters, waits))

    def _add_deadline(self, queue: Queue, target: float) -> None:
        name, length = f"{queue.name}: age", self._lengths[queue.name]
        overdue, age = self.table.add_deadline(name, length, target)
        self.table.add_cost(overdue, queue.late_cost)
        self.layout.ages[age.number] = queue

    def _add_due_date(self, stream: Queue | Source) -> int:
        number, tardiness = self.table.add_due_date(stream.due or 0, self._lengths.get(stream.name))
        self.table.add_cost(tardiness, stream.tardiness_cost)
        return number

    def _add_urgencies(self) -> None:
        """A queue's span is the longest time that its jobs are allowed. In a delay none waits."""
        for name, own in due_jobs_at(self._network).items():
            if name in self._waiting:
                span = max(stream.due or 0 for stream in own)
                urgency = self.table.add_urgency(f"{name}: urgency", self._lengths[name], span)
                self.layout.urgencies[urgency.number] = self._queues[name], span

    def _add_delay(self, server: Server) -> None:
        timings = derived.service_shapes(server, _timed)
        for name, rate in server.serves.items():
            events = self._completions(self._queues[name], self._add_blocking(name, server))
            in_service = unclaimed(self._lengths[name])
            clock, most = self.table.add_clock(events), self._longest.get(name, math.inf)
            self.table.add_rate(clock, rate, in_service, most=most, timing=timings[name])

    def _add_abandonment(self) -> None:
        """Each job that waits leaves at the rate 1 / patience. In a delay none waits, unless
        for a resource.

        The network's share counts those that leave it. A queue's own share is of the jobs that
        would come to it if none abandoned or were dropped, so one that only they reach has none.
        """
        table = self.table
        delayed = {name for s in self._network.servers if s.count is None for name in s.serves}
        queues = self._network.queues
        if all(queue.patience is None for queue in queues):
            return
        refuges = {name for queue in queues for name in queue.abandon_to}
        for queue, flow in zip(queues, offered_load(self._network).throughput, strict=True):
            length, gate = self._lengths[queue.name], self._gates.get(queue.name)
            lines = [(length, unclaimed(length))] * (queue.name not in delayed)
            lines += [(gate, gate)] if gate else []
            if queue.patience is None or not lines:
                continue
            ways = []
            for target, probability in derived.with_exit(queue.abandon_to).items():
                gone = table.add_counter()
                ways.append((self._lengths.get(target or ""), probability, gone))
                table.add_cost(gone, queue.abandonment_cost)
                table.add_to_measure("abandon_share", gone, self._per_arrival * (target is None))
                if flow or queue.name not in refuges:
                    table.add_to_measure("abandonments", gone, flow and 1 / flow, queue.name)
            timing = _timed(queue.patience_distribution)._replace(waits=True)
            for line, waiting in lines:
                events = [Event({}, p, gone, moves=[Move(line, to)]) for to, p, gone in ways]
                clock, most = table.add_clock(events), self._longest[queue.name]
                table.add_rate(clock, 1 / queue.patience, waiting, most=most, timing=timing)
