"""Short rules: that their words are what they do, how they are found, and where they are shown."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from alp_gym import Comparison, Network, Queue, Server, Source, compare, evaluate
from alp_gym.heuristics import FCFS, LBFS, CMu, Longer, Priority
from alp_gym.heuristics.deciders import deciders_of, on_threshold
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import Clause
from alp_gym.networks.status import stations
from alp_gym.support import formats
from planners import Constraint, ExactSolver, load_policy, short_rule
from planners.reporting.goals import Goals
from planners.reporting.rules import search
from planners.reporting.rules.imitation import highest_thresholds
from planners.reporting.rules.policy import ShortRule
from planners.reporting.verdict import verdict
from tests.mixed import mixed_network, timed_network

DATA = Path(__file__).parents[1] / "data"
LINE = {
    "queues": {
        "<cut>": {"arrival": 0.6, "buffer": 12, "rejection_cost": 60, "next": "polish"},
        "polish": {"buffer": 8, "cost": 3, "rejection_cost": 60},
    },
    "servers": {"saw": {"serves": {"<cut>": 1.5}}, "wheel": {"serves": {"polish": 1}}},
}
"""The saw should wait while the wheel has enough to do, which no standard rule does."""


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(search, "SEARCH", replace(search.SEARCH, steps=2**18, visits=1 / 64))


def random_rule(model, rng):
    conditions, clauses = list(highest_thresholds(model).items()), []
    for decider in deciders_of(model):
        queues = decider.queues if decider.control.kind != "admit" else ()
        kinds = ("first", "last", "skip")[: 2 + decider.may_skip]
        moves = [{kind: queue} for kind in kinds for queue in queues]
        moves += [{"refuse": True}] * decider.may_skip
        exceptions = []
        for place in rng.integers(len(moves), size=3):
            variable, highest = conditions[rng.integers(len(conditions))]
            threshold, above = int(rng.integers(highest + 1)), rng.random() < 0.5
            exceptions.append(on_threshold(model, moves[place], variable, threshold, above))
        by = "length" if len(queues) > 1 and rng.random() < 0.4 else None
        stay = decider.stations[0].setting is not None and rng.random() < 0.6
        order = rng.permutation(queues).tolist()
        clauses.append(Clause(decider.name, order, by, stay=stay, exceptions=exceptions))
    return ShortRule(model, [clauses[i] for i in rng.permutation(len(clauses))])


def is_true(condition, state, model):
    """Whether a condition in words holds in a state, which is given by the variables' names."""
    if condition == "At all times":
        return True
    text = condition.removeprefix("While ")
    if found := re.fullmatch(r"the time is from (\S+) to (\S+)", text):
        return float(found[1]) <= model.timeline.middles[state["time"]] < float(found[2])
    text = re.sub(r"^(\w+) is empty", r"\1 has fewer than 1 jobs", text)
    text = re.sub(r"^(\w+) is not empty", r"\1 has at least 1 jobs", text)
    text = re.sub(r"^any of (.*) is ", r"at least 1 of \1 are ", text)
    text = re.sub(r"^(?:none of (.*) is|(.*) is not) ", r"fewer than 1 of \1\2 are ", text)
    text = re.sub(r"^(.*) is ", r"at least 1 of \1 are ", text)
    text = re.sub(r"^(.*) holds (.*) jobs of", r"\2 of \1 are busy with", text)
    text = re.sub(r"^(.*) of (.*) are (.*)", r"\2: \3 has \1 jobs", text)
    name, side, count = re.fullmatch(r"(.*) has (at least|fewer than) (\d+) jobs", text).groups()
    return (state[name.replace("busy with", "serving")] >= int(count)) == (side == "at least")


def preferences(words, state, set_up_for, model):
    """The queues that an instruction would take, in order."""
    usual, *exceptions = words.removesuffix(".").split(". ")
    if re.fullmatch("At all times, (stay idle|turn each .* away)", usual) and not exceptions:
        return []
    queues = re.findall(r"q\d", usual) or ["in"]
    if "longest" in usual or "shortest" in usual:
        queues.sort(key=lambda queue: state[queue], reverse="longest" in usual)
    if usual.startswith("Keep to"):
        queues.sort(key=lambda queue: queue != set_up_for)
    for condition, action in (one.split(", ") for one in reversed(exceptions)):
        if is_true(condition, state, model):
            named = re.findall(r"q\d", action) if "in" not in queues else ["in"]
            these, others = ([q for q in queues if (q in named) == b] for b in (True, False))
            if action.startswith("put"):
                queues = these + others if action.endswith("first") else others + these
            else:
                queues = others if named else []
    return queues


def obeyed(rule, row):
    """The efforts of people who have only the rule's instructions and its conventions."""
    model = rule.model
    state, free = dict(zip(model.names, row, strict=True)), model.free(row[None])[0]
    jobs = dict(zip(model.names, free, strict=False))
    room = {name: state[name] < bound for name, bound in zip(state, model.bounds, strict=True)}
    efforts = [dict.fromkeys(control.queues, 0) for control in model.layout.controls]
    for name, words in rule.instructions:
        for d, control in enumerate(model.layout.controls):
            if name != (control.part.name if control.kind == "serve" else control.name):
                continue
            setting = stations(model)[d].setting
            set_up_for = None if setting is None else control.queues[row[setting]]
            queues = preferences(words, state, set_up_for, model)
            if control.kind == "serve":
                for queue in queues:
                    efforts[d][queue] = min(free[len(row) + d], jobs[queue])
                    free[len(row) + d] -= efforts[d][queue]
                    jobs[queue] = max(jobs[queue] - efforts[d][queue] * control.part.batch, 0)
                continue
            queues = [control.queues[0] if queue == "in" else queue for queue in queues]
            with_room = [queue for queue in queues if room.get(queue, True)]
            efforts[d][(with_room or ([None] if None in control.queues else queues))[0]] = 1
    return [effort for decision in efforts for effort in decision.values()]


@pytest.mark.parametrize("seed", range(24))
def test_the_words_say_what_the_rule_does(seed):
    model = NetworkModel(timed_network(seed, True) if seed % 4 == 0 else mixed_network(seed))
    rng = np.random.default_rng(seed)
    points = rng.integers(np.add(model.bounds, 1), size=(4000, len(model.bounds)))
    states = points[model.are_states(points)][:20]
    assert len(states)
    for rule in (random_rule(model, rng) for _ in range(3)):
        assert rule.efforts(states).tolist() == [obeyed(rule, row) for row in states], rule.words
        stored = json.loads(json.dumps(rule.to_record()))
        assert ShortRule.from_record(rule.domain, stored).words == rule.words


def test_the_rule_of_the_optimum_is_far_ahead_of_the_standard_rules(run):
    Path("n.json").write_text(json.dumps(LINE))
    status, out, err = run("compare n.json --with exact --save-rule rule.npz -o r.json")
    assert status == 0, err
    results, rule = Comparison.load("r.json"), load_policy("rule.npz")
    best, own, plain = (results[name].average_loss for name in ("exact", "short rule", "c-mu"))
    assert best <= own < 1.02 * best < 0.95 * plain
    assert re.fullmatch(
        r"saw: Serve <cut>. While polish has at least [23] jobs, stay idle.", rule.words[0]
    )
    assert all(line in out for line in rule.words)
    assert "The short rule has an average loss of" in out and "did not" not in out
    assert json.loads(Path("r.json").read_text())["short_rule"] == rule.words

    evaluated = run("evaluate rule.npz --exact")[1]
    assert f"{own:.6g}" in evaluated and rule.words[0] in evaluated
    assert "saw: idle" in run("act rule.npz 4,3")[1]
    assert "saw: serve <cut>" in run("act rule.npz 4,1")[1]


def test_a_rule_is_recovered_from_its_decisions():
    """The pools are too large for their joint actions to be numbered."""
    queues = [Queue(f"q{k}", 6, 30, cost=1 + k % 3, rejection_cost=9) for k in range(12)]
    servers = [
        Server(f"s{s}", {f"q{k}": 0.7 for k in range(3 * s, 3 * s + 3)}, count=27) for s in range(4)
    ]
    servers.append(Server("spare", {queue.name: 0.01 for queue in queues}, count=12))
    model = NetworkModel(Network(queues, servers))
    assert not model.actions.countable
    policy = Priority(model, [f"q{k}" for k in (2, 1, 0, 5, 4, 3, 8, 7, 6, 11, 10, 9)])
    rule = short_rule(model, policy, time_budget=0.01)
    assert dict(rule.instructions)["s1"].startswith("Serve q5, then q4, then q3.")


def test_a_dispatch_and_its_limit_are_found():
    queues = [Queue("slow", 0, 6, rejection_cost=5), Queue("fast", 0, 6, rejection_cost=5)]
    servers = [Server("s", {"slow": 0.5}), Server("f", {"fast": 2})]
    source = Source("web", 2, dispatch=["slow", "fast"], may_reject=True, rejection_cost=2.5)
    network = Network(queues, servers, sources=[source])
    policy = ExactSolver().fit(network)
    rule = short_rule(network, policy)
    results = compare(network, {"rule": rule, "plain": CMu(network)}, method="exact")
    assert results["rule"].average_loss < 1.03 * policy.report.average_loss
    assert results["rule"].average_loss < 0.9 * results["plain"].average_loss


def test_the_rule_keeps_to_the_bounds():
    """Without a price for lost jobs, the lowest loss comes from turning them all away."""
    network = Network([Queue("a", 1, 9, may_reject=True)], [Server("s", {"a": 1.2})])
    policy = ExactSolver(max_drop=0.2).fit(network)
    assert 0.1 < evaluate(network, short_rule(network, policy), method="exact").drop_share < 0.2
    rule = short_rule(network, ExactSolver().fit(network))
    assert evaluate(network, rule, method="exact").drop_share == pytest.approx(1)
    busy = [Constraint("idle", lambda states, _: 1.0 * (states[:, 0] == 0), 0.5)]
    rule = short_rule(network, ExactSolver().fit(network), constraints=busy)
    assert evaluate(network, rule, method="exact").drop_share < 0.5


def test_an_exception_may_depend_on_the_time():
    demand = {"period": 8, "from": {0: 0.5, 4: 4}}
    queue = Queue("a", demand, 30, may_reject=True, rejection_cost=4)
    model = NetworkModel(Network([queue], [Server("s", {"a": 1}, distribution="deterministic")]))
    busy = {"at": "admit a", "exceptions": [{"refuse": True, "since": 4}]}
    policy = ShortRule(model, [{"at": "s", "order": ["a"]}, busy])
    assert "While the time is from 4 to 8, turn each arrival away." in policy.words[1]
    assert short_rule(model, policy).words == policy.words


def test_fit_says_that_it_beat_no_rule_and_saves_its_rule(run):
    queues = {name: {"arrival": 0.3, "buffer": 9, "rejection_cost": 9} for name in "ab"}
    servers = {"s": {"serves": {"a": 1, "b": 4}}}
    Path("n.json").write_text(json.dumps({"queues": queues, "servers": servers}))
    status, out, err = run("fit n.json --planner exact --save-rule rule.npz")
    assert status == 0, err
    assert re.search("The fit did not (clearly )?beat (LBFS|c-mu)", out)
    assert "s: Serve b, then a.\n" in out
    assert load_policy("rule.npz").words[0] == "s: Serve b, then a."
    out = run("compare n.json --with exact --set queues.a.buffer=1,2 --set queues.b.buffer=1")[1]
    assert "With queues.a.buffer=1, the fit did not beat LBFS." in out


def test_a_gain_within_noise_is_no_win(small):
    results = compare(small, {"own": LBFS(small), "rule": Longer(small)}, max_steps=2**14)

    def summary(gain, noise, caps=None):
        rule = results["rule"]
        batches = {"own": (0.0, 0.0), "rule": (-noise, noise)}
        own = replace(rule, average_loss=rule.average_loss - gain)
        both = Comparison({"own": own, "rule": rule}, batches)
        return verdict(both, ["rule"], "own", Goals(caps=caps or {}))

    assert summary(0.5, 0.001).startswith("The own policy has")
    assert summary(0.5, 0.1).startswith(
        "The fit did not clearly beat rule: its gain, 0.5 ± 1.3, is"
    )
    assert summary(0, 0).startswith("The fit did not beat rule. ")
    assert summary(-0.5, 0.001).startswith("The fit did not beat rule. ")
    assert "did not" not in summary(-0.5, 0.001, {"max_drop": 0.01})


def test_bad_requests_say_why(run):
    delay = {
        "queues": {"a": {"arrival": 1}},
        "servers": {"s": {"serves": {"a": 1}, "count": "inf"}},
    }
    Path("n.json").write_text(json.dumps(delay))
    for line, message in [
        ("fit n.json --save-rule r", "nothing to decide"),
        ("fit -o p --save-rule p", "is also the file of --output"),
        ("compare --save-rule nowhere/r", "nowhere"),
        ("compare tandem --set queues.first.cost=1,2 --save-rule r", "keeps one rule"),
    ]:
        status, _, err = run(line)
        assert status == 2 and message in err
    with pytest.raises(ValueError, match="ages of jobs"):
        short_rule("tandem", FCFS("tandem"))


def test_the_first_version_keeps_its_words_and_its_decisions():
    rule = load_policy(DATA / "policy-v1-short-rule.npz")
    stored = json.loads((DATA / "policy-v1-short-rule.json").read_text())
    assert rule.words == stored["words"]
    assert [rule(np.array(state)).tolist() for state in stored["states"]] == stored["actions"]


@pytest.mark.parametrize(
    "change",
    [
        {"order": [0, 0, 1]},
        {"stays": True},
        {"decider": 0},
        {
            "exceptions": [
                {"move": "skip", "queue": 0, "variable": 0, "threshold": 10**9, "above": True}
            ]
        },
        {
            "exceptions": [
                {"move": "first", "queue": 3, "variable": 0, "threshold": 1, "above": True}
            ]
        },
    ],
)
def test_clauses_that_do_not_fit_are_refused(change):
    rule = load_policy(DATA / "policy-v1-short-rule.npz")
    with formats.read_archive(DATA / "policy-v1-short-rule.npz", "policy") as stored:
        record = stored["policy"]
    record["clauses"][-1] |= change
    with pytest.raises(ValueError, match=r"expected|does not apply|named twice"):
        ShortRule.from_record(rule.domain, record)
