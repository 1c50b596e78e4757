"""The catalogue's re-entrant lines, against their published definitions."""

import numpy as np
import pytest

from alp_gym import load_network
from alp_gym.files import templates
from alp_gym.networks.load import offered_load

FAMILIES = ["reentrant-{}", "re-reentrant-{}", "reentrant-{}-hyper", "re-reentrant-{}-hyper"]


def routes(network):
    """The classes that the jobs of each stream pass through."""
    queues, found = {queue.name: queue for queue in network.queues}, []
    for name in [name for name, queue in queues.items() if queue.arrival]:
        found.append([int(name)])
        while onward := queues[str(found[-1][-1])].next:
            assert list(onward.values()) == [1]
            found[-1] += map(int, onward)
    return found


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("stations", [2, 5, 10])
def test_a_line_has_its_routes_and_a_load_of_nine_tenths(family, stations):
    network = load_network(family.format(stations))
    first, second, third = (list(range(k, 3 * stations + 1, 3)) for k in (1, 2, 3))
    one_stream = family.startswith("re-re")
    assert routes(network) == ([first + second + third] if one_stream else [first + second, third])
    assert network.name == family.format(stations)
    assert offered_load(network).servers == pytest.approx([0.9] * stations)
    assert offered_load(network).throughput == pytest.approx([9 / 140] * 3 * stations)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_times_of_a_line_have_their_second_moment(family):
    """A fair coin between exponentials of means 1.8 and 0.2 has the second moment 1.8² + 0.2²."""
    network = load_network(family.format(3))
    for part in [*network.servers, *(queue for queue in network.queues if queue.arrival)]:
        if not family.endswith("hyper"):
            assert part.distribution == "exponential"
            continue
        phases = part.distribution["phases"]
        chances, means = np.array([(one["probability"], one["mean"]) for one in phases]).T
        assert (chances @ means, 2 * chances @ means**2) == pytest.approx((1, 3.28))


def test_an_unknown_name_lists_each_family_once():
    with pytest.raises(FileNotFoundError) as error:
        load_network("zzz")
    assert str(error.value).count("reentrant") == len(FAMILIES)
    assert all(family.format("{2..10}") in templates.listing() for family in FAMILIES)
