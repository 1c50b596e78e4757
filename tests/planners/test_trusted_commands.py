"""What the commands print for real systems is right, or says why it may not be."""

import json
import math
from pathlib import Path

import pytest

from alp_gym import Comparison, Network, Queue, Server, evaluate
from planners import DualALP, ExactSolver, SampledALP, load_policy
from planners.common.constraints import UnmetBoundsError

FILES = {
    "no-staff": """
unit: h
target_wait: 15 min
queues: {q: {arrival: 10}}
servers:
  day: {serves: {q: 30 min}, preemptive: false, count: {period: 1 day, from: {0: 8, 4: 0, 8: 12}}}
""",
    "pool": """
unit: day
queues: {q: {arrival: 1900}}
servers: {s: {serves: {q: 1}, distribution: [lognormal, 1], count: 2100}}
""",
    "week": """
unit: h
queues:
  calls: {arrival: {period: 1 week, from: {0: 30, 120: 0}}, patience: 3 min}
  mail: {arrival: 10}
servers:
  agents: {serves: {calls: 4 min}, count: 5}
  clerks: {serves: {mail: 6 min}, count: {period: 1 week, from: {0: 2, 120: 0}}}
""",
    "evening": """
unit: h
queues:
  cheap: {arrival: {period: 1 day, from: {"18:00": 20, "21:00": 0}}}
  dear: {arrival: {period: 1 day, from: {"18:00": 20, "21:00": 0}}, cost: 5}
servers: {s: {serves: {cheap: 2, dear: 2}}}
""",
    "night": """
unit: h
queues:
  email: {arrival: {period: 1 day, from: {"06:00": 4, "18:00": 0}}, may_reject: true}
  fax: {arrival: 1}
servers:
  staff: {serves: {email: 10, fax: 10}, count: {period: 24, from: {8: 2, 20: 0}}, preemptive: false}
""",
    "two": """
queues: {a: {arrival: 0.5, cost: 5, buffer: 3}, b: {arrival: 0.5, buffer: 3}}
servers: {s: {serves: {a: 1, b: 1}}}
""",
}


@pytest.fixture
def run(run, short_tuning, monkeypatch):
    monkeypatch.setattr("planners.common.starts._STEPS", 2**16)
    monkeypatch.setattr("planners.studies.checking._STEPS", 2**18)
    for name, text in FILES.items():
        Path(f"{name}.yaml").write_text(text)
    return run


def test_the_least_staff_is_not_nobody(run):
    line = "compare no-staff.yaml --horizon '8 h' --set servers.day.count.from.04:00=0,2,4,6"
    status, out, err = run(f"{line} --time-budget 0.2 --precision 3%")
    assert status == 0, err
    assert "meets the service level of 80% is 6," in " ".join(out.split())


def test_the_jobs_that_are_left_are_shown(run):
    out = run("evaluate c-mu no-staff.yaml --horizon '8 h' -o r.csv")[1]
    assert "Left: the jobs whose wait is not over" in out and " 40." in out
    assert "left end_to_end" in Path("r.csv").read_text(encoding="utf-8")


def test_a_fit_reports_the_long_run_of_a_large_pool(run, monkeypatch):
    """By Little's law 1,900 are in service, and hardly any wait."""
    monkeypatch.setattr("planners.cli.saving.has_short_rules", lambda _: False)
    report = json.loads(run("fit pool.yaml --json")[1])
    assert report["average_loss"] == pytest.approx(1900, rel=0.003)


def test_a_fit_with_no_time_for_that_says_so(run):
    out = run("fit pool.yaml --time-budget 0.01")[1]
    assert "(not settled)" in out and load_policy("policy.npz").report.converged is False
    assert "Returned" not in out


@pytest.mark.long
def test_a_fit_reports_the_long_run_of_a_week(run):
    """The first week has no backlog of mail on Monday, and so half the loss."""
    status, out, err = run("fit week.yaml --json")
    assert status == 0, err
    report, truth = json.loads(out), evaluate("week.yaml", load_policy("policy.npz"))
    checked = report["results"]["policies"]["dual ALP"]
    assert checked["horizon"] is None and "horizon" not in report["summary"]
    for loss in (report["average_loss"], checked["average_loss"]):
        assert loss == pytest.approx(truth.average_loss, rel=0.03)
    assert truth.average_loss == pytest.approx(480 * 48 / 168 + 2, rel=0.03)


@pytest.mark.parametrize("start", ["--start 18:00", "--start time=6pm", "--start time=18"])
def test_an_overloaded_evening_is_fitted_from_its_beginning(run, start):
    """The dear jobs come first, so 20 - 2 of them and 20 cheap ones gather in an hour."""
    status, out, err = run(f"fit evening.yaml --horizon '1 h' {start} --time-budget 0.5")
    assert status == 0, err
    assert "over 1 h from 18:00" in " ".join(out.split())
    assert load_policy("policy.npz").report.average_loss == pytest.approx(55.5, rel=0.03)
    assert "is unstable" in run("evaluate policy.npz")[2]


def test_a_start_has_a_time_and_queue_lengths(run):
    line = "evaluate c-mu evening.yaml --horizon '1 h' --json --start"
    result = json.loads(run(f"{line} 'cheap=50, time=17:30'")[1])["policies"]["c-mu"]
    assert result["horizon_start"] == 17.5
    assert result["queue_lengths"][0] == pytest.approx(50 - 0.75 + 2.5, abs=0.2)
    assert "from 17:00 to 18:00" in run("act c-mu 'cheap=2,time=17:30' evening.yaml")[1]


def test_several_values_need_no_stability_over_a_horizon(run):
    line = "compare evening.yaml --horizon '1 h from 18:00' --set servers.s.count=1,2"
    status, out, err = run(f"{line} --time-budget 0.2 --precision 5%")
    assert status == 0 and "unstable" not in out + err


def test_a_network_that_closes_at_night_is_described(run):
    status, out, err = run("describe night.yaml")
    assert status == 0, err
    assert "jobs arrive, and staff is off duty" in out


@pytest.mark.long
def test_pools_with_too_many_actions_to_number_are_fitted(short_tuning):
    queues = [Queue(f"q{k}", 1.5) for k in range(16)]
    skills = [{f"q{(k + j) % 16}": 1 - j / 10 for j in range(3)} for k in range(16)]
    servers = [
        Server(f"s{k}", one, 3, distribution="deterministic") for k, one in enumerate(skills)
    ]
    report = DualALP(time_budget=2).fit(Network(queues, servers)).report
    assert 24 < report.average_loss <= report.start_loss < 30  # 24 are in service at the best rates


@pytest.mark.parametrize("planner", [ExactSolver, DualALP, SampledALP])
def test_a_fit_that_cannot_meet_its_bounds_keeps_the_closest_policy(run, planner):
    """No policy drops less than one in seven, which one buffer of six for both would."""
    settings = {} if planner is ExactSolver else {"rounds": 2}
    with pytest.raises(UnmetBoundsError) as caught:
        planner(max_drop=0.01, **settings).fit("two.yaml")
    closest = caught.value.closest
    assert 1 / 7 < evaluate("two.yaml", closest, method="exact").drop_share < 0.2
    assert closest.report.planner == planner.__name__


def test_and_the_comparison_shows_it_with_the_rules(run):
    line = "compare two.yaml --max-drop 1% --time-budget 0.5 --report page.html -o r.json"
    status, out, err = run(line)
    assert status == 2 and "cannot meet max_drop = 0.01" in err
    assert "dual ALP (closest)" in out and "LONGER" in out and "cannot meet" in out
    assert {"dual ALP (closest)", "c-mu"} <= set(Comparison.load("r.json"))
    page = Path("page.html").read_text(encoding="utf-8")
    assert "<h1>No policy was found that meets" in page and "The dual ALP fit cannot meet" in page


def test_too_many_jobs_are_not_called_unstable(run):
    """The queue is stable, and every morning it holds 40,000 jobs."""
    day = {"period": 24, "from": {0: 0, 10: 3}}
    network = {
        "queues": {"q": {"arrival": 4000}},
        "servers": {"s": {"serves": {"q": 1e4}, "count": day}},
    }
    Path("big.json").write_text(json.dumps(network))
    status, out, err = run("evaluate c-mu big.json -o r.json")
    assert status == 0 and "over 32,768 jobs" in out and "unstable" not in out + err
    result = Comparison.load("r.json")["c-mu"]
    assert result.flooded and result.average_loss == math.inf
