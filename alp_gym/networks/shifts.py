"""The shifts that a network's pools may work, as the columns of a covering problem (Dantzig 1954).

One cycle of the schedules is cut into equal *slots*, at whose edges all shifts and breaks begin and
end. A *tour* is a shift with one start in the cycle and one choice of its breaks. With x people on
each tour, a pool has ⌊(1 − shrinkage) A x⌋ servers on duty, where A says which tour works when.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from alp_gym.networks import derived
from alp_gym.networks.description import Network, day_of, schedules_of
from alp_gym.networks.parts import Server
from alp_gym.networks.schedules import cut_into_slots, values_at
from alp_gym.networks.units import time_in_words
from alp_gym.support import lp
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.checks import TooLargeError

MAX_SLOTS, MAX_TOURS = 2016, 20_000
"""A week has so many slots of five minutes."""
_ROUNDING = 1e-9


class Tour(NamedTuple):
    """One way to work a shift.

    Attributes:
        pool: The name of its server.
        start, length: When it begins within the cycle, and how long it lasts.
        breaks: For each break, the time from the start until it begins, and its length.
        cost: The wages of one person on it, breaks included.
        opening: A number that the tours of one shift and one start share.
        most: The most people that those may have together.
    """

    pool: str
    start: float
    length: float
    breaks: tuple[tuple[float, float], ...]
    cost: float
    opening: int
    most: float


class Cover:
    """The tours of a network, and the slots that they work.

    Args:
        network: It must have a server with shifts.
        period: A further length of time, of which each should hold whole slots.

    Attributes:
        pools: The servers that have shifts.
        cycle, step, slots: The time after which all repeats, the length of a slot, and their
            number.
        tours, costs: The tours, and the cost of each.
        works: `(pools × slots, tours)`: what a person on each tour adds to the servers on duty.
        limits: The constraints of the shifts' `most`.
    """

    def __init__(self, network: Network, period: float | None = None) -> None:
        self.network, self.pools = network, [s for s in network.servers if s.shifts]
        if not self.pools:
            raise ValueError(
                "shifts: no server has any, as in shifts: [{length: 8 h, starts: [9]}]"
            )
        self.cycle, self.tours = _cycle_and_tours(network, self.pools)
        ratio = self.cycle / (period or self.cycle)
        if ratio < 1 - _ROUNDING or not math.isclose(ratio, round(ratio)):
            cycle = time_in_words(self.cycle, network.unit, up_to="week")
            raise ValueError(f"per: it must divide the cycle of the schedules, which is {cycle}")
        edges = {time for tour in self.tours for time in _edges(tour)} | {period or self.cycle}
        shares = (Fraction(time / self.cycle).limit_denominator(10**6) for time in edges)
        self.slots = math.lcm(*(share.denominator for share in shares))
        self.step = self.cycle / self.slots
        if self.slots > MAX_SLOTS:
            raise TooLargeError(
                f"shifts: their times cut the cycle into {self.slots:,} equal slots, and the limit "
                f"is {MAX_SLOTS:,}; round the starts, the lengths and the breaks"
            )
        self.costs = np.array([tour.cost for tour in self.tours])
        self.works = self._works()
        capped = [(j, tour) for j, tour in enumerate(self.tours) if tour.most < math.inf]
        most = {tour.opening: tour.most for _, tour in capped}
        members = [[tour.opening == opening for tour in self.tours] for opening in most]
        self.limits = np.reshape(members, (-1, len(self.tours))) * 1.0, np.array([*most.values()])

    def _works(self) -> sparse.csr_array:
        rows, columns, shares = [], [], []
        for k, pool in enumerate(self.pools):
            for j, tour in enumerate(self.tours):
                times = np.rint(np.divide(_edges(tour), self.step)).astype(np.int64)
                for first, last in times.reshape(-1, 2) if tour.pool == pool.name else ():
                    rows += (k * self.slots + np.arange(first, last) % self.slots).tolist()
                    columns += [j] * (last - first)
                    shares += [1 - pool.shrinkage] * (last - first)
        shape = len(self.pools) * self.slots, len(self.tours)
        return sparse.csr_array((shares, (rows, columns)), shape)

    @property
    def middles(self) -> Floats:
        """The middle of each slot."""
        return self.step * (np.arange(self.slots) + 0.5)

    @property
    def open(self) -> Ints:
        """`(pools, slots)`: 1 where some tour can work."""
        possible = np.array([tour.most > 0 for tour in self.tours], float)
        return np.reshape(self.works @ possible > 0, (len(self.pools), -1)).astype(np.int64)

    def on_duty(self, people: Floats) -> Ints:
        """`(pools, slots)`: the servers that so many people on each tour give."""
        return np.floor(self.works @ people + 1e-6).astype(np.int64).reshape(len(self.pools), -1)

    def staffed(self, on_duty: Ints) -> Network:
        """The network with these servers on duty."""
        counts = {}
        for pool, levels in zip(self.pools, on_duty.tolist(), strict=True):
            changes = [t for t, level in enumerate(levels) if not t or level != levels[t - 1]]
            steps = {self.cycle * t / self.slots: levels[t] for t in changes}
            counts[pool.name] = {"period": self.cycle, "from": steps}
        servers = [replace(s, count=counts.get(s.name, s.count)) for s in self.network.servers]
        return replace(self.network, servers=servers)

    @property
    def other_wages(self) -> float:
        """The wages in a cycle of the servers that have no shifts."""
        return self.cycle * sum(
            map(hourly_wages, (s for s in self.network.servers if not s.shifts))
        )

    def cost_of_count(self) -> float:
        """The wages in a cycle for the network's own `count`: those of the cheapest shifts that
        give just that, or if none do, of its time on duty at each pool's `wage`."""
        counts = np.ravel([values_at(pool.count or 0, self.middles) for pool in self.pools])
        built = lp.Blocks()
        people = built.unknowns(self.costs, whole=True)
        built.at_most({people: -self.works}, -counts)
        built.at_most({people: self.works}, counts + 1 - 1e-4)
        built.at_most({people: self.limits[0]}, self.limits[1])
        try:
            return built.solve()[1] + self.other_wages
        except (lp.InfeasibleError, lp.SolverError):
            return self.cycle * sum(map(hourly_wages, self.network.servers))


def hourly_wages(server: Server) -> float:
    """The long-run wages of a pool's `count` in a unit of time. Without a `wage` of its own, it
    pays the least of its shifts'."""
    wage = server.wage or min((shift.get("wage", 0.0) for shift in server.shifts), default=0.0)
    return wage * derived.on_duty(server) / (1 - server.shrinkage)


def wages_in_words(network: Network) -> str:
    """A sentence on the wages of the servers on duty, or nothing if they have none."""
    if lacks_count(network) or not any(map(hourly_wages, network.servers)):
        return ""
    cost, span = sum(map(hourly_wages, network.servers)), 1.0
    if any(server.shifts for server in network.servers):
        cover = Cover(network)
        cost, span = cover.cost_of_count(), cover.cycle
    return f"Wages are {money(cost)} {each(span, network.unit)}, and are no part of the loss."


def money(amount: float) -> str:
    """An amount with its thousands marked, and with decimals only if it is small."""
    return f"{amount:,.0f}" if abs(amount) >= 1000 else f"{amount:.4g}"


def each(span: float, unit: str | None) -> str:
    """Words such as "a day", to follow an amount."""
    time = time_in_words(span, unit, up_to="week")
    named = {"1 h": "an hour", "1 day": "a day", "1 week": "a week", "1": "in a unit of time"}
    return named.get(time, f"in each {time}")


def lacks_count(network: Network) -> list[str]:
    """The servers that have shifts and no `count`, and so no roster yet."""
    return [server.name for server in network.servers if server.shifts and server.count == 1]


def no_roster_warning(network: Network) -> str | None:
    """A sentence on those servers, if there are any."""
    names = " and ".join(map(repr, lacks_count(network)))
    advice = "so one server is always on duty. `alp-gym staff` finds a roster."
    return f"There are shifts and no count for {names}, {advice}" if names else None


def _edges(tour: Tour) -> list[float]:
    """The times at which it begins and stops working, in turn."""
    within = [time for after, length in tour.breaks for time in (after, after + length)]
    return [tour.start + time for time in (0.0, *within, tour.length)]


def _cycle_and_tours(network: Network, pools: Sequence[Server]) -> tuple[float, list[Tour]]:
    schedules = schedules_of(network)
    if any("period" not in schedule for schedule in schedules):
        raise ValueError("period: a roster repeats, so every schedule needs one")
    base = float(cut_into_slots(schedules)[0][-1]) if schedules else None
    shifts = [
        (pool, one, _period_of(pool, one, base, network)) for pool in pools for one in pool.shifts
    ]
    repeats = [{"period": period, "from": {0: 1}} for *_, period in shifts]
    cycle, tours = float(cut_into_slots([*schedules, *repeats])[0][-1]), list[Tour]()
    for pool, shift, period in shifts:
        for tour in _tours_of(pool, shift, np.arange(round(cycle / period)) * period, len(tours)):
            if len(tours) == MAX_TOURS:
                raise TooLargeError(
                    f"shifts: their starts and breaks make over {MAX_TOURS:,} tours"
                )
            tours.append(tour)
    return cycle, tours


def _period_of(
    pool: Server, shift: Mapping[str, Any], base: float | None, network: Network
) -> float:
    """The time after which a shift's starts repeat. `base` is the cycle of the schedules."""
    day = day_of(network)
    for period in (shift.get("period"), min(day, base or day), base, day, 7 * day):
        if period and max(*shift["starts"], shift["length"] * (1 - _ROUNDING)) < period < math.inf:
            return float(period)
    raise ValueError(f"server {pool.name!r}, shifts: give the period after which its starts repeat")


def _tours_of(pool: Server, shift: Mapping[str, Any], cycles: Floats, first: int) -> Iterator[Tour]:
    cost, most = shift.get("wage", pool.wage) * shift["length"], shift.get("most", math.inf)
    ways = [[(t, one["length"]) for t in one["after"]] for one in shift.get("breaks", ())]
    for opening, start in enumerate(np.add.outer(cycles, shift["starts"]).ravel().tolist(), first):
        for breaks in itertools.product(*ways):
            yield Tour(
                pool.name, start, shift["length"], tuple(sorted(breaks)), cost, opening, most
            )
