"""What results say of the jobs that miss a target, and of the rules that neglect them."""

from pathlib import Path

import pytest

from alp_gym import Network, Queue, Server, compare
from alp_gym.heuristics import FCFS, Priority, Rule
from planners.reporting.goals import Goals
from planners.reporting.verdict import beside_full_policy, verdict

DESK = Network(
    [Queue("calls", 0.6, target_wait=4), Queue("email", 0.25, target_wait=4)],
    [Server("agent", {"calls": 1, "email": 1}, preemptive=False)],
)


@pytest.fixture(scope="module")
def results():
    policies = {"today": FCFS(DESK), "fit": Priority(DESK, ["calls", "email"])}
    return compare(DESK, policies, max_steps=2**22)


def test_a_much_longer_tail_than_the_baselines_is_named(results):
    said = verdict(results, ["today"], "fit", Goals({"calls": 0.7}, baseline="today"))
    assert (
        "fare much worse under the fitted policy: the 99th percentile of the waits at email" in said
    )
    assert "waits at calls" not in said and "begin service within 4 (99th percentile 1" in said
    assert "much worse" not in verdict(results, ["today"], "today", Goals(baseline="today"))
    assert "email within 4 (p99)" in str(results)


def test_a_short_rule_names_the_level_that_it_misses(results):
    said = beside_full_policy(results, "fit", "today", Goals({"calls": 0.7, "email": 0.6}))
    assert "misses the service level of 60%: " in said and "of the jobs at email begin" in said
    assert "of 70%" not in said


@pytest.mark.parametrize(
    ("skipped", "words"),
    [
        (["email"], "agent: Serve calls. At all times, do not serve email."),
        (["email", "calls"], "agent: At all times, stay idle."),
    ],
)
def test_a_rule_never_says_to_serve_what_it_always_skips(skipped, words):
    exceptions = [{"skip": name} for name in skipped] + [
        {"first": "email", "when": "calls", "below": 2}
    ]
    clause = {"at": "agent", "order": ["email", "calls"], "exceptions": exceptions}
    assert Rule(DESK, clause).words[0] == words


def test_the_command_asks_for_a_share_on_time(run):
    Path("n.yaml").write_text(
        "unit: h\nsources: {orders: {arrival: 0.5, next: pack}}\n"
        "queues: {pack: {}, mail: {arrival: 0.2, due: 1 day}}\n"
        "servers: {s: {serves: {pack: 1, mail: 1}, preemptive: false}}"
    )
    quick = "compare n.yaml --time-budget 3 --max-steps 3e5 --service-level"
    status, out, err = run(f'{quick} "orders=60% in 4 h" --report page.html -o r.csv')
    assert status == 0 and "of the jobs from orders leave within 4 h (99th" in " ".join(
        out.split()
    ), err
    assert "service_level at mail: due" in Path("r.csv").read_text()
    assert "whole time in the system" in Path("page.html").read_text(encoding="utf-8")
    status, _, err = run(f"{quick} orders=60%")
    assert status != 0 and "the source 'orders' has no due" in err
    status, _, err = run(f"{quick} mail=60%")
    assert status != 0 and "or write 'mail: due' for its due" in err
