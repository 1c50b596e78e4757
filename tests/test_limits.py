"""Past a limit, a request is refused at once: here within a cap on memory and processor time."""

import json
import os
import subprocess
import sys

import pytest

RUNNER = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import gymnasium as gym
from alp_gym import *
from planners import *
from planners import features

def grid(size):
    return gym.make("RybkoStolyar-v0", buffers=(size,) * 4)

def queues(count):
    names = list(map(str, range(count)))
    return Network([Queue(n, 0.1, 5) for n in names], [Server(n, {n: 1}) for n in names])

def desk(arrival=0.5, file=None):
    shape = {"kind": "empirical", "file": file} if file else "exponential"
    return Network([Queue("q", arrival)], [Server("s", {"q": 1}, distribution=shape)])

def outcome(call):
    try:
        return repr(eval(call))
    except Exception as error:
        return f"{type(error).__name__}: {error}"

print(json.dumps({call: outcome(call) for call in sys.argv[1:]}))
"""
NAMES = [f"queue number {k}" for k in range(1000)]
FILES = {
    "long.yaml": "#" * 2_000_001,
    "long.csv": "1" * 20_000_001,
    "rows.csv": "1\n" * 9_000_000,
    "deep.yaml": "[" * 5000 + "]" * 5000,
    "deep.json": "[" * 5000 + "]" * 5000,
    "deep.toml": "a = " + "[" * 5000 + "]" * 5000,
    "aliases.yaml": "a0: &a0 [1, 1]\n"
    + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
    "queues.json": json.dumps({"queues": [{"name": str(k)} for k in range(1001)], "servers": []}),
    "routes.json": json.dumps(
        {
            "queues": {name: {"next": {f"{k} {name}": 0 for k in range(60)}} for name in NAMES},
            "servers": {"s": {"serves": dict.fromkeys(NAMES, 1)}},
        }
    ),
}
REFUSALS = {
    "load_network('long.yaml')": "at most 2,000,000 bytes",
    "load_network('deep.yaml')": "more than 20 deep",
    "load_network('deep.json')": "more than 20 deep",
    "load_network('deep.toml')": "more than 20 deep",
    "load_network('aliases.yaml')": "over 500,000 values",
    "load_network('queues.json')": "queues: expected at most 1,000",
    "load_network('routes.json')": "reading stopped after 100 faults",
    "desk(file='long.csv')": "at most 20,000,000 bytes",
    "desk(file='rows.csv')": "at most 1,000,000 rows",
    "desk({'from': 'rows.csv'})": "at most 10,000 rows",
    "desk({'from': dict.fromkeys(range(10_001), 0.5)})": "1 to 10,000 entries",
    "queues(1001)": "expected from 1 to 1,000",
    "grid(10**9 + 1)": "from 0 to 1,000,000,000",
    "export_model(grid(60))": "the limit is 0.75 GB",
    "ExactSolver().fit(grid(60))": "the limit is 0.75 GB",
    "ExactSolver().fit(grid(10**9))": "the limit is 0.75 GB",
    "ExactSolver(method='lp').fit(grid(40))": "200,000",
    "evaluate(grid(60), heuristics.LBFS(grid(60)), method='exact')": "the limit is 0.75 GB",
    "features.indicators(grid(60))": "past the limit of 20,000",
    "features.boxes(grid(60), [(k, k) for k in range(60)])": "1 to 20,000 boxes",
    "PrimalALP(hats=20_000).fit(grid(2))": "10,000",
    "PrimalALP(samples=None).fit(grid(60))": "past the limit of 500,000",
    "SampledALP(samples=(10**7, 1))": "from 1 to 2,000,000",
    "ExactSolver().fit(queues(300))": "joint actions, and at most 20,000",
    "PrimalALP().fit(queues(300))": "joint actions, and at most 20,000",
    "SampledALP(features='hats').fit(queues(300))": "joint actions, and at most 20,000",
    "SampledALP().fit(queues(300))": "at most 64 variables",
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    command = [sys.executable, "-c", RUNNER, *REFUSALS]
    return json.loads(subprocess.check_output(command, cwd=folder, env=variables))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.parametrize("call", REFUSALS)
def test_a_request_past_a_limit_is_refused(outcomes, call):
    assert outcomes[call].startswith(("ValueError", "TooLargeError", "NetworkError"))
    assert REFUSALS[call] in outcomes[call]
