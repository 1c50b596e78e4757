"""A server's `batch` and `distribution`, given by queue."""

import pytest

from alp_gym import Network, Queue, Server, evaluate, load_network
from alp_gym.files.overrides import overridden
from alp_gym.heuristics import FCFS, MinimumBatch, Priority
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from planners import ExactSolver
from planners.reporting import summary

FILE = """
queues:
  a: {arrival: 0.3}
  b: {arrival: 0.2}
  c: {arrival: 0.1}
servers:
  s:
    serves: {a: 1, b: 1, c: 1}
    preemptive: false
    distribution:
      By Queue: {a: Fixed, b: [gamma, 1.5]}
"""


def two_queues(**keys):
    queues = [Queue("a", 1.0, 4, rejection_cost=5), Queue("b", 0.3, 3, rejection_cost=5)]
    return Network(queues, [Server("s", {"a": 1.0, "b": 1.0}, **keys)])


def test_each_queue_has_its_own_times(tmp_path):
    """By Pollaczek and Khinchine, all wait for Σ λ E[S²] / 2 (1 − ρ)."""
    (path := tmp_path / "n.yaml").write_text(FILE)
    network = load_network(path)
    shapes = {"a": "deterministic", "b": {"kind": "gamma", "cv": 1.5}}
    assert network.servers[0].distribution == {"by_queue": shapes}
    wait = (0.3 * 1 + 0.2 * 3.25 + 0.1 * 2) / (2 * 0.4)
    result = evaluate(network, FCFS(network), max_steps=2**22)
    assert result.average_loss == pytest.approx(0.6 * (1 + wait), abs=2 * result.half_width)
    assert result.half_width < 0.02 * result.average_loss
    assert [row[1] for row in summary.tables(network)[-1][0][1:]] == [
        "service at a",
        "service at b",
    ]
    with pytest.warns(UserWarning, match="distribution '.' is"):
        assert load_network(path, approximate=True).servers[0].distribution == "exponential"


def test_measured_times_are_read_and_held_against_their_own_queue(tmp_path):
    (tmp_path / "times.csv").write_text("time\n50 min\n70 min\n")
    measured = {"by_queue": {"b": {"kind": "empirical", "file": tmp_path / "times.csv"}}}
    server = Server("s", {"a": "1 h", "b": "10 min"}, distribution=measured)
    with pytest.warns(
        UserWarning, match="distribution 'b': the measured times have a mean of 3600"
    ):
        network = Network([Queue("a", 0.1), Queue("b", 0.1)], [server], unit="h")
    assert network.servers[0].distribution["by_queue"]["b"]["samples"] == (3000, 4200)


def test_each_queue_has_its_own_batch():
    network = two_queues(batch={"by_queue": {"a": 3}})
    model = NetworkModel(network)
    assert model.bounds[2:] == (3, 1) and offered_load(network).servers == pytest.approx([19 / 30])
    same = [two_queues(batch=3), overridden(network, {"servers.s.batch.b": "3"})]
    exact = [evaluate(n, Priority(n, ["b", "a"]), method="exact") for n in (*same, network)]
    assert exact[0].average_loss == pytest.approx(exact[1].average_loss)
    simulated = evaluate(network, Priority(network, ["b", "a"]), max_steps=2**21)
    assert simulated.average_loss == pytest.approx(
        exact[2].average_loss, abs=2 * simulated.half_width
    )
    least = ExactSolver().fit(network).report.average_loss
    assert ExactSolver().fit(same[0]).report.average_loss < least <= exact[2].average_loss + 1e-6
    patient = MinimumBatch(network, {"s": 3})
    assert [patient(state)[0] for state in ([2, 0, 0, 0], [3, 0, 0, 0], [2, 1, 0, 0])] == [2, 0, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"batch": {"a": 2}}, "batch: values by queue are written as {by_queue"),
        ({"batch": {"by_queue": {}}}, "batch: values by queue are written as {by_queue"),
        ({"batch": {"by_queue": {"a": 0}}}, "batch 'a': expected a whole number"),
        ({"batch": {"by_queue": {"z": 2}}}, "batch: it does not serve 'z'"),
        ({"distribution": {"a": "deterministic"}}, "distribution: values by queue are written"),
        ({"distribution": {"by_queue": {"b": "gama"}}}, "distribution 'b', kind: "),
    ],
)
def test_a_bad_value_is_named(keys, message):
    with pytest.raises(ValueError, match=f"server 's', {message}"):
        two_queues(**keys)
