"""A file, Python and the JSON Schema agree on which values a key takes."""

import copy
import json
import re
from importlib import resources

import jsonschema
import pytest

from alp_gym import Network, Queue, Server, Source, load_network
from alp_gym.networks.description import PARTS
from alp_gym.networks.keys import keys_of

SCHEMA = jsonschema.Draft202012Validator(
    json.loads(resources.files("alp_gym.files").joinpath("network.schema.json").read_text())
)
NETWORK = {
    "name": "n",
    "unit": "h",
    "queues": [{"name": "q", "arrival": 1, "buffer": 50, "patience": 2}, {"name": "r"}],
    "servers": [{"name": "s", "serves": {"q": 5, "r": 5}}],
    "sources": [{"name": "door", "arrival": 1, "next": {"q": 1}}],
    "resources": [{"name": "bed", "held_in": ["r"]}],
}
VALUES = [
    *(None, True, -1, 0, 0.5, 2, 2.5, 1e16, "", "soon", "2", "-2", "1/2", "50%", "0,5", "2 kg"),
    *("none", "Inf", "unlimited", "No", "Block", "Continuous", "Hours", "r", [], {}, ["r"]),
    *("10 min", "250 ms", "1 h 30 min", "0:04:30", "4:30", "3/h", "3 per 10 min", "Mon 08:00"),
    *({"q": "1/2", "r": "50%"}, {"q": 2, "r": "10 min"}, {"1": "1/2", "3": 0.5}, {"1": 2}),
    *({"from": {"0": value}} for value in (2, "2", -1, None, "x", "2/h", 0.5)),
    *({"period": period, "from": {"0": 2}} for period in (None, 0, "24", "1 day", "x")),
    *({"period": "1 week", "from": {time: 2}} for time in ("Tue 8 am", "8:30", "-1", "later")),
    *({"period": 24}, {"from": {}}, {"from": {"0": 1}, "to": 2}),
    *("fixed", "Constant", "poisson", "gamma", ["fixed"], ["fixed", 1], ["Gamma", "50%"]),
    *({"kind": kind, "cv": 0.8} for kind in ("Log-normal", "uniform", "fixed", "empirical")),
    *({"kind": "gamma"}, {"kind": "gamma", "cv": 11}, ["empirical", [1, "1/2"]]),
    ["hyper-exponential", [{"p": "50%", "rate": 2}, [0.5, "3"]]],
    ["hyperexponential", [{"p": 1}]],
]
ONLY_IN_FILES = (None, "", "none", ["fixed"])
"""A file's ways to leave a key out, and shapes for which Python has None and a plain word."""
BETWEEN_VALUES = (
    "needs|cannot go with|no queue|not set|no server serves|never leave|probabilities sum|"
    "must be true|does not serve|expected numbers by the new|every value of the schedule|"
    "shrinkage: expected a number in"
)
"""The faults that depend on several values, or on the range of a number that is written as text, of
which a schema knows nothing."""
KEYS = [
    (part, name)
    for part, kind in {None: Network, **PARTS}.items()
    for name, key in keys_of(kind).items()
    if key.kind.form not in ("name", "parts", "text")
]


def outcome(make):
    try:
        return make()
    except ValueError as error:
        return error


def in_python(record):
    parts = {part: [kind(**entry) for entry in record[part]] for part, kind in PARTS.items()}
    return Network(**record | parts)


@pytest.mark.parametrize(("part", "key"), KEYS)
def test_the_three_agree(tmp_path, part, key):
    kind = PARTS.get(part, Network)
    entry = SCHEMA.schema["$defs"][kind.__name__.lower()] if part else SCHEMA.schema
    schema = SCHEMA.evolve(schema=entry["properties"][key])
    for value in VALUES:
        record = copy.deepcopy(NETWORK)
        (record[part][0] if part else record)[key] = value
        (path := tmp_path / "n.json").write_text(json.dumps(record))
        read = outcome(lambda path=path: load_network(path))
        if isinstance(read, Network):
            assert schema.is_valid(value), value
            if value not in ONLY_IN_FILES and not (key in ("next", "abandon_to") and value == "r"):
                assert outcome(lambda record=record: in_python(record)) == read, value
        elif schema.is_valid(value):
            assert re.search(BETWEEN_VALUES, str(read)), (value, read)


def test_what_python_makes_of_a_files_spellings():
    assert Server("s", {"q": "1/4"}, "inf", distribution="fixed") == Server(
        "s", {"q": 0.25}, None, distribution="deterministic"
    )
    assert Source("d", "8%", next={"q": 1}, may_reject="yes") == Source(
        "d", 0.08, {"q": 1}, (), True
    )
    assert Queue("q", distribution=["Gamma", 2]).distribution == {"kind": "gamma", "cv": 2}


@pytest.mark.parametrize(("count", "valid"), [(None, False), ("none", False), ("inf", True)])
def test_a_delay_is_written_inf(count, valid):
    record = copy.deepcopy(NETWORK)
    record["servers"][0]["count"] = count
    assert SCHEMA.is_valid(record) == valid
