"""Beds, cards and other things that a job holds from one queue to the next."""

import math
import random
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import simpy

from alp_gym import Network, Queue, Resource, Server, Source, evaluate, export_model, load_network
from alp_gym.evaluation.results import half_width
from alp_gym.events import tokens as tk
from alp_gym.files.overrides import overridden
from alp_gym.heuristics import FCFS, LBFS, CMu, Rule
from alp_gym.heuristics.thresholds import capped
from alp_gym.networks.deadlock import deadlock_warning
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.simulate.job_runs import JobRuns, new_jobs
from alp_gym.support.streams import new_streams
from planners import DualALP, ExactSolver
from planners.reporting import summary
from planners.studies.states import state_of
from tests.alp_gym.test_forks import random_network as forked_network

STEADY = {"distribution": "deterministic"}


def beds(count=4, **keys):
    queues = [
        Queue("assess", 1.6, 30, rejection_cost=50, next={"tests": 1}),
        Queue("tests", buffer=4, next={"review": 1}),
        Queue("review", buffer=4),
    ]
    servers = [
        Server("doctor", {"assess": 4, "review": 6}, preemptive=False),
        Server("lab", {"tests": 1}, count=None),
    ]
    keys = {"name": "beds", "count": count, "held_in": ["assess", "tests", "review"]} | keys
    return Network(queues, servers, resources=[Resource(**keys)])


def test_beds_have_the_optimum_of_plain_value_iteration():
    """4.0409 is from a separate program, which lists the states by hand."""
    assert ExactSolver().fit(beds()).report.average_loss == pytest.approx(4.0409, abs=1e-4)
    fitted = evaluate(beds(), DualALP().fit(beds()), method="exact").average_loss
    assert fitted < 1.01 * 4.0409


@pytest.mark.parametrize(
    "server", [{"count": None}, {"count": 5}, {"count": 5, "preemptive": False}]
)
def test_a_resource_at_one_queue_is_a_pool(server):
    """With patience it is the Erlang A queue, which a pool of two has."""
    queue = Queue("a", 1.7, 12, waiting_cost=2, patience=3.0, abandonment_cost=4)
    held = Network([queue], [Server("s", {"a": 1}, **server)], resources=[Resource("r", 2, ["a"])])
    pool = Network([queue], [Server("s", {"a": 1}, count=2)])
    ours, theirs = (evaluate(one, CMu(one), method="exact") for one in (held, pool))
    assert ours.average_loss == pytest.approx(theirs.average_loss)
    assert ours.utilisation[1] == pytest.approx(theirs.utilisation[0])


def random_network(rng):
    """It is Markov, and may have any key beside one or two resources."""
    names, queues = ["a", "b", "c"], []
    for name in names:
        keys = rng.choice([{}, {"next": {rng.choice(names): 0.6}}, {"next": {"b": 0.3, "c": 0.4}}])
        keys |= rng.choice([{}, {}, {"when_full": "block"}, {"waiting_cost": 1}])
        if rng.random() < 0.4:
            keys |= {"patience": 2.0, "abandon_to": {rng.choice(names): 0.5}}
        if name == "a" or rng.random() < 0.3:
            keys |= {"arrival": 0.6, "batch": rng.choice([1, 2]), "start": rng.randint(0, 1)}
        queues.append(Queue(name, buffer=2, **keys))
    kinds = [{}, {"count": 2}, {"preemptive": False}, {"batch": 2}, {"count": None}]
    kinds += [{"setup_time": 0.3}, {"time_to_failure": 4, "repair_time": 1}]
    servers = [Server("s", {"a": 2, "c": 3}, **rng.choice(kinds))]
    servers.append(Server("t", {"b": 1}, **rng.choice(kinds)))
    return with_resources(Network(queues, servers), rng)


def with_resources(network, rng):
    names = [queue.name for queue in network.queues]
    while True:
        resources = [
            Resource(f"r{k}", rng.randint(1, 3), rng.sample(names, rng.randint(1, len(names))))
            for k in range(rng.randint(1, 2))
        ]
        try:
            return replace(network, resources=resources)
        except ValueError as error:
            assert "give each kind a queue of its own" in str(error)


@pytest.mark.parametrize("seed", range(16))
def test_following_the_jobs_agrees_with_the_chain(seed):
    """The job kernel keeps a mask for each job, and the chain only counts."""
    model = NetworkModel(random_network(random.Random(seed)))
    exact = evaluate(model, LBFS(model), method="exact")
    runs = {"method": "simulation", "max_steps": 2**20, "precision": 0}
    for simulated in (model, model.with_waits()):
        result = evaluate(simulated, LBFS(model), **runs)
        assert result.deadlocked == exact.deadlocked
        assert not exact.deadlocked or deadlock_warning(model.network)
        if not exact.deadlocked:
            assert result.average_loss == pytest.approx(exact.average_loss, rel=0.03)
            assert result.utilisation == pytest.approx(exact.utilisation, abs=0.02)


@pytest.mark.parametrize("seed", range(30))
def test_no_job_or_resource_goes_astray(seed):
    rng = random.Random(seed)
    model = NetworkModel(network := with_resources(forked_network(rng), rng))
    states, rule = np.tile(model.start, (8, 1)), rng.choice([CMu, FCFS])(model).score_rule
    streams = new_streams(np.random.default_rng(seed), 8, model.n_streams)
    runs = JobRuns(model, states, streams, new_jobs(model, states), 300.0, 100)
    runs.by_rule(rule)
    assert ((runs.progress.trace >= 0) & (runs.progress.trace <= model.bounds)).all()
    moving = runs.jobs.waits[:, -1, tk.FINISHED].min() > 0 and not model.deadlocked(states).any()
    assert moving or deadlock_warning(network)
    for state, head, tokens in zip(states, runs.jobs.heads, runs.jobs.tokens, strict=True):
        tokens = tokens[: head["used"]]
        assert np.bincount(tokens["queue"] + 1, minlength=7)[1:].tolist() == state[:6].tolist()
        assert not tokens["holds"][(tokens["queue"] < 0) & (tokens["parts"] == 0)].any()
        for bit, resource in enumerate(network.resources):
            in_use = state[model.names.index(f"{resource.name}: in use")]
            assert (tokens["holds"] >> bit & 1).sum() == in_use <= resource.count


def test_nested_forks_with_a_bed_and_a_gown_agree_with_simpy():
    """A job holds a bed throughout. One of its parts also needs a gown, for two services."""
    rates = {"see": 2, "blood": 1.2, "prepare": 3, "scan": 1.5, "read": 2, "note": 3, "leave": 2.5}
    queues = [
        Queue("see", 0.5, fork=["blood", {"prepare": 0.7}], next={"leave": 1}),
        Queue("prepare", next={"scan": 1}),
        Queue("scan", fork=["read", "note"]),
        *map(Queue, ["blood", "read", "note", "leave"]),
    ]
    shapes = {"see": "deterministic", "scan": {"kind": "gamma", "cv": 0.5}}
    network = Network(
        [replace(queue, cost=0) for queue in queues],
        [
            Server(
                k, {k: rate}, count=3, preemptive=False, distribution=shapes.get(k, "exponential")
            )
            for k, rate in rates.items()
        ],
        job_cost=1,
        resources=[Resource("bed", 3, ["see", "leave"]), Resource("gown", 1, ["prepare", "scan"])],
    )
    clock, rng, times = simpy.Environment(), random.Random(0), []
    bed, gown = simpy.Resource(clock, 3), simpy.Resource(clock, 1)
    work = {"see": lambda: 1.0, "scan": lambda: rng.gammavariate(4, 0.25)}

    def serve(name):  # there are as many servers as beds, so none is ever short
        return clock.timeout(work.get(name, lambda: rng.expovariate(1))() / rates[name])

    def imaging():
        with gown.request() as request:
            yield request
            yield serve("prepare")
            yield serve("scan")
            yield serve("read") & serve("note")

    def job(arrived):
        with bed.request() as request:
            yield request
            yield serve("see")
            parts = [clock.process(imaging())] if rng.random() < 0.7 else []
            yield clock.all_of([serve("blood"), *parts])
            yield serve("leave")
        times.append(clock.now - arrived)

    def arrivals():
        while len(times) < 41_000:
            yield clock.timeout(rng.expovariate(0.5))
            clock.process(job(clock.now))

    clock.run(clock.process(arrivals()))
    theirs = 0.5 * np.reshape(times[1_000:41_000], (20, -1)).mean(axis=1)
    ours = evaluate(network, FCFS(network), max_steps=2**22)
    assert half_width(theirs) < 0.04 * ours.average_loss
    assert ours.average_loss == pytest.approx(
        theirs.mean(), abs=half_width(theirs) + ours.half_width
    )
    gown_load = 0.35 * (1 / 3 + 1 / 1.5 + 1 / 2)  # with the longer mean of its two branches
    assert offered_load(network).resources[1] == pytest.approx(gown_load)
    assert gown_load < ours.utilisation[-1] == pytest.approx(gown_load + 0.35 * 2 / 15, abs=0.01)


def test_parts_that_both_need_it_share_one():
    """Jobs come at 1 and 2. The first takes 3 for its longer part, and the second waits until 4."""
    source = Source("in", {"from": {0: 1, 2.5: 0}}, fork=["a", "b"], due=9, **STEADY)
    servers = [Server("s", {"a": 1}, **STEADY), Server("t", {"b": 1 / 3}, count=2, **STEADY)]
    one = Resource("room", 1, ["a", "b"])
    network = Network([Queue("a"), Queue("b")], servers, sources=[source], resources=[one])
    for rule in (CMu, FCFS):
        result = evaluate(network, rule(network), horizon=10)
        assert (result.due["in"].mean, result.utilisation[2]) == pytest.approx(((3 + 5) / 2, 0.6))


def test_a_schedule_closes_some_and_holders_keep_theirs():
    """Of three jobs that take 3, two begin at once. From 1 on there is only one bed."""
    ward = Resource("beds", {"from": {0: 2, 1: 1}}, ["a"])
    network = Network(
        [Queue("a", start=3)], [Server("s", {"a": 1 / 3}, None, **STEADY)], resources=[ward]
    )
    assert evaluate(network, CMu(network), horizon=10).total[0] == pytest.approx(3 + 3 + 6)


def test_the_exact_solver_takes_a_schedule_of_beds():
    losses = [
        ExactSolver().fit(beds(count)).report.average_loss
        for count in (4, {"period": 4, "from": {0: 4, 2: 3}}, 3)
    ]
    assert losses[0] < losses[1] < losses[2]


def crossing(**keys):
    """One stream takes r and then s, and the other takes them in the opposite order."""
    queues = [Queue("a", 1, 2, next={"b": 1}), Queue("c", 1, 2, next={"d": 1})]
    queues += [Queue("b", buffer=2, **keys), Queue("d", buffer=2)]
    held = [Resource("r", 1, ["a", "b", "d"]), Resource("s", 1, ["b", "c", "d"])]
    return Network(queues, [Server(k, {k: 2}) for k in "abcd"], resources=held)


def test_a_deadlock_is_announced_found_and_avoided():
    assert "can deadlock over 'r' and 's'" in summary.notes(crossing())[-1]
    assert deadlock_warning(crossing(patience=1.0)) is deadlock_warning(beds()) is None
    model = NetworkModel(crossing())
    assert evaluate(model, CMu(model), method="simulation", max_steps=2**18).deadlocked
    with warnings.catch_warnings(action="ignore"):
        assert math.isfinite(evaluate(model, ExactSolver().fit(model)).average_loss)


def test_the_environments_show_what_is_in_use():
    env = gym.make_vec("QueueingNetwork-v0", 8, network=beds(2))
    states, rule, seen = env.reset(seed=0)[0], CMu(beds(2)), set()
    names = NetworkModel(beds(2)).names
    in_use, without = names.index("beds: in use"), names.index("assess: without beds")
    for _ in range(200):
        states = env.step(rule.act(states, None))[0]
        assert (states[:, :3].sum(axis=1) - states[:, without] == states[:, in_use]).all()
        seen.update(states[:, in_use].tolist())
    assert seen == {0, 1, 2}
    assert export_model(beds(2)).n_states < 1_000
    typed = state_of("assess=5, tests=1", NetworkModel(beds(2)))[0][0]
    assert typed[[in_use, without]].tolist() == [1, 5]


def test_a_rule_can_keep_the_last_bed_free():
    rule = {"by": "c_mu", "exceptions": [{"skip": "assess", "when": "beds: in use", "at_least": 3}]}
    losses = [
        evaluate(beds(n), Rule(beds(n), one), method="exact") for n, one in ((4, rule), (3, "c-mu"))
    ]
    assert losses[0].average_loss == pytest.approx(losses[1].average_loss)


def test_a_cap_on_the_work_in_progress_acts_as_so_many_cards():
    free, cards = NetworkModel(replace(beds(), resources=[])), NetworkModel(beds(3))
    cap = evaluate(free, capped(free, 3, CMu(free)), method="exact")
    assert cap.average_loss == pytest.approx(
        evaluate(cards, CMu(cards), method="exact").average_loss
    )


def test_a_file_its_description_and_its_count(tmp_path):
    text = "queues: {a: {arrival: 1, next: b}, b: {}}\nservers: {s: {serves: {a: 4, b: 2}}}\n"
    (path := tmp_path / "shop.yaml").write_text(
        text + "resources: {cards: {count: 3, held_in: [a, b]}}"
    )
    network = load_network(path)
    assert summary.tables(network)[2][0][1] == ["cards", "a, b", "3", "0.25"]
    assert overridden(network, {"resources.cards.count": "+2"}).resources[0].count == 5
    path.write_text(text + "resources:\n  cards: {held_in: [a, c]}")
    with pytest.raises(ValueError, match=r"line 4.*'cards', held_in: there is no queue 'c'"):
        load_network(path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: beds(0), "resource 'beds', count: expected"),
        (lambda: beds(held_in=[]), "held_in: it needs the queues"),
        (lambda: beds(held_in="assess"), "held_in: expected a list"),
        (lambda: beds(name="lab"), "name: a server has this name too"),
        (lambda: replace(beds(), time="discrete"), "resources: needs continuous time"),
        (lambda: replace(beds(), idling=False), "held_in: needs idling"),
        (
            lambda: replace(beds(), resources=[Resource(f"r{k}", 1, ["tests"]) for k in range(17)]),
            "resources: expected from 0 to 16, got 17",
        ),
        (lambda: crossing(arrival=1), "'b' without 'r' and 's', and some without 's'"),
        (
            lambda: NetworkModel(
                replace(beds(2), queues=[replace(q, buffer=None) for q in beds().queues])
            ),
            "resource 'beds' has a load of 1.133",
        ),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
