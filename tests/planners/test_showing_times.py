"""What is shown of networks with general times, schedules, units and waits."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_with_sb3

from alp_gym import Network, Queue, Server, compare, evaluate
from alp_gym.evaluation.profile import profile
from alp_gym.evaluation.results import PERCENTILES, Waits, deadlock
from alp_gym.heuristics import FCFS, CMu
from alp_gym.networks.description import to_record
from alp_gym.networks.load import offered_load
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from planners import PrimalALP, SB3Baseline, plots
from planners.reporting import summary, times
from planners.reporting.briefing import Briefing
from planners.reporting.handover import explain
from planners.reporting.page import render_page
from planners.reporting.waits import waits_table


def daily(entries):
    return {"period": 24, "from": entries}


WARD = Network(
    queues=[
        Queue("triage", arrival=daily({8: 9, 18: 2}), next={"treat": 0.5}, target_wait="10 min"),
        Queue("treat", cost=3),
    ],
    servers=[
        Server(
            "nurses",
            serves={"triage": 6, "treat": 2},
            count=daily({7.5: 3, 18.5: 2}),
            preemptive=False,
            distribution={"kind": "lognormal", "cv": 0.8},
        )
    ],
    unit="h",
)


@pytest.fixture
def ward(run):
    Path("ward.json").write_text(json.dumps(to_record(WARD)))
    return "ward.json"


def test_describe_gives_the_mean_load_and_the_busiest_slot(run, ward):
    facts = json.loads(run(f"describe {ward} --json")[1])
    work = 1 / 6 + 0.5 / 2
    assert facts["servers"][0]["load"] == pytest.approx(
        work * (9 * 10 + 2 * 14) / (3 * 11 + 2 * 13)
    )
    loads = {"nurses": pytest.approx(work * 9 / 3)}
    assert facts["busiest_slot"] == {"from": 8, "to": 18, "loads": loads, "overloaded": True}
    out = run(f"describe {ward}")[1]
    assert "from 8:00 to 18:00, the load of nurses is 1.25. That is above 1" in out
    assert all(words in out for words in ("lognormal", "3 from 7:30, 2 from 18:30", "10 min"))


def test_measured_times_and_long_schedules_are_summed_up():
    arrival = {"period": 1000, "from": {hour: 1 + hour % 2 for hour in range(1000)}}
    measured = {"kind": "empirical", "samples": [1, 3] * 5000}
    network = Network([Queue("q", arrival)], [Server("s", {"q": 4}, distribution=measured)])
    facts = summary.facts(network)
    shape = {"kind": "empirical", "sample_count": 10_000, "cv": pytest.approx(0.5)}
    assert facts["servers"][0]["distribution"] == shape
    assert len(json.dumps(facts)) + len(str(summary.tables(network))) < 3000


def test_the_busiest_slot_is_that_of_a_search_through_all():
    rng = np.random.default_rng(0)
    a, b, staff = rng.random(24), rng.random(24), rng.integers(0, 4, 24)
    a_day, b_day, rota = (daily(dict(enumerate(one.tolist()))) for one in (a, b, staff))
    servers = [Server("both", {"a": 1, "b": 2}, count=rota), Server("own", {"a": 1, "b": 0.5})]
    network = Network([Queue("a", a_day), Queue("b", b_day)], servers)
    loads = []
    for x, y, n in zip(a.tolist(), b.tolist(), staff.tolist(), strict=True):
        steady = [Server("both", {"a": n, "b": 2 * n}), servers[1]]
        loads.append(offered_load(Network([Queue("a", x), Queue("b", y)], steady)).servers.max())
    busiest = times.busiest_slot(network)
    assert (busiest.begins, busiest.loads.max()) == (np.argmax(loads), pytest.approx(max(loads)))


def test_a_slot_without_staff_is_the_busiest():
    network = Network([Queue("q", 1)], [Server("s", {"q": 4}, count=daily({8: 1, 20: 0}))])
    assert "jobs arrive, and s is off duty" in " ".join(summary.notes(network))


def test_act_takes_the_time_and_fills_in_who_is_off_duty(run, ward):
    def instructions(arguments):
        return json.loads(run(f"act c-mu {arguments} {ward} --json")[1])["instructions"]

    assert instructions("5,0 --time 9:30") == ["nurses: serve triage with 3"]
    for night in ("--time '7 pm'", "--time 47.5", ""):
        assert instructions(f"5,0 {night}") == ["nurses: serve triage with 2; 1 off duty"]
    overtime = "'triage=5, nurses: serving triage=3' --time 19"
    assert instructions(overtime) == ["nurses: 3 busy with triage"]
    for line, cause in {
        f"act c-mu 'triage=1, nurses: off duty=1' {ward} --time 9": "'nurses: off duty' is 0",
        f"act c-mu 1,1 {ward} --time -1": "--time",
        "act c-mu 1,1 tandem --time 9": "no schedule",
        f"act fcfs 1,1 {ward}": "ages of jobs",
        f"decisions fcfs {ward}": "ages of jobs",
    }.items():
        status, _, errors = run(line)
        assert (status, cause in errors) == (2, True), errors


def test_alternatives_by_value_are_those_of_the_twin():
    queues = [Queue("a", 0.3, buffer=3), Queue("b", 0.3, buffer=3, cost=2)]
    model = NetworkModel(
        Network(queues, [Server("s", {"a": 1, "b": 1}, distribution="deterministic")])
    )
    fitted, state = PrimalALP(seed=0).fit(model.twin), np.array([[2, 1]])
    policy = Policy.restore(Domain.of(model), fitted.to_record())
    assert explain(model, policy, state) == explain(model.twin, fitted, state)
    assert explain(model, policy, state)[1] == "loss"


def test_decisions_and_maps_show_choices_that_take_no_time(run, ward):
    assert run(f"decisions c-mu {ward}")[0] == 0
    rows = list(csv.DictReader(Path("decisions.csv").read_text("utf-8-sig").splitlines()))
    assert "1 on triage; (1 off duty)" in [
        row["nurses"] for row in rows if row["time"] == "from 3:00 to 4:00"
    ]
    machine = Server("s", {"a": 2, "b": 1}, preemptive=False, distribution="deterministic")
    for network in (WARD, Network([Queue("a", 0.6), Queue("b", 0.4)], [machine])):
        pixels = plots.policy_maps(network, CMu(network))[0].axes[0].images[0].get_array()
        assert len({tuple(pixel[:3]) for pixel in pixels.reshape(-1, 4) if pixel[3]}) == 2


def test_a_frame_says_who_is_off_duty():
    env = gym.make("alp_gym:QueueingNetwork-v0", network=WARD, render_mode="ansi")
    env.reset(seed=0)
    assert "1 off duty" in env.render()


def test_the_table_of_waits_has_a_readable_unit_and_dashes():
    result = evaluate("single-queue", CMu("single-queue"), max_steps=2**16, precision=0.5)
    assert waits_table(result) == []
    by_level = [dict.fromkeys(PERCENTILES, value) for value in (0.5, 0.01, math.nan)]
    served = Waits(0.25, 0.005, *by_level[:2], 5.0, 0.1, 20 / 3600, 0.8, 0.01)
    unused = Waits(math.nan, math.nan, by_level[2], by_level[2], 0.0, 0.0)
    result = replace(result, waits={"calls": served}, end_to_end=unused, unit="h")
    assert waits_table(result) == [
        ["wait at", "mean (min)", "95th pct", "99th pct", "within target", "served/h"],
        ["calls", "15.0±0.3", "30.0±0.6", "30.0±0.6", "80.0±1.0% in 20 s", "5.00±0.10"],
        ["end to end", "-", "-", "-", "-", "0"],
    ]


@pytest.mark.parametrize("horizon", [None, 24])
def test_the_profile_of_ample_servers_follows_a_step_in_the_arrivals(horizon):
    """With the service rate μ, the mean number of jobs m obeys m' = λ(t) − μ m."""
    mu, rates = 0.25, np.repeat([1.0, 3.0], 12)
    network = Network([Queue("q", daily({0: 1, 12: 3}))], [Server("s", {"q": mu}, count=40)])
    jobs, means = 0.0, []
    for level in np.tile(rates / mu, 1 if horizon else 5):
        means.append(level + (jobs - level) * (1 - math.exp(-mu)) / mu)
        jobs = level + (jobs - level) * math.exp(-mu)
    found = profile(NetworkModel(network), CMu(network), horizon)
    assert found.edges == pytest.approx(np.arange(25))
    for curve in (found.lengths, found.busy):
        assert (np.abs(curve.means[:, 0] - means[-24:]) < 2 * curve.half_widths[:, 0]).all()
        assert curve.half_widths.max() < 0.25


def test_the_profile_of_a_flat_schedule_has_the_waits_of_a_single_server():
    queue = Queue("q", daily({0: 0.5}), target_wait=1)
    network = Network([queue], [Server("s", {"q": 1})])
    found = profile(NetworkModel(network), CMu(network))
    assert found.waits.means[:, 0] == pytest.approx(1, abs=0.1)
    assert found.service_levels.means[:, 0] == pytest.approx(1 - math.exp(-0.5) / 2, abs=0.02)


def test_the_page_shows_waits_and_hours_for_the_policy_and_the_best_rule():
    model, policy = NetworkModel(WARD), CMu(WARD)
    results = compare(model, {"own": policy, "FCFS": FCFS(WARD)}, horizon="12 h", max_steps=2**17)
    page = render_page(
        model, results, {"own": policy, "FCFS": FCFS(WARD)}, Briefing("", [], []), ""
    )
    shown = "<h3>FCFS</h3>", "horizon of 12 h", "Service level at triage", "Wait at treat"
    assert all(words in page for words in (*shown, "staff on duty", "% in 10 min"))

    stuck = deadlock(model.measures, method="simulation", horizon=12.0, unit="h")
    results = replace(results, results={**results, "own": stuck})
    page = render_page(
        model, results, {"own": policy, "FCFS": FCFS(WARD)}, Briefing("", [], []), ""
    )
    assert all(words in page for words in (*shown, "deadlocks, so there are no waits"))


def test_both_checkers_pass_and_an_agent_trains():
    env = gym.make("alp_gym:QueueingNetwork-v0", network=WARD).unwrapped
    check_env(env)
    check_with_sb3(env)
    policy = SB3Baseline(steps=512, settings={"n_steps": 8, "batch_size": 64}).fit(env)
    assert env.action_space.contains(np.asarray(policy(env.reset(seed=0)[0])))
