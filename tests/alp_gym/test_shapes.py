"""A value of the wrong shape, under any key, is a fault and never a default.

The keys come from the readers and the dataclasses, so a new key is tested as soon as it exists.
"""

import copy
import dataclasses
import json
import re
from importlib import resources

import jsonschema
import numpy as np
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st

from alp_gym import Network, Queue, Server, load_network
from alp_gym.files import native, qgym
from alp_gym.networks.keys import NetworkError

SCHEMA = jsonschema.Draft202012Validator(
    json.loads(resources.files("alp_gym.files").joinpath("network.schema.json").read_text())
)
NATIVE = {
    "queues": [{"name": "q", "arrival": 0.25}],
    "servers": [{"name": "s", "serves": {"q": 0.5}}],
}
NATIVE_PLACES = [
    *((key,) for key in native.keys_in_file(Network)),
    *(("queues", 0, key) for key in native.keys_in_file(Queue)),
    *(("servers", 0, key) for key in native.keys_in_file(Server)),
    ("servers", 0, "serves", "q"),
]
QGYM = {"lam_params": {"val": [0.25]}, "network": [[1]], "mu": [[0.5]], "h": [1]}
QGYM_PLACES = [*((key,) for key in qgym.KEYS), *(("lam_params", key) for key in qgym.RATE_KEYS)]
QGYM_DEPTHS = {"network": 2, "mu": 2, "queue_event_options": 2} | dict.fromkeys(
    ["h", "init_queues", "server_pool_size", "val", "val1", "val2"], 1
)
"""How deep a key's lists are nested. Any other key but `lam_params` holds a single value."""

LEAVES = st.sampled_from([0, 1, 2.5, "q", "exponential", "continuous", "none", True])
VALUES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["q", "value", "rate"]), inner, max_size=2)
    ),
    max_leaves=3,
)


def any_value(test):
    """Runs a test on random values, and on the simplest value of each shape."""
    for value in (1, "q", [], {}, [1], [[1]], [[[1]]], {"q": 1}, {"q": [1]}, [{"q": 1}]):
        test = example(value=value)(test)
    return settings(max_examples=15)(given(value=VALUES)(test))


def changed(document, place, value):
    document = inner = copy.deepcopy(document)
    for step in place[:-1]:
        inner = inner[step]
    inner[place[-1]] = value
    return document


def depth(value):
    """How deep the lists are nested, or None for an empty or ragged list and for a mapping."""
    if not isinstance(value, list):
        return None if isinstance(value, dict) else 0
    depths = set(map(depth, value))
    return depths.pop() + 1 if len(depths) == 1 and None not in depths else None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shapes")


def assert_refused(folder, document, key):
    """In YAML and in JSON, and even in the approximation, which takes any distribution."""
    for name, write in (("n.yaml", yaml.safe_dump), ("n.json", json.dumps)):
        (folder / name).write_text(write(document))
        with pytest.raises(ValueError, match=rf"{name}.*{re.escape(key)}"):
            load_network(folder / name, approximate="distribution" not in key)


@pytest.mark.parametrize("document", [NATIVE, QGYM])
def test_the_unchanged_files_load(folder, document):
    (folder / "n.json").write_text(json.dumps(document))
    assert load_network(folder / "n.json").queues[0].arrival == 0.25


@pytest.mark.parametrize("place", NATIVE_PLACES, ids=str)
@any_value
def test_native_files(folder, place, value):
    """The schema says which shapes are right. Its types of single values are stricter than ours."""
    document = changed(NATIVE, place, value)
    key = next(step for step in reversed(place) if step != "q")
    single = depth(value) == 0
    if single and key not in ("queues", "servers", "serves"):
        return
    if not SCHEMA.is_valid(document):
        parts = ("queues", "servers", "sources", "resources", "rules")
        assert_refused(folder, document, key[:-1] if key in parts else key)


@pytest.mark.filterwarnings("ignore:.*ignoring the unknown key")
@pytest.mark.parametrize("place", QGYM_PLACES, ids=str)
@any_value
def test_qgym_files(folder, place, value):
    if place == ("lam_params",) or depth(value) != QGYM_DEPTHS.get(place[-1], 0):
        key = place[0] if place[-1].startswith("val") else place[-1]
        assert_refused(folder, changed(QGYM, place, value), key)


@pytest.mark.parametrize(
    ("kind", "key"),
    [(kind, field.name) for kind in (Network, Queue, Server) for field in dataclasses.fields(kind)],
)
@any_value
def test_dataclasses(kind, key, value):
    arguments = {Queue: {"name": "q"}, Server: {"name": "s", "serves": {"q": 0.5}}, Network: {}}

    def build(entry):
        given = changed(arguments, (kind, key), entry)
        parts = {"queues": [Queue(**given[Queue])], "servers": [Server(**given[Server])]}
        return Network(**parts | given[Network])

    sound = Network([Queue("q")], [Server("s", {"q": 0.5})])
    part = {Network: sound, Queue: sound.queues[0], Server: sound.servers[0]}[kind]
    usual = getattr(part, key)
    if isinstance(usual, dict):
        right = isinstance(value, dict) and all(depth(entry) == 0 for entry in value.values())
    else:
        right = depth(value) == 0 and not isinstance(usual, tuple)
        right = right and isinstance(value, str) == isinstance(usual, str)
    if key in ("setup_time", "switch_cost"):  # they may go by the server's queue
        right = right or value in [{"q": number} for number in (0, 1, 2.5)] + [{"q": {"q": 0}}]
    if usual == ():
        right = value in ([], ["q"])
    for entry in [np.array([1, 2])] if right else [np.array([1, 2]), value]:
        with pytest.raises(ValueError, match=key.replace("rules", "rules?[: ]")) as caught:
            build(entry)
        assert isinstance(caught.value, NetworkError) or isinstance(usual, tuple)
