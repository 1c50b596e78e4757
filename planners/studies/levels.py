"""Service levels as users give them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from alp_gym.models.measures import due_name
from alp_gym.networks.description import Network, streams
from alp_gym.networks.units import to_time
from alp_gym.support import checks


def read_levels(
    network: Network, service_level: Mapping[str, Any] | None
) -> tuple[Network, dict[str, float]]:
    """The network in which each level's time is its queue's `target_wait` or its stream's `due`,
    and the shares by queue or `due_name`. See `Plan.service_level`."""
    if not isinstance(levels := service_level or {}, Mapping):
        raise checks.wrong("service_level", levels, "a mapping from queues to shares")
    sources, shares = {one.name: due_name(one.name) for one in network.sources}, {}
    for name, level in levels.items():
        share, within = (
            checks.several("service_level", level, 2, "values, a share and a time")
            if isinstance(level, tuple | list)
            else (level, None)
        )
        if not 0 < checks.number("service_level", share, 0, 1) < 1:
            raise checks.wrong("service_level", share, "a share above 0 and below 1")
        network = _with_target(network, sources.get(name, name), within)
        shares[sources.get(name, name)] = share
    return network, shares


def _with_target(network: Network, level: str, within: Any) -> Network:
    """The network in which a service level has this time, or with None one of its own."""
    places: dict[str, tuple[Any, str]] = {due_name(s.name): (s, "due") for s in streams(network)}
    places = {queue.name: (queue, "target_wait") for queue in network.queues} | places
    part, key = places[checks.one_of("service_level", level, places)]
    if within is None and getattr(part, key) is None:
        kind, due = type(part).__name__.lower(), f", or write {due_name(level)!r} for its due"
        raise ValueError(
            f"service_level: the {kind} {part.name!r} has no {key}; give it one, or give the level "
            f"a time, as in 80% in 20 s{due * bool(part.due)}"
        )
    if within is None:
        return network
    time = checks.number("service_level", to_time(within, network.unit, "service_level"), 0)
    changed: dict[str, Any] = {
        kind: [
            replace(one, **{key: time}) if one is part else one for one in getattr(network, kind)
        ]
        for kind in ("queues", "sources")
    }
    return replace(network, **changed)
