"""Logs from a plain simulator of a call centre, which shares no code with the library."""

import datetime
import heapq
import itertools
import random

MONDAY = datetime.datetime(2025, 3, 3)


def simulated_calls(days, demand, pools, patience, order=None, busyness=0.0, seed=0):
    """Rows of skill, agent and the seconds at which a call came, was answered or None, and ended.

    `demand` has for each skill its calls in each hour of the day, and `pools` for each pool its
    agents in each hour and its mean seconds by skill. `patience` draws a time from a generator.
    """
    rng, events, rows, serial = random.Random(seed), [], [], itertools.count()
    for day in range(days):
        factor = rng.gammavariate(busyness**-2, busyness**2) if busyness else 1.0
        for hour in range(24):
            begins = 3600 * (24 * day + hour)
            events.append((begins, next(serial), "shift", None))
            for skill, rates in demand.items():
                time = begins
                while (
                    hour in rates
                    and (time := time + rng.expovariate(factor * rates[hour] / 3600))
                    < begins + 3600
                ):
                    events.append((time, next(serial), "call", skill))
    heapq.heapify(events)
    waiting, busy = [], {pool: set() for pool in pools}
    while events:
        now, number, kind, what = heapq.heappop(events)
        if kind == "call":
            waiting.append(call := (now, what, number))
            heapq.heappush(events, (now + patience(rng), next(serial), "hang", call))
        elif kind == "hang" and what in waiting:
            waiting.remove(what)
            rows.append((what[1], "", what[0], None, now))
        elif kind == "done":
            busy[what[0]].remove(what[1])
        for pool, (staff, means) in pools.items():
            while len(busy[pool]) < (count := staff.get(int(now // 3600) % 24, 0)):
                if not (own := [call for call in waiting if call[1] in means]):
                    break
                call = min(own, key=lambda call: (order.index(call[1]) if order else 0, call[0]))
                waiting.remove(call)
                busy[pool].add(
                    agent := rng.choice([k for k in range(count) if k not in busy[pool]])
                )
                ends = now + means[call[1]] * rng.lognormvariate(-0.32, 0.8)
                heapq.heappush(events, (ends, next(serial), "done", (pool, agent)))
                rows.append((call[1], f"{pool} {agent}", call[0], now, ends))
    return sorted(rows, key=lambda row: row[2])


def stamp(seconds, form="%Y-%m-%d %H:%M:%S"):
    """A cell for so many seconds after a Monday's midnight, cut down to a whole second."""
    return "" if seconds is None else f"{MONDAY + datetime.timedelta(seconds=int(seconds)):{form}}"


def as_csv(rows, cell=stamp, separator=","):
    lines = [["skill", "agent", "offered", "answered", "ended"]]
    lines += [[skill, agent, *map(cell, times)] for skill, agent, *times in rows]
    return "".join(separator.join(line) + "\n" for line in lines)
