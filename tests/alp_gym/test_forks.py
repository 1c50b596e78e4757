"""Jobs that split into parts, and join."""

import math
import random
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import simpy

from alp_gym import Network, Queue, Server, Source, evaluate, export_model, load_network
from alp_gym.evaluation.results import half_width
from alp_gym.events import tokens as tk
from alp_gym.heuristics import CMu, Rule
from alp_gym.networks.load import instability, offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.unforked import without_forks
from alp_gym.simulate.job_runs import JobRuns, new_jobs
from alp_gym.support.streams import new_streams
from planners import ExactSolver
from planners.reporting import summary

STEADY = {"distribution": "deterministic"}


def pair(rate=0.7, source=(), **first):
    """Each job has a part at each of two servers."""
    return Network(
        [Queue("a", cost=0, **first), Queue("b", cost=0)],
        [Server("s", {"a": 1}), Server("t", {"b": 1})],
        sources=[Source("in", rate, fork=["a", "b"], **dict(source))],
        job_cost=1,
    )


def test_two_branches_have_nelson_and_tantawis_time():
    """It is (12 − ρ) / 8 times that of one M/M/1 queue."""
    network, time = pair(source={"due": 1e4}), (12 - 0.7) / 8 / 0.3
    result = evaluate(network, CMu(network), max_steps=2**23)
    assert result.average_loss == pytest.approx(0.7 * time, abs=2 * result.half_width)
    assert result.half_width < 0.015 * result.average_loss
    assert (result.time_in_system, result.due["in"].mean) == pytest.approx([time] * 2, rel=0.03)
    assert result.queue_lengths == pytest.approx([0.7 / 0.3] * 2, rel=0.03)


def test_job_cost_without_forks_is_a_cost_at_every_queue():
    queues = [Queue("a", 0.5, 4, cost=1, next={"b": 1}), Queue("b", buffer=4, cost=0)]
    network = Network(queues, [Server("s", {"a": 1, "b": 3})], job_cost=2)
    same = replace(network, queues=[replace(q, cost=q.cost + 2) for q in queues], job_cost=0)
    losses = [ExactSolver().fit(one).report.average_loss for one in (network, same)]
    assert losses[0] == pytest.approx(losses[1])


def nested():
    """A job is cut, painted while its boards are made and tested, and then packed."""
    queues = [
        Queue("cut", 0.5, fork=["paint", "boards"], next={"pack": 0.8}),
        Queue("paint", next={"paint": 0.2}),
        Queue("boards", fork=["solder", {"print": 0.5, "paint": 0.1}], next={"test": 1}),
        *map(Queue, ["solder", "print", "test", "pack"]),
    ]
    rates = {"cut": 1, "paint": 1.2, "boards": 2, "solder": 0.8, "print": 0.5, "test": 2, "pack": 1}
    shapes = {"cut": "deterministic", "solder": {"kind": "gamma", "cv": 0.5}}
    servers = [
        Server(name, {name: rate}, preemptive=False, distribution=shapes.get(name, "exponential"))
        for name, rate in rates.items()
    ]
    return Network([replace(q, cost=0) for q in queues], servers, job_cost=2), rates


@pytest.mark.parametrize("oldest_first", [False, True])
def test_nested_forks_agree_with_simpy(oldest_first):
    (network, rates), clock, rng, times = nested(), simpy.Environment(), random.Random(0), []
    servers = {name: simpy.PriorityResource(clock) for name in rates}
    work = {"cut": lambda: 1.0, "solder": lambda: rng.gammavariate(4, 0.25)}

    def serve(name, arrived):
        with servers[name].request(priority=arrived * oldest_first) as request:
            yield request
            yield clock.timeout(work.get(name, lambda: rng.expovariate(1))() / rates[name])

    def paint(arrived):
        yield from serve("paint", arrived)
        while rng.random() < 0.2:
            yield from serve("paint", arrived)

    def boards(arrived):
        yield from serve("boards", arrived)
        parts, level = [serve("solder", arrived)], rng.random()
        parts += [serve("print", arrived)] if level < 0.5 else [paint(arrived)] * (level < 0.6)
        yield clock.all_of(map(clock.process, parts))
        yield from serve("test", arrived)

    def job(arrived):
        yield from serve("cut", arrived)
        yield clock.all_of(map(clock.process, [paint(arrived), boards(arrived)]))
        if rng.random() < 0.8:
            yield from serve("pack", arrived)
        times.append(clock.now - arrived)

    def arrivals():
        while len(times) < 21_000:
            yield clock.timeout(rng.expovariate(0.5))
            clock.process(job(clock.now))

    clock.run(clock.process(arrivals()))
    theirs = np.reshape(times[1_000:21_000], (20, -1)).mean(axis=1)
    ours = evaluate(
        network, Rule(network, "oldest job first" if oldest_first else "FCFS"), max_steps=2**22
    )
    assert half_width(theirs) < 0.04 * ours.average_loss
    assert ours.average_loss == pytest.approx(
        theirs.mean(), abs=half_width(theirs) + ours.half_width
    )
    flows = [0.5, 0.55 / 0.8, 0.5, 0.5, 0.25, 0.5, 0.4]
    assert offered_load(network).throughput == pytest.approx(flows)
    assert offered_load(without_forks(network)).throughput == pytest.approx(flows)


def test_one_job_takes_its_longest_branch_and_is_late_as_a_whole():
    """It comes at 1. One server does a and then b by 4, the other c by 3, and d ends at 5."""
    once = Source("in", {"from": {0: 1, 1.25: 0}}, {"d": 1}, fork=["a", "b", "c"], **STEADY)
    network = Network(
        [Queue(name, cost=0) for name in "abcd"],
        [Server("s", {"a": 1, "b": 0.5}, **STEADY), Server("t", {"c": 0.5, "d": 1}, **STEADY)],
        sources=[replace(once, due=1.5, tardiness_cost=10)],
        job_cost=1,
    )
    whole, cut_short = (evaluate(network, CMu(network), horizon=end) for end in (8, 3.5))
    assert (whole.due["in"].mean, 8 * whole.average_loss) == pytest.approx((4, 4 + 25))
    assert whole.end_to_end.mean == pytest.approx(1)
    assert (cut_short.due["in"].mean, 3.5 * cut_short.average_loss) == pytest.approx((2.5, 12.5))

    env = gym.make("QueueingNetwork-v0", network=network)
    (state, _), seen, names = env.reset(seed=0), set(), env.unwrapped.observation_names
    shown = [names.index(name) for name in ("b", "c", "network: jobs", "b: siblings done")]
    for _ in range(40):
        state, *_ = env.step(CMu(network)(state))
        seen.add(tuple(state[shown].tolist()))
    assert seen == {(0, 0, 0, 0), (1, 1, 1, 0), (1, 0, 1, 1), (0, 0, 1, 0)}


@pytest.mark.parametrize("keys", [{"buffer": 1}, {"patience": 1.0}])
def test_a_job_that_loses_parts_is_lost_once_and_does_not_go_on(keys):
    network = Network(
        [Queue("a", **keys), Queue("b", **keys), Queue("after")],
        [Server(name, {name: 1}) for name in ("a", "b", "after")],
        sources=[Source("in", 1.0, {"after": 1}, fork=["a", "b"], due=1e4)],
    )
    assert not instability(network)
    result = evaluate(network, CMu(network), max_steps=2**21)
    kept = 1 - result.drop_share - result.abandon_share
    assert 0.2 < kept < 0.6
    assert [result.utilisation[2], result.due["in"].service_level] == pytest.approx(
        [kept] * 2, abs=0.01
    )


def random_network(rng):
    names = [f"q{k}" for k in range(6)]
    queues = []
    for k, name in enumerate(names):
        later, keys = names[k + 1 :], {}
        if later and rng.random() < 0.5:
            keys["fork"] = [
                {rng.choice(later): rng.choice([0.6, 1])} for _ in range(rng.randint(1, 3))
            ]
        if later and rng.random() < 0.7:
            keys |= rng.choice([{"next": {rng.choice(later): 0.7}}, {"dispatch": later[:2]}])
        if rng.random() < 0.4:
            keys |= {"patience": 2.0, "abandon_to": {names[-1]: 0.5} if later else {}}
        queues.append(Queue(name, buffer=rng.randint(1, 4), start=rng.randint(0, 1), **keys))
    kinds = [{}, {"preemptive": False, "count": 2}, {"batch": 2}, {"count": None}]
    servers = [
        Server(f"s{k}", dict.fromkeys(names[k::3], 2), **rng.choice(kinds)) for k in range(3)
    ]
    source = Source("in", 0.5, {"q1": 0.5}, fork=["q0", {"q2": 0.5}], batch=2, may_reject=True)
    return Network(queues, servers, sources=[source])


@pytest.mark.parametrize("seed", range(20))
def test_no_job_or_part_goes_astray(seed):
    model = NetworkModel(random_network(random.Random(seed)))
    states, rule = np.tile(model.start, (8, 1)), CMu(model).score_rule
    streams = new_streams(np.random.default_rng(seed), 8, model.n_streams)
    runs = JobRuns(model, states, streams, new_jobs(model, states), 300.0)
    runs.by_rule(rule)
    assert runs.jobs.waits[:, -1, tk.FINISHED].min() > 0
    for state, head, tokens in zip(states, runs.jobs.heads, runs.jobs.tokens, strict=True):
        tokens = tokens[: head["used"]]
        jobs = tokens[(tokens["queue"] >= 0) | (tokens["parts"] > 0)]
        assert head["alive"] == len(jobs) + 1  # the wait for the next arrival has a token too
        assert np.bincount(jobs["queue"] + 1, minlength=7)[1:].tolist() == state[:6].tolist()
        children = np.bincount(jobs["parent"] + 1, minlength=1 + len(tokens))
        assert children.tolist() == [state[model.names.index("network: jobs")], *tokens["parts"]]


def test_the_published_processes_have_their_fifo_figure():
    """Middelhuis and others have 69.7 ± 3.5."""
    result = evaluate(
        "composite", Rule("composite", "oldest job first"), horizon=5000, max_steps=2**22
    )
    assert abs(result.average_loss - 69.7) < math.hypot(3.5, result.half_width) < 8
    for name in ("composite", "reversed", "all-parallel"):
        assert offered_load(load_network(name)).throughput == pytest.approx(
            [0.5] * 8 + [0.25] * 2 + [0.5] * 2
        )


def test_a_file_and_its_description(tmp_path):
    text = "job_cost: 1\nsources: {in: {arrival: 0.7, fork: [a, {b: 100%}]}}\n"
    text += "queues: {a: {cost: 0}, b: {cost: 0}}\n"
    text += "servers: {s: {serves: {a: 1}}, t: {serves: {b: 1}}}\n"
    (path := tmp_path / "network.yaml").write_text(text)
    assert load_network(path) == pair()
    assert summary.tables(pair())[0][0][1][1] == "fork: a + b; then (leaves)"
    path.write_text(text.replace("[a, {b: 100%}]", "a"))
    with pytest.raises(ValueError, match="source 'in', fork: expected a list"):
        load_network(path)


def test_exact_methods_refuse_by_the_key():
    network = replace(pair(), queues=[Queue(name, buffer=2) for name in "ab"])
    for refused in (export_model, ExactSolver().fit):
        with pytest.raises((TypeError, ValueError), match="source 'in', fork"):
            refused(network)


def chain(depth):
    queues = [
        Queue(f"q{k}", 0.01 * (k == 0), fork=[f"q{k + 1}"] * (k < depth)) for k in range(depth + 1)
    ]
    return Network(queues, [Server("s", {queue.name: 1 for queue in queues})])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pair(fork=["z"]), "fork, branch 1: there is no queue 'z'"),
        (lambda: pair(fork="b"), "fork: expected a list of at most 64 branches"),
        (lambda: pair(fork=["b"] * 65), "fork: expected a list of at most 64 branches"),
        (lambda: pair(fork=[["b"]]), "fork, branch 1: expected a mapping"),
        (
            lambda: pair(fork=[{"a": 0.7, "b": 0.7}]),
            "fork: the probabilities of branch 1 sum to 1.4",
        ),
        (lambda: pair(fork=["a"]), "fork: its parts can come back here"),
        (lambda: pair(buffer=2, when_full="block"), "fork: it leads to 'a', whose when_full"),
        (lambda: pair(source={"dispatch": ["a", "b"]}), "fork: a source cannot have both"),
        (lambda: pair(source={"batch": 6000}), "fork: a batch would make 12,000 parts"),
        (lambda: replace(chain(1), time="discrete"), "fork: needs continuous time"),
        (lambda: chain(9), "'q0', fork: .* at most 8 forks may be nested"),
        (lambda: replace(pair(), job_cost=-1), "job_cost: expected"),
        (lambda: replace(chain(1), servers=[Server("s", {"q1": 1})]), "'q0': no server serves it"),
        (lambda: replace(pair(), queues=[Queue(k, next={k: 1}) for k in "ab"]), "parts must leave"),
        (lambda: NetworkModel(pair(1.0)), "is unstable"),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_forks_may_be_nested_up_to_the_limit():
    network = replace(chain(8), job_cost=1)
    assert evaluate(network, CMu(network), max_steps=2**20).time_in_system == pytest.approx(
        9.5, rel=0.05
    )
