"""Shifts, and the roster that meets some targets at the least wages."""

import csv
import itertools
import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from alp_gym import Network, Queue, Server, evaluate, load_network
from alp_gym.evaluation.periods import tallies_by_period
from alp_gym.events import tokens as tk
from alp_gym.files.writing import network_text
from alp_gym.heuristics import FCFS, Rule
from alp_gym.networks.model import NetworkModel
from alp_gym.networks.rules import Clause
from alp_gym.networks.shifts import Cover, wages_in_words
from planners import studies
from planners.studies.staffing import erlang, rules, search

SHORT = {"max_steps": 2**21}
CENTRE = """
unit: h
queues:
  calls:
    arrival: {period: 1 day, from: {8: 50, 10: 90, 12: 40, 14: 0}}
    patience: 4 min
    target_wait: 20 s
servers:
  =agents:
    serves: {calls: 5 min}
    preemptive: false
    wage: 20/h
    shifts:
      - {length: 4 h, starts: ["8:00", "10:00"]}
      - {length: 2 h, starts: [8, 10, 12], wage: 26/h}
"""


@pytest.fixture
def centre(tmp_path):
    (tmp_path / "centre.yaml").write_text(CENTRE)
    return load_network(tmp_path / "centre.yaml")


def with_server(network, **keys):
    return replace(network, servers=[replace(network.servers[0], **keys)])


def erlang_c_level(servers, load, target):
    top = load**servers / math.factorial(servers) * servers / (servers - load)
    waits = top / (top + sum(load**k / math.factorial(k) for k in range(servers)))
    return 1 - waits * math.exp((load - servers) * target)


def test_steady_demand_gets_the_servers_of_erlangs_formula():
    shifts = [{"length": "12 h", "starts": [0, 12]}]
    agents = Server("agents", {"calls": 12}, wage=1, shifts=shifts)
    network = Network([Queue("calls", 60, target_wait="20 s")], [agents], unit="h")
    found = studies.staff(network, service_level={"calls": 0.8}, per="12 h", **SHORT)
    assert erlang_c_level(7, 5, 1 / 15) < 0.8 < erlang_c_level(8, 5, 1 / 15)
    assert erlang.erlang_c_servers(5, 1 / 15, 0.8) == 8
    assert found.passes and [people for _, people in found.roster] == [8, 8] and found.cost == 192
    assert found.chosen.levels[0].judged[0] == pytest.approx(
        [erlang_c_level(8, 5, 1 / 15)] * 2, abs=0.01
    )


def test_it_finds_the_cheapest_roster_and_beats_the_usual_practice(centre):
    """Every roster with one server fewer in some period misses, by a simulation of its own."""
    found = studies.staff(centre, service_level={"calls": 0.8}, per="2 h", **SHORT)
    cover, (usual,) = found.cover, found.others
    on_duty = cover.on_duty(found.people)
    assert found.passes and found.cost < usual.cost and usual.name == "usual practice"
    for slot in (4, 5, 6):
        model = NetworkModel(cover.staffed(on_duty - np.eye(12, dtype=int)[slot])).with_waits()
        tallies = tallies_by_period(model, FCFS(model), (24, 12), 600, 5).sum(axis=0)[slot, 0]
        assert tallies[tk.ON_TIME] / tallies[tk.CAME] < 0.815
    covers = (np.array(x) for x in itertools.product(range(9), repeat=5))
    assert found.cost == min(
        cover.costs @ x for x in covers if x.sum() < 16 and (cover.on_duty(x) >= on_duty).all()
    )
    assert f"Wages are {found.cost:.4g} a day" in wages_in_words(found.network).replace(",", "")


def test_a_job_counts_in_the_period_in_which_it_comes():
    """Jobs come at 0.25 and 1.25, and nobody serves until 2. The second finds no room."""
    arrival = {"period": 4, "from": {0.25: 4, 0.5: 0, 1.25: 4, 1.5: 0}}
    queue = Queue("a", arrival, 1, target_wait=1.8, distribution="fixed")
    network = Network(
        [queue], [Server("s", {"a": 2}, {"period": 4, "from": {0: 0, 2: 1}}, distribution="fixed")]
    )
    model = NetworkModel(network).with_waits()
    tallies = tallies_by_period(model, FCFS(model), (4, 4), 16, 0).mean(axis=0)[:, 0]
    assert tallies[:, [tk.CAME, tk.ON_TIME, tk.WAIT, tk.DROPPED]] == pytest.approx(
        np.array([[1, 1, 1.75, 0], [1, 0, 0, 1], [0] * 4, [0] * 4])
    )


def test_a_days_busyness_has_its_spread():
    queue = Queue("a", {"period": 24, "from": {0: 50, 12: 30}})
    network = Network([queue], [Server("s", {"a": 60}, None)], unit="h", busyness_cv=0.3)
    model = NetworkModel(network).with_waits()
    runs = [tallies_by_period(model, FCFS(model), (24, 2), 8, seed) for seed in range(40)]
    mornings, evenings = np.concatenate(runs)[:, :, 0, tk.CAME].T
    days = mornings + evenings
    assert (days.mean(), days.std() / 960) == pytest.approx((960, 0.3), rel=0.12)
    assert np.corrcoef(mornings, evenings)[0, 1] > 0.95


def test_breaks_shrinkage_a_most_and_a_week():
    lunch = {"after": ["1 h", "2 h"], "length": "1 h"}
    shifts = [
        {"length": "4 h", "starts": "9:00", "breaks": [lunch], "most": 9},
        {"length": 3, "starts": ["Sun 23:00"]},
    ]
    server = Server("s", {"a": 1}, wage=2, shifts=shifts, shrinkage=0.25)
    cover = Cover(network := Network([Queue("a", 0.1)], [server], unit="h"))
    assert (cover.cycle, len(cover.tours), cover.costs[[0, -1]].tolist()) == (168, 15, [8, 6])
    people = np.zeros(15)
    people[[2, 3, 14]] = 4, 2, 3  # Tuesday's two ways to take lunch, and the night into Monday
    (on_duty,) = cover.on_duty(people)
    assert on_duty[33:37].tolist() == [4, 1, 3, 4] and on_duty[[167, 0, 1]].tolist() == [2] * 3
    assert (
        on_duty.sum() == 18
        and (cover.limits[0] @ people).max() == 6
        and set(cover.limits[1]) == {9}
    )
    assert "starts: ['Sun 23:00']\n      period: 1 week" in network_text(network, [])


def test_what_no_roster_can_meet_is_named_and_the_closest_returned(centre):
    shifts = [{"length": 2, "starts": [8, 12]}, {"length": 2, "starts": [10], "most": 5}]
    found = studies.staff(
        with_server(centre, shifts=shifts), service_level={"calls": 0.8}, per="2 h", **SHORT
    )
    assert not found.passes and found.summary.endswith('"calls: 80% begun within 20 s" from 10:00.')
    assert [n for _, n in found.roster][1] == 5 and found.people.max() < 10


def test_a_roster_that_only_the_search_liked_does_not_pass(centre, monkeypatch):
    def too_few(self, people, rule, stage):
        return self.trial(np.array([5.0, 4, 0, 0, 0]), rule)

    monkeypatch.setattr(search.Search, "improve", too_few)
    settings = {"service_level": {"calls": 0.8}, "per": "2 h", **SHORT}
    mended = studies.staff(centre, **settings)
    monkeypatch.setattr(search, "_CHECKS", 1)
    unmended = studies.staff(centre, **settings)
    assert mended.passes and not unmended.passes and unmended.cost < mended.cost


def test_a_cap_over_the_cycle_and_todays_count(centre):
    today = with_server(centre, count={"period": 24, "from": {8: 12, 14: 0}})
    found = studies.staff(today, max_abandon=0.05, **SHORT)
    result = evaluate(found.network, found.rule, max_steps=2**24, precision=0.02)
    assert found.passes and 0.035 < result.abandon_share < 0.05
    assert (
        found.others[-1][::2] == ("today", 12 * (80 + 52)) and "less than today's" in found.summary
    )


def blend():
    """Calls cannot wait, and mail can. Only the dearer pool does both."""
    shifts = [{"length": 12, "starts": [0, 12]}]
    queues = [
        Queue("calls", 70, patience="4 min", target_wait="20 s"),
        Queue("mail", 70, target_wait="2 h"),
    ]
    keys = {"preemptive": False, "shifts": shifts}
    servers = [
        Server("both", {"calls": 12, "mail": 12}, wage=10, **keys),
        Server("dear", {"mail": 6}, wage=9, **keys),
    ]
    return Network(queues, servers, unit="h")


def test_the_fitted_rule_saves_wages_over_the_best_standard_one(tmp_path):
    found = studies.staff(blend(), service_level={"calls": 0.85}, **SHORT)
    standard = found.others[0]
    assert found.passes and standard.name == "best standard rule" and found.cost < standard.cost
    assert found.rule.clauses[-1].keep_free["mail"] >= 1
    assert {tour.pool for tour, _ in found.roster} == {"both"}
    found.save(tmp_path / "staffed.yaml")
    staffed = load_network(tmp_path / "staffed.yaml")
    result = evaluate(staffed, Rule(staffed, "roster's rule"), max_steps=2**24)
    assert staffed == replace(found.network, name="staffed")
    assert result.stable and result.waits["calls"].service_level > 0.85


def test_a_fitted_rule_begins_as_the_best_fixed_priority_with_specialists_first():
    network = blend()
    fixed = rules.first_guess(network, (Clause(order=["calls", "mail"]),))
    assert [(one.at, one.order) for one in fixed] == [
        ("dear", ("mail",)),
        ("both", ("calls", "mail")),
    ]
    assert rules.first_guess(network, (Clause(by="wait"),))[1].weights == {"calls": 360, "mail": 1}


def test_an_executor_changes_nothing_and_ctrl_c_keeps_the_best(centre, monkeypatch):
    settings = {"service_level": {"calls": 0.8}, "max_steps": 2**18}
    with ThreadPoolExecutor(3) as executor:
        there = studies.staff(centre, executor=executor, **settings)
    here = studies.staff(centre, **settings)
    assert there.roster == here.roster and np.array_equal(
        there.chosen.levels[0].good, here.chosen.levels[0].good
    )

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "confirm", interrupt)
    found = studies.staff(centre, **settings)
    assert found.interrupted and not found.passes and found.summary.startswith("Interrupted")
    assert found.cost <= here.cost


def test_the_command_writes_the_network_the_roster_and_the_page(run):
    Path("centre.yaml").write_text(CENTRE)
    words = 'staff centre.yaml --service-level calls=80% --per "2 h" --max-steps 1e6'
    status, out, err = run(f"{words} -o staffed.yaml --report page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert status == 0 and "Wages of" in err and out.startswith("Work ")
    for text in (out, page):
        places = [
            text.index(title) for title in ("Targets", "Cost", "The roster", "The rule", "Method")
        ]
        assert places == sorted(places)
    rows = list(
        csv.DictReader(Path("staffed-roster.csv").read_text(encoding="utf-8-sig").splitlines())
    )
    stored = json.loads(run(f"{words} --json")[1])
    assert (
        rows[0]["pool"] == "'=agents" and sum(float(row["wages"]) for row in rows) == stored["cost"]
    )
    sample = json.loads((Path(__file__).parents[1] / "data/staffing-v1.json").read_text())
    assert (
        sample.keys() <= stored.keys()
        and sample["outcomes"][0].keys() <= stored["outcomes"][0].keys()
    )
    assert "no count for '=agents'" in run("describe centre.yaml")[1]
    assert "Wages are" in run("describe staffed.yaml")[1]
    assert "--per: it must divide" in run(words.replace("2 h", "7 h"))[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shifts": [{"length": 8}]}, "shifts 1: the key 'starts' is missing"),
        ({"shifts": [{"length": 8, "starts": [1], "wages": 1}]}, "unknown key 'wages'"),
        ({"shifts": [{"length": "8 m", "starts": [1]}]}, "shifts 1, length: the unit 'm'"),
        ({"shifts": [{"length": 0, "starts": [1]}]}, "shifts 1, length: expected"),
        ({"shifts": [{"length": 8, "starts": []}]}, "starts: expected a list of 1 to"),
        ({"shifts": [{"length": 8, "starts": [1, "1:00"]}]}, "one of its starts twice"),
        (
            {"shifts": [{"length": 8, "starts": 1, "breaks": {"after": 7, "length": 2}}]},
            "pass its end",
        ),
        ({"shifts": [{"length": 8, "starts": [30], "period": 24}]}, "within its period"),
        ({"shifts": [{"length": "8 h 1 s", "starts": [1]}]}, "the limit is 2,016"),
        ({"shifts": "early"}, "shifts: expected a list"),
        ({"shifts": []}, "shifts: no server has any"),
        ({"count": None}, "shifts: cannot go with a count of inf"),
        ({"wage": 0}, "wage: give it one"),
        ({"shrinkage": 1}, "shrinkage: expected"),
    ],
)
def test_a_bad_shift_is_named(centre, keys, message):
    with pytest.raises(ValueError, match=message):
        studies.staff(with_server(centre, **keys), max_abandon=0.1)
