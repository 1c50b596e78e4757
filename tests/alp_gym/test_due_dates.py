"""Due dates: tardiness, the share on time by stream, the order within a queue, and their rules."""

import math
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from alp_gym import Network, Queue, Server, Source, compare, evaluate, load_network
from alp_gym.heuristics import FCFS, CMu, Rule
from alp_gym.heuristics.shown_ages import by_shown_ages
from planners import ExactSolver, load_policy

STEADY = {"distribution": "deterministic"}


def test_one_queue_has_its_closed_forms(tmp_path):
    """In M/M/1, the time in the system is exponential with the rate μ − λ."""
    network = Network([Queue("a", 0.6, cost=0, due=3, tardiness_cost=2)], [Server("s", {"a": 1})])
    results = compare(network, {"rule": CMu(network)}, max_steps=2**23)
    result, times, late = results["rule"], results["rule"].due["a"], math.exp(-0.4 * 3)
    assert result.average_loss == pytest.approx(2 * 0.6 * late / 0.4, abs=2 * result.half_width)
    assert result.half_width < 0.03 * result.average_loss
    assert times.service_level == pytest.approx(1 - late, abs=0.006)
    assert (times.mean, times.percentiles[90]) == pytest.approx([2.5, 2.5 * math.log(10)], rel=0.03)
    results.save(tmp_path / "results.json")
    assert type(results).load(tmp_path / "results.json")["rule"].due == result.due


@pytest.mark.parametrize(
    "changes",
    [{"buffer": 2}, {"buffer": 2, "batch": 3}, {"patience": 1.0}, {"may_reject": True}],
)
def test_a_lost_job_is_not_on_time(changes):
    """With so distant a due date, just the lost jobs miss it, wherever they are lost."""
    queues = [Queue("a", 0.3, next={"b": 1}, due=1e4, **changes), Queue("b", buffer=1)]
    network = Network(queues, [Server("s", {"a": 1}), Server("t", {"b": 1})])
    rule = Rule(network, {"at": "admit a", "admit_below": 1} if "may_reject" in changes else "c-mu")
    result = evaluate(network, rule, max_steps=2**21)
    lost = result.drop_share + result.abandon_share
    assert lost > 0.1 and result.due["a"].service_level == pytest.approx(1 - lost, abs=0.006)


def rush_and_usual():
    """Two jobs are there at 0 and due at 9. One comes at 1 and is due at 4.5. Each takes 2."""
    once = {"from": {0: 1, 1.25: 0}}
    queue = Queue("a", {"from": {0: 1e-9, 1: 0}}, cost=0, start=2, due=9, **STEADY)
    rush = Source("rush", once, {"a": 1}, due=3.5, tardiness_cost=1, **STEADY)
    return Network([queue], [Server("s", {"a": 0.5}, **STEADY)], sources=[rush])


def test_a_queues_own_jobs_go_by_due_date_unless_the_rule_goes_by_waits():
    network = rush_and_usual()
    by_due, in_turn = (evaluate(network, rule(network), horizon=8) for rule in (CMu, FCFS))
    assert (by_due.due["rush"].mean, by_due.due["a"].mean) == pytest.approx((3, 4))
    assert (in_turn.due["rush"].mean, in_turn.due["a"].mean) == pytest.approx((5, 3))
    assert (by_due.average_loss, in_turn.average_loss) == pytest.approx((0, 1.5 / 8))
    assert (by_due.due["rush"].service_level, in_turn.due["rush"].service_level) == (1, 0)
    assert "earliest due date goes first" in CMu(network).conventions
    assert "earliest due date" not in FCFS(network).conventions


def test_a_job_that_a_horizon_leaves_pays_so_far_and_is_followed_to_its_due_date():
    network = rush_and_usual()
    result = evaluate(network, FCFS(network), horizon=5)
    assert result.average_loss == pytest.approx(0.5 / 5)
    assert (result.due["rush"].left, result.due["rush"].service_level) == (1, 0)
    assert evaluate(network, CMu(network), horizon=3).due["a"].service_level == 1


def test_an_environment_shows_the_urgency_and_pays_the_same():
    queue = Queue("a", 1e-9, start=1, cost=0, due=1.6, tardiness_cost=1, **STEADY)
    servers = [Server("s", {"a": 0.25}, **STEADY), Server("clock", {"b": 9.75 - 1e-9})]
    env = gym.make("QueueingNetwork-v0", network=Network([queue, Queue("b")], servers))
    env.reset(seed=0)
    assert env.unwrapped.observation_names[-1] == "a: urgency"
    steps = [env.step(np.array([0, 0])) for _ in range(30)]  # ten steps make a unit of time
    assert [step[0][-1] for step in steps] == list(range(1, 31))
    assert -sum(step[1] for step in steps) / 10 == pytest.approx(3 - 1.6)


@pytest.mark.parametrize(
    ("dues", "first"),
    [((10, 30), "aaa"), ((10, 13), "abb"), ((10, 20), "aab"), ((10, 9), "bbb")],
)
def test_the_rules_choose_the_job_that_they_should(dues, first, tmp_path):
    """At a the work ahead is 2, and at b it is 1 + 4.5. So the slacks are 8 and due − 5.5."""
    starts = {"arrival": 1e-9, "start": 1, **STEADY}
    queues = [Queue("a", due=dues[0], **starts), Queue("b", due=dues[1], next={"c": 1}, **starts)]
    servers = [Server("s", {"a": 0.5, "b": 1}, **STEADY), Server("t", {"c": 1 / 4.5}, **STEADY)]
    network = Network([*queues, Queue("c")], servers)
    for name, queue in zip(
        ("earliest due date", "least slack", "critical ratio"), first, strict=True
    ):
        Rule(network, name).save(tmp_path / "rule.npz")
        rule = load_policy(tmp_path / "rule.npz")
        assert evaluate(network, rule, horizon=20, max_steps=2**14).waits[queue].mean == 0, name
        shown = by_shown_ages(rule)
        assert (
            not shown.reads_ages
            and shown.efforts(np.array([[1, 1, 0, 0, 0, 0]]))[0, "ab".index(queue)]
        )


def test_a_file_takes_units_and_faults_are_named(tmp_path):
    (tmp_path / "n.yaml").write_text(
        "unit: min\nqueues: {a: {arrival: 2/h, due: 4 h, tardiness_cost: 30/h, buffer: 5}}\n"
        "servers: {s: {serves: {a: 10 min}}}"
    )
    network = load_network(tmp_path / "n.yaml")
    (queue,) = network.queues
    assert (queue.due, queue.tardiness_cost) == (240, 0.5)
    for changes, message in [
        ({"due": None}, "queue 'a', tardiness_cost: it needs a due"),
        ({"due": 0}, "queue 'a', due"),
        ({"arrival": 0}, "queue 'a', due: a job gets its due date where it arrives"),
    ]:
        with pytest.raises(ValueError, match=message):
            replace(network, queues=[replace(queue, **changes)])
    with pytest.raises(ValueError, match="queue 'a', due"):
        ExactSolver().fit(network)
    with pytest.raises(ValueError, match="slack needs a source or a queue with a due"):
        Rule(replace(network, queues=[Queue("a", 0.01)]), "least slack")
