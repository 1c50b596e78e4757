import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from alp_gym import Comparison, compare, export_model
from alp_gym.heuristics import LBFS, Longer
from planners import ExactSolver, plots
from planners.reporting import verdict
from planners.reporting.handover import explain

NAMES = ["<b>Étuve & 2</b>", "$x^2 $y", "=1+1"]
ODD = {
    "name": "[red]</title>",
    "queues": [{"name": name, "arrival": 0.2, "buffer": 3} for name in NAMES],
    "servers": [{"name": "@home", "serves": dict(zip(NAMES, (1, 2, 3), strict=True))}],
}


@pytest.fixture
def page(run):
    Path("odd.json").write_text(json.dumps(ODD))
    status, out, _ = run("compare odd.json --with exact --exact --report out.html -o results.csv")
    assert status == 0
    assert "[red]</title>" in out
    return Path("out.html").absolute()


def read_csv(path):
    return list(csv.reader(io.StringIO(Path(path).read_text(encoding="utf-8-sig"))))


def test_names_stay_text_in_the_terminal_and_in_csv(run, page):
    assert "<b>" not in page.read_text(encoding="utf-8")
    assert read_csv("results.csv")[0][-1] == "mean =1+1"
    for command in ("describe odd.json", "act c-mu 1,1,1 odd.json"):
        assert all(name in run(command)[1] for name in NAMES)
    run("decisions c-mu odd.json --top 5")
    header, empty, *busy = read_csv("decisions.csv")
    assert header == ["share of time", *NAMES[:2], "'=1+1", "'@home"]
    assert empty[1:] == ["0", "0", "0", "(idle)"]
    assert ["0", "0", "1", "'=1+1"] in [row[1:] for row in busy]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_the_page_in_a_browser(page):
    requests, messages = [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 360, "height": 700})
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", messages.append)
        tab.on("pageerror", messages.append)
        tab.goto(page.as_uri())
        assert (requests, messages, tab.title()) == ([page.as_uri()], [], ODD["name"])
        assert tab.inner_text("h1").startswith("Use the rule LBFS")
        assert tab.inner_text("dt") == "@home"
        assert all(name in tab.inner_text("dd") for name in NAMES)
        assert set(NAMES) <= {text.strip() for text in tab.locator("svg text").all_text_contents()}
        assert tab.evaluate("document.documentElement.scrollWidth") <= 360


def test_alternatives_are_differences_of_action_values(small):
    policy, table, state = ExactSolver().fit(small), export_model(small), np.array([[2, 1, 3, 1]])
    rows = table.rows(state.repeat(4, axis=0), np.arange(4))
    values = (table.transitions[rows] @ policy.report.values).reshape(2, 2)
    options, unit = explain(small.unwrapped.model, policy, state)
    worse = [option.worse_by for option in options if option.worse_by is not None]
    assert worse == pytest.approx([np.ptp(values.min(axis=1)), np.ptp(values.min(axis=0))])
    assert unit == "loss"


def test_the_verdict_states_each_way_in_which_jobs_are_lost(small, monkeypatch):
    results = compare(small, {"own": LBFS(small), "rule": Longer(small)}, method="exact")
    assert "5.32838 and drops 21.2% of jobs: " in verdict.verdict(results, ["rule"], "own")
    monkeypatch.setattr(verdict, "lost_shares", lambda _: {"a": 0.1, "b": 0.0, "c": 0.02})
    sentence = verdict.verdict(results, ["rule"], "own")
    assert "and a 10.0% and c 2.0% of jobs: " in sentence
    assert sentence.endswith("rule, which a 10.0% and c 2.0%.")


def test_act_takes_names(run, fitted):
    fitted.save("p.npz")
    answer = json.loads(run("act p.npz 'queue 4=2, queue 1=3' --json")[1])
    assert (answer["action"], answer["worse_by_unit"]) == (fitted([3, 0, 0, 2]), "loss")
    assert run("act p.npz 9,0,0,0")[0] == 2


def test_a_map_shows_the_rule(small):
    pixels = plots.policy_maps(small, LBFS(small))[0].axes[0].images[0].get_array()
    assert len({tuple(pixel[:3]) for pixel in pixels[1:].reshape(-1, 4) if pixel[3]}) == 1
    assert tuple(pixels[0, 2, :3]) != tuple(pixels[1, 2, :3])
    assert pixels[0, 1, 3] > pixels[4, 1, 3]


def test_frontier(run):
    _, out, err = run("frontier --buffers 5,4,4,5 --caps 12%,10%,5% --with exact --exact --json")
    Path("results.json").write_text(out)
    results = Comparison.load("results.json")
    assert results["exact, cap 10%"].average_loss == pytest.approx(5.413586, abs=0.01)
    assert '<th scope="row">LBFS</th>' in results._repr_html_()
    assert "the lowest that can be met is 0.08" in err
    assert Path("frontier.png").read_bytes().startswith(b"\x89PNG")
