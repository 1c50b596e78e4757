"""The files in `data` were written by each version of each format. Never replace them."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from alp_gym import (
    Comparison,
    Network,
    Queue,
    Server,
    TabularModel,
    evaluate,
    export_model,
    load_network,
)
from alp_gym.heuristics import LBFS, CMu
from alp_gym.networks.description import to_record
from alp_gym.support import formats, storage
from planners import DualALP, load_policy
from tests.environments import Quiz
from tests.obvious import four_queues
from tests.simulators import Backlog, Tanks, reorder

DATA = Path(__file__).parent / "data"
RESULTS = Comparison.load(DATA / "results-v1.json")


@pytest.fixture
def tiny():
    return four_queues((2, 1, 1, 2))


@pytest.mark.parametrize("kind", RESULTS)
def test_first_version_policies_act_as_they_did(tiny, kind):
    policy = load_policy(DATA / f"policy-v1-{kind}.npz")
    result = evaluate(tiny, policy, method="exact")
    assert result.queue_lengths == pytest.approx(RESULTS[kind].queue_lengths, rel=1e-5)
    assert (policy.report and policy.report.seconds) == RESULTS.fit_seconds.get(kind)


@pytest.mark.parametrize("kind", ["keys", "schedule"])
def test_policies_for_networks_with_further_keys_act_as_they_did(kind):
    policy = load_policy(DATA / f"policy-v1-{kind}.npz")
    stored = json.loads((DATA / "policy-v1-decisions.json").read_text())[kind]
    assert [policy(np.array(state)).tolist() for state in stored["states"]] == stored["actions"]
    network = json.loads(json.dumps(to_record(policy.domain.network.network)))
    assert network == stored["network"]


@pytest.mark.parametrize("kind", ["perceptron", "backlog", "staged"])
def test_policies_for_models_in_code_act_as_they_did(kind):
    """The first is stored with its benchmark problem, and the others have states below zero."""
    policy = load_policy(DATA / f"policy-v1-{kind}.npz", Backlog() if kind == "backlog" else None)
    stored = json.loads((DATA / "policy-v1-coded.json").read_text())[kind]
    assert [policy(*arguments) for arguments in stored["arguments"]] == stored["actions"]


@pytest.mark.parametrize("kind", ["nearest", "timed", "named", "several"])
def test_policies_with_steps_rules_and_several_decisions_act_as_they_did(kind):
    model = Tanks() if kind == "several" else Backlog()
    model.rules = {"(s, S)": reorder}
    policy = load_policy(DATA / f"policy-v1-{kind}.npz", model)
    stored = json.loads((DATA / "policy-v1-tasks.json").read_text())[kind]
    assert [np.asarray(policy(*one)).tolist() for one in stored["arguments"]] == stored["actions"]


def test_a_policy_and_results_for_episodes_open_whole():
    policy, path = load_policy(DATA / "policy-v1-episodes.npz"), DATA / "results-v1-episodes.json"
    results = Comparison.load(path)
    assert _holds(json.loads(results.to_json()), json.loads(path.read_text()))
    assert evaluate(Quiz(), policy).mean_return == results["fit"].mean_return == 4
    assert results["fit"].episodes == 128


def test_a_stored_checkpoint_of_empirical_iteration_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v1-empirical.npz", tmp_path)
    history = DualALP(rounds=2, checkpoint=path).fit(Backlog()).report.history
    assert history[:1] == load_policy(DATA / "policy-v1-nearest.npz", Backlog()).report.history
    assert history[1].average_loss < 4.6 < history[0].average_loss / 2


def test_a_policy_from_growing_buffers_keeps_its_table_its_rule_and_its_report():
    """It is for `criss-cross-bl`, and the last state is far beyond its table."""
    policy = load_policy(DATA / "policy-v1-grown.npz")
    states = [1, 1, 0], [1, 1, 1], [3, 1, 0], [500, 1, 0]
    assert [policy(np.array(state))[0] for state in states] == [0, 1, 0, 0]
    assert policy.report.average_loss == pytest.approx(0.843211, abs=1e-6)
    assert policy.report.lower_bound is None
    assert policy.report.details["buffers"] == {"1": 14, "2": 14, "3": 14}
    assert policy.report.details["change"] == pytest.approx(5.3676e-5, rel=1e-4)


def test_a_stored_checkpoint_of_neural_iteration_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v1-neural.npz", tmp_path)
    history = DualALP(rounds=4, checkpoint=path).fit(Backlog()).report.history
    assert history[:3] == load_policy(DATA / "policy-v1-backlog.npz", Backlog()).report.history
    assert history[3].average_loss < 4.6 < history[0].average_loss / 2


def test_first_version_results_with_and_without_waits():
    assert {(one.end_to_end, one.horizon, one.unit) for one in RESULTS.values()} == {(None,) * 3}
    path = DATA / "results-v1-waits.json"
    results = Comparison.load(path)
    result, stored = results["FCFS"], json.loads(path.read_text())["policies"]["FCFS"]
    assert (result.horizon, result.unit) == (24, "h")
    assert result.waits["triage"].percentiles[90] == stored["waits"]["triage"]["percentiles"]["90"]
    assert result.waits["triage"].target == pytest.approx(1 / 6)
    assert result.end_to_end.service_level is None
    assert "triage within 10 min" in repr(results)


def test_results_from_a_clock_time_with_jobs_left_open_whole():
    path = DATA / "results-v1-left.json"
    results, stored = Comparison.load(path), json.loads(path.read_text())
    served, flooded = results["LBFS"], results["no scans"]
    assert (served.horizon, served.horizon_start, served.flooded) == (2, 9, False)
    assert served.waits["cases"].left == stored["policies"]["LBFS"]["waits"]["cases"]["left"] > 0
    assert "waits at cases" in served.unsettled
    assert flooded.flooded and not flooded.stable
    assert _holds(json.loads(results.to_json()), stored)
    assert "from 9:00" in repr(results) and "over 32,768 jobs" in repr(results)


def _holds(whole, part):
    """Whether all that is in `part` is in `whole`, which may have gained keys."""
    if isinstance(part, dict):
        return all(key in whole and _holds(whole[key], value) for key, value in part.items())
    return whole == part


def test_first_version_model(tiny):
    stored = TabularModel.load(DATA / "model-v1.npz")
    assert stored.transitions.toarray() == pytest.approx(export_model(tiny).transitions.toarray())
    assert stored.source.network == tiny.unwrapped.model.network
    assert stored.start == (0, 0, 0, 0) and stored.start_distribution[0] == 1


def test_second_version_model():
    stored = TabularModel.load(DATA / "model-v2.npz")
    assert (stored.start, stored.start_distribution.tolist()) == ((2,), [0.25, 0, 0.75])
    assert evaluate(stored, lambda state: 0, method="exact").average_loss == pytest.approx(7)


def test_first_version_checkpoint(tiny, tmp_path):
    path = shutil.copy(DATA / "checkpoint-v1.npz", tmp_path)
    history = DualALP(rounds=3, start=LBFS(tiny), checkpoint=path).fit(tiny).report.history
    assert history[:2] == load_policy(DATA / "policy-v1-listed.npz").report.history
    assert len(history) == 3


@pytest.mark.parametrize(
    ("load", "name"),
    [
        (load_policy, "policy-v1-listed.npz"),
        (TabularModel.load, "model-v1.npz"),
        (TabularModel.load, "model-v2.npz"),
    ],
)
def test_files_that_cannot_be_read_say_why(load, name, tmp_path):
    path, arrays = tmp_path / "file.npz", dict(np.load(DATA / name))
    header = json.loads(arrays["header"].tobytes())

    def refused(message, **changes):
        if changes:
            np.savez(path, **arrays | changes)
        with pytest.raises(ValueError, match=f"file.npz: .*{message}"):
            load(path)

    def with_header(**changes):
        return np.frombuffer(json.dumps(header | changes).encode(), np.uint8)

    path.write_bytes((DATA / name).read_bytes()[:-100])
    refused("cut short")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("policy.pth", "")
    refused("another program")
    later = formats.VERSIONS[header["format"].removeprefix("alp-gym ")] + 1
    refused(f"version {later}.*upgrade", header=with_header(version=later))
    refused("of format 'alp-gym other'", header=with_header(format="alp-gym other"))
    refused("damaged", array0=np.array([print], object))
    refused("damaged", array1=arrays["array1"][:-1])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("kept", "old")]


def test_a_rule_and_results_with_due_dates_open_whole():
    rule, path = load_policy(DATA / "policy-v1-due.npz"), DATA / "results-v1-due.json"
    results = Comparison.load(path)
    assert _holds(json.loads(results.to_json()), json.loads(path.read_text()))
    assert rule.rule.waits_from.tolist() == [1, 1] and rule.rule.by_wait == pytest.approx(
        [2 / 3, 2]
    )
    assert [times.target for times in results["rule"].due.values()] == [4, 9]
    assert [queue.due for queue in rule.domain.network.network.queues] == [4, 9]


def test_a_rule_for_a_network_with_forks_and_keys_by_queue_opens_whole():
    rule = load_policy(DATA / "policy-v1-fork.npz")
    network = rule.domain.network.network
    assert network.job_cost == 2 and network.sources[0].fork == ({"a": 1}, {"b": 0.5})
    assert network.servers[0].batch == {"by_queue": {"a": 2}}
    assert network.servers[0].distribution == {"by_queue": {"b": "deterministic"}}
    assert rule.rule.waits_from.tolist() == [2, 2]


def test_a_policy_for_a_network_with_a_resource_acts_as_it_did():
    policy = load_policy(DATA / "policy-v1-resources.npz")
    result = evaluate(policy.domain.model, policy, method="exact")
    assert policy.domain.network.network.resources[0].held_in == ("assess", "tests", "review")
    assert result.average_loss == pytest.approx(4.0409, abs=1e-4)


def test_a_staffed_network_keeps_its_shifts_its_roster_and_its_rule():
    network = load_network(DATA / "network-v1-staffed.yaml")
    (agents,) = network.servers
    assert agents.count["from"] == {0: 0, 8: 6, 10: 10, 12: 6, 14: 0} and agents.wage == 20
    assert dict(agents.shifts[1]) == {"length": 2, "starts": (8, 10, 12), "wage": 26}
    assert network.rules["roster's rule"][0].by == "wait"


@pytest.mark.parametrize(("kind", "loss"), [("tilted", 5.3195299), ("menu", 6.674529)])
def test_policies_in_ratios_act_as_they_did(kind, loss):
    policy = load_policy(DATA / f"policy-v1-{kind}.npz")
    assert policy.to_record()["kind"] == kind
    assert evaluate(policy.domain.model, policy, method="exact").average_loss == pytest.approx(loss)


def test_a_checkpoint_of_an_envelope_goes_on(tmp_path):
    queue = Queue(
        "a", {"period": 8, "from": {0: 0.5, 4: 3}}, 6, may_reject=True, rejection_cost=2.5
    )
    network = Network([queue], [Server("s", {"a": 1})])
    path = shutil.copy(DATA / "checkpoint-v1-envelope.npz", tmp_path)
    report = DualALP(rounds=3, start=CMu(network), checkpoint=path).fit(network).report
    assert len(report.history) == 3 and report.average_loss < 0.7 * report.start_loss
