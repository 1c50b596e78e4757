"""Selling the seats of an airline's network, on the test problems of Topaloglu (2009).

In each period at most one request comes, for an itinerary j at the fare f_j, with the chance p_jt.
To sell it takes a seat on each of its legs.

His *Lagrangian relaxation* shares each fare among its legs, as λ_ijt, and solves each leg i alone:

    v_it(x) = v_i,t+1(x) + Σ_j p_jt [λ_ijt − (v_i,t+1(x) − v_i,t+1(x − 1))]₊.

For any shares that add up to the fares, Σ_i v_i0(c_i) bounds the expected revenue from above. It is
convex in them, and its slope in λ_ijt is the chance that leg i sells j in period t. The rule sells
when the fare is at least the sum of the legs' *bid prices* v_i,t+1(x_i) − v_i,t+1(x_i − 1).
"""

import gzip
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from alp_gym.problems.base import Batched
from alp_gym.support import checks, storage
from alp_gym.support.arrays import Bools, Floats, Ints

_HUB, _MOST_SEATS = 0, 10_000
_DESCENT_STEPS, _FIRST_STEP = 200, 0.1
"""The steps of the descent on the bound, and the share of a fare by which the first may move."""


class Airline:
    """A model in code whose runs end at departure. Its loss is minus the revenue.

    A state has the period, the fare of its request, the seats left on each leg, and a 1 for each
    leg that the request needs. Action 1 sells, and 0 refuses. Its `rules` has the relaxation's.

    Args:
        path: A file in Topaloglu's format, which may be compressed as `.gz`.
    """

    n_actions = 2

    def __init__(self, path: storage.PathLike) -> None:
        self.seats, self.fares, self.legs, self.chances = _read(Path(path))
        self.periods, count = len(self.chances), len(self.seats)
        # The last row stands for no request, which is all that can come after the last period.
        self._requests = np.pad(np.column_stack([self.fares, self.legs]), ((0, 1), (0, 0)))
        sums = np.pad(self.chances, ((0, 1), (0, 0))).cumsum(axis=1).clip(max=1)
        self._levels = (sums + np.arange(self.periods + 1)[:, None]).ravel()
        self.bounds = (self.periods, self.fares.max(), *self.seats, *[1] * count)
        first = np.append(self.chances[0], max(1 - self.chances[0].sum(), 0))
        self.start: dict[tuple[int, ...], float] = {}
        for (fare, *legs), chance in zip(self._requests.tolist(), first / first.sum(), strict=True):
            state = (0, fare, *self.seats.tolist(), *legs)
            self.start[state] = self.start.get(state, 0.0) + chance

    def parts(self, states: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """The period, the fare, the seats, and the legs of the request."""
        middle = 2 + len(self.seats)
        return states[:, 0], states[:, 1], states[:, 2:middle], states[:, middle:]

    def has_ended(self, states: Ints) -> Bools:
        """Whether the flights have left."""
        return np.asarray(states[:, 0] == self.periods)

    def allowed(self, states: Ints) -> Bools:
        """A request can be sold if each of its legs has a seat."""
        _, _, seats, legs = self.parts(states)
        return np.column_stack([np.ones(len(states), bool), (seats >= legs).all(axis=1)])

    def sample(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The next period, with its request."""
        period, fare, seats, legs = self.parts(np.asarray(states))
        period = period + 1
        places = np.searchsorted(self._levels, period + rng.random(len(states)), "right")
        requests = self._requests[places - period * len(self.fares)]
        left = seats - legs * actions[:, None]
        return np.column_stack(
            [period, requests[:, 0], left, requests[:, 1:]]
        ), -1.0 * fare * actions

    @property
    def upper_bound(self) -> float:
        """The relaxation's bound on the expected revenue."""
        return self._relaxation[0]

    @property
    def rules(self) -> Mapping[str, Any]:
        """The relaxation's bid prices. They take a few seconds to find, on their first use."""
        return {"Lagrangian relaxation": Batched(self._by_bid_prices)}

    def _by_bid_prices(self, states: Ints) -> Ints:
        period, fare, seats, legs = self.parts(states)
        prices = self._relaxation[1][period[:, None], np.arange(seats.shape[1]), seats]
        return np.asarray(fare >= np.where(legs, prices, 0).sum(axis=1), np.int64)

    @cached_property
    def _relaxation(self) -> tuple[float, Floats]:
        """The least bound that subgradient steps find, and its bid prices."""
        shares = np.broadcast_to(
            self.legs / self.legs.sum(axis=1, keepdims=True), (self.periods, *self.legs.shape)
        )
        best, momentum = (np.inf, np.zeros(0)), np.zeros(shares.shape)
        for step in range(_DESCENT_STEPS):
            bound, prices, sells = self._by_leg(shares * self.fares[:, None])
            best = min(best, (bound, prices), key=lambda one: one[0])
            mean = sells.sum(axis=2, keepdims=True) / self.legs.sum(axis=1, keepdims=True)
            momentum = momentum / 2 + (sells - mean) * self.legs
            shares = np.maximum(shares - _FIRST_STEP * (1 - step / _DESCENT_STEPS) * momentum, 0)
            shares /= shares.sum(axis=2, keepdims=True)
        return best

    def _by_leg(self, revenues: Floats) -> tuple[float, Floats, Floats]:
        """For λ `(periods, itineraries, legs)`: the bound, the bid prices `(periods, legs, seats)`,
        and the chance that each leg would sell each request."""
        itinerary, leg = np.nonzero(self.legs)
        count, own = len(self.seats), revenues[:, itinerary, leg, None]
        weights = self.chances[:, None, itinerary] * (np.arange(count)[:, None] == leg)
        values = np.zeros((count, self.seats.max() + 1))
        prices = np.full((self.periods, *values.shape), np.inf)
        for t in reversed(range(self.periods)):
            prices[t, :, 1:] = np.diff(values, axis=1)
            values += weights[t] @ np.maximum(own[t] - prices[t, leg], 0)
        left, sells = 1.0 * (np.arange(values.shape[1]) == self.seats[:, None]), 0 * revenues
        for t in range(self.periods):
            sold = (own[t] > prices[t, leg]) * left[leg]
            sells[t, itinerary, leg], flows = sold.sum(axis=1), weights[t] @ sold
            left += np.roll(flows, -1, axis=1) - flows
        return float(values[np.arange(count), self.seats].sum()), prices, sells


def _read(path: Path) -> tuple[Ints, Ints, Ints, Floats]:
    """The seats of the legs, the itineraries' fares and legs, and each period's chances."""
    try:
        with (gzip.open if path.suffix == ".gz" else open)(
            path, "rt", encoding="utf-8-sig"
        ) as file:
            lines = _Lines(path, file.read())
    except (gzip.BadGzipFile, EOFError, UnicodeDecodeError) as error:
        raise ValueError(f"{path}: it is not a text in Topaloglu's format ({error})") from None
    periods, seats, fares = lines.count("periods"), {}, {}
    for _ in range(lines.count("flights")):
        *ends, count = lines.numbers("a flight: from, to, seats", 3)
        lines.require(tuple(ends) not in seats, "a flight that is not listed yet")
        seats[tuple(ends)] = checks.whole(f"{lines.place}: seats", count, 0, _MOST_SEATS)
    legs = []
    for _ in range(lines.count("itineraries")):
        origin, end, kind, fare = lines.numbers("an itinerary: from, to, class, fare", 4)
        route = [(origin, end)] if (origin, end) in seats else [(origin, _HUB), (_HUB, end)]
        lines.require(set(route) <= set(seats), "an itinerary on the flights, direct or through 0")
        lines.require((origin, end, kind) not in fares, "an itinerary that is not listed yet")
        fares[origin, end, kind] = checks.whole(f"{lines.place}: fare", fare, 0, 10**9)
        legs.append([flight in route for flight in seats])
    chances = []
    for period in range(periods):
        words = f"period {period}, and then [ from to class ] and a chance for each itinerary"
        number, *rest = lines.numbers(words, 1 + 4 * len(fares))
        own = {tuple(rest[k : k + 3]): rest[k + 3] for k in range(0, len(rest), 4)}
        lines.require(number == period and own.keys() == fares.keys(), words)
        chances.append([own[key] for key in fares])
        valid = all(chance >= 0 for chance in chances[-1]) and sum(chances[-1]) <= 1 + 1e-6
        lines.require(valid, "chances whose sum is at most 1")
    lines.numbers("the end of the file", 0)
    whole = (np.array(list(one), np.int64) for one in (seats.values(), fares.values(), legs))
    return next(whole), next(whole), next(whole), np.array(chances)


class _Lines:
    """The lines of a file that are not blank or comments, in turn."""

    def __init__(self, path: Path, text: str) -> None:
        words = (
            line.partition("#")[0].replace("[", " ").replace("]", " ").split()
            for line in text.splitlines()
        )
        self._lines: Iterator[tuple[int, list[str]]] = (
            (number, line) for number, line in enumerate(words, 1) if line
        )
        self._path, self.place = path, str(path)

    def require(self, holds: bool, expected: str) -> None:
        if not holds:
            raise ValueError(f"{self.place}: expected {expected}")

    def numbers(self, expected: str, count: int) -> list[float]:
        number, words = next(self._lines, (0, []))
        self.place = f"{self._path}, line {number}" if number else f"{self._path}, at its end"
        self.require(len(words) == count, expected)
        try:
            return list(map(float, words))
        except ValueError:
            raise ValueError(f"{self.place}: expected {expected}") from None

    def count(self, things: str) -> int:
        (number,) = self.numbers(f"the number of {things}", 1)
        return checks.whole(f"{self.place}: the number of {things}", number, 1)
