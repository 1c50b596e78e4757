"""The key of a network because of which its model lacks an offer, for a refusal to name."""

from collections.abc import Iterator, Mapping

from alp_gym.models.offers import Offer
from alp_gym.networks import derived
from alp_gym.networks.description import Network, is_closed


def obstacle(network: Network, need: Offer) -> str | None:
    """The first key that stands in the way of a need, with its place; or None if no key does."""
    return next((key for key, in_the_way in _keys(network, need) if in_the_way), None)


def _keys(network: Network, need: Offer) -> Iterator[tuple[str, object]]:
    """Each key that bears on the need, and whether its value rules that out."""
    if need is Offer.JOBS:
        yield "time", network.time == "discrete"
    if need in (Offer.IDLING, Offer.PROPORTIONAL_RATES):
        yield "dynamics", network.dynamics == "literal"
    if need is Offer.IDLING:
        yield "idling", not network.idling
    if need in (Offer.LINEAR_DRIFT, Offer.CONTROLLED_RATES, Offer.SINGLE_UNITS):
        yield from _instants(network)
    for queue in network.queues:
        place = f"queue {queue.name!r}"
        if need is Offer.FINITE:
            yield f"{place}, buffer", queue.buffer is None and not is_closed(network)
        if need is Offer.UNBOUNDED:
            yield f"{place}, buffer", queue.buffer is not None
        if need is Offer.CONTROLLED_RATES:
            yield f"{place}, patience", queue.patience is not None
    served: set[str] = set()
    for server in network.servers:
        place = f"server {server.name!r}"
        if need is Offer.CONTROLLED_RATES:
            yield f"{place}, count", server.count is None
        if need is Offer.SINGLE_UNITS and server.count is not None:
            yield f"{place}, count", derived.pool_size(server) > 1
            yield f"{place}, serves", served & set(server.serves)
            served |= set(server.serves)


def _instants(network: Network) -> Iterator[tuple[str, object]]:
    """The same for the keys that make something happen in no time."""
    blocking = {name for names in derived.blocked_routes(network.queues).values() for name in names}
    for source in network.sources:
        yield f"source {source.name!r}, dispatch", source.dispatch
        yield f"source {source.name!r}, may_reject", source.may_reject
    for queue in network.queues:
        yield f"queue {queue.name!r}, dispatch", queue.dispatch
        yield f"queue {queue.name!r}, may_reject", queue.may_reject
        yield f"queue {queue.name!r}, when_full", queue.name in blocking
    for resource in network.resources:
        yield f"resource {resource.name!r}, held_in", True
    only_delays = all(server.count is None for server in network.servers)  # an empty choice is left
    for server in network.servers:
        place = f"server {server.name!r}"
        yield f"{place}, setup_time", derived.has_setups(server) and server.setup_time
        yield f"{place}, switch_cost", derived.has_setups(server)
        yield f"{place}, time_to_failure", server.time_to_failure
        yield f"{place}, batch", derived.largest_batch(server) > 1
        yield f"{place}, preemptive", derived.finishes_jobs(server)
        yield f"{place}, count", isinstance(server.count, Mapping) or only_delays
