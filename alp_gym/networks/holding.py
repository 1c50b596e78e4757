"""Which resources a job may hold when it comes to each queue, found by following every route."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from alp_gym.networks.derived import reached, routes, with_exit
from alp_gym.networks.parts import Queue, Resource, Source

Names = frozenset[str]
"""Those of some resources."""
_NOTHING = Names()


class _Described(Protocol):
    @property
    def queues(self) -> Sequence[Queue]: ...
    @property
    def sources(self) -> Sequence[Source]: ...
    @property
    def resources(self) -> Sequence[Resource]: ...


class _Visit(NamedTuple):
    """A job comes to a queue with its `own` resources. A part also has those that are `shared`."""

    queue: str
    own: Names
    shared: Names


class Holding:
    """The resources of a network, by its queues.

    Attributes:
        needed: For each queue, the resources that a job holds in service there.
        lacking: For each queue, the sets of those that a job may lack when it comes.
        shared: For each queue, the resources that a part there may have through its job.
        common: For each queue and source, those that parts on several of its branches may need.
    """

    def __init__(self, network: _Described) -> None:
        self._queues = {queue.name: queue for queue in network.queues}
        self.needed = {
            name: Names(one.name for one in network.resources if name in one.held_in)
            for name in self._queues
        }
        self.lacking: Mapping[str, set[Names]] = defaultdict(set)
        self.shared: dict[str, Names] = defaultdict(Names)
        self.common: dict[str, Names] = defaultdict(Names)
        if not network.resources:
            return
        first = [_Visit(q.name, _NOTHING, _NOTHING) for q in network.queues if q.arrival or q.start]
        for source in network.sources:
            first += self._after(source, _NOTHING, _NOTHING)
        for queue, own, shared in self._followed(first):
            self.shared[queue] |= shared
            if missing := self.needed[queue] - own - shared:
                self.lacking[queue].add(missing)

    def lacks(self, queue: str) -> Names:
        """The resources for which some jobs must wait at this queue."""
        return _NOTHING.union(*self.lacking[queue])

    def _followed(self, first: Sequence[_Visit]) -> set[_Visit]:
        """These visits, and all that may follow them."""
        found, new = set[_Visit](), set(first)
        while new:
            found |= new
            new = {following for visit in new for following in self._next(visit)} - found
        return found

    def _next(self, visit: _Visit) -> Iterator[_Visit]:
        """A job may abandon before it has taken what it lacks, or when it has been interrupted."""
        queue, held = self._queues[visit.queue], self.needed[visit.queue] - visit.shared
        yield from self._after(queue, held, visit.shared)
        for own in (visit.own, held):
            yield from self._going(with_exit(queue.abandon_to), own, visit.shared)

    def _after(self, part: Queue | Source, own: Names, shared: Names) -> Iterator[_Visit]:
        """The visits of a job that has been served or has arrived, and those of its parts."""
        yield from self._going(routes(part), own, shared)
        if not part.fork:
            return
        common = self.common[part.name] = self._wanted_twice(part)
        for taken in {_NOTHING, common, *(Names([name]) for name in common)}:
            yield from self._going(routes(part), (own | taken) - shared, shared)
            for branch in part.fork:
                yield from self._going(with_exit(branch), _NOTHING, shared | own | taken)

    def _going(self, ways: Mapping[str | None, float], own: Names, shared: Names) -> list[_Visit]:
        return [_Visit(to, own & self.needed[to], shared) for to in ways if to is not None]

    def _wanted_twice(self, part: Queue | Source) -> Names:
        queues = list(self._queues.values())
        once = twice = _NOTHING
        for branch in part.fork:
            wanted = _NOTHING.union(
                *map(self.needed.__getitem__, reached(queues, with_exit(branch)))
            )
            once, twice = once | wanted, twice | once & wanted
        return twice
