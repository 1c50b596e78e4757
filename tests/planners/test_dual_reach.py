"""How DualALP learns of what its runs hardly show: full queues, and the options of long lines."""

from dataclasses import replace

import numpy as np
import pytest

from alp_gym import Network, Queue, Server
from alp_gym.heuristics import CMu
from alp_gym.models.measures import LOSS
from alp_gym.networks.catalogue import reentrant
from alp_gym.networks.model import NetworkModel
from alp_gym.simulate.choice import simulator_for
from planners.common import tuning
from planners.common.constraints import Constrained, Limits
from planners.common.fitting import Clock, Streams
from planners.common.traits import option_traits
from planners.dual.methods import choose
from planners.dual.needs import Task
from planners.dual.tables.iteration import PolicyIteration
from planners.dual.tables.scouts import scouted_states
from planners.gradient.direction import patterns, step_of_entropy
from planners.gradient.inputs import Inputs
from planners.gradient.kernels import BOUNDED
from planners.values.basis import Basis
from tests.mixed import small_models


def test_a_round_values_a_full_queue_that_no_run_reaches():
    """The queue is full for 1e-12 of the time."""
    model = NetworkModel(Network([Queue("a", 0.1, 12)], [Server("s", {"a": 1})]))
    method = PolicyIteration(Task(model, CMu(model), Limits(model, Constrained()), Streams(0)))
    _, _, first = method.step(method.begin(), 0, 1.0)
    estimate, _, second = method.step(first, 1, 1.0)
    assert first.states.max() < 10
    assert second.states.max() == 12
    assert estimate.average_loss == pytest.approx(1 / 9, rel=0.01)  # the scouts do not count


def test_scouts_keep_to_the_states():
    found = 0
    for model in small_models(12, 6_000):
        usual, basis = np.tile(model.start, (32, 1)), Basis.covering(np.array(model.bounds), 64)
        simulator = simulator_for(model, CMu(model))
        states = scouted_states(model, simulator, usual, basis, np.random.default_rng(0))
        assert model.are_states(states).all()
        found += len(states) > 0
    assert found > 6


def test_the_traits_of_a_tandem():
    queues = [Queue("a", 0.5, cost=1, next={"b": 1}), Queue("b", cost=4)]
    model = NetworkModel(Network(queues, [Server("s", {"a": 1}), Server("t", {"b": 3})]))
    _, log_speed, cost, ahead, stays, next_duration, next_cost = option_traits(model)
    assert np.exp(log_speed) == pytest.approx([0.5, 1.5], abs=2e-3)
    assert np.array([cost, ahead, stays, next_duration, next_cost]) == pytest.approx(
        np.array([[0.25, 1], [1, 0.5], [1, 0], [0.5, 0], [1, 0]])
    )


def test_a_step_along_the_patterns_averages_the_noise_out():
    """The more stations share a pattern, the less of a gradient of pure noise it follows."""
    model, rng = NetworkModel(reentrant(10)), np.random.default_rng(0)
    shared = patterns(model, 61)
    assert len(shared) == len(patterns(NetworkModel(reentrant(3)), 19))
    inputs = Inputs(np.tile(BOUNDED, (30, 1, 1)))
    sample = inputs.at(rng.geometric(0.3, (2000, 30)) - 1), np.full((2000, 30), 0.3)
    noise = rng.normal(size=shared.shape[1:])
    within, anywhere = (step_of_entropy(model, noise, sample, 0.01, weight) for weight in (0, 1))
    span = shared.reshape(len(shared), -1).T
    assert span @ np.linalg.lstsq(span, within.ravel())[0] == pytest.approx(within.ravel())
    assert 0 < (within * noise).sum() < (anywhere * noise).sum() / 3


def test_a_job_stays_for_as_long_as_littles_law_says():
    model = NetworkModel(Network([Queue("a", 4.0)], [Server("s", {"a": 5})]))
    assert model.sojourn_steps == pytest.approx(model.table.step_rate / (5 - 4), abs=1)
    short = NetworkModel(replace(model.network, queues=[Queue("a", 4.0, 2)]))
    assert short.sojourn_steps == pytest.approx(short.table.step_rate * 2 / 4, abs=1)


def test_no_critic_is_fitted_where_jobs_outlast_its_rounds():
    model = NetworkModel(reentrant(40))
    task = Task(model, CMu(model), Limits(model, Constrained()), Streams(0))
    assert choose(task) == "evolution-strategy"


def test_the_trials_on_a_long_line_outlast_many_stays_for_the_same_work(monkeypatch):
    model, trials = NetworkModel(reentrant(30)), []

    def trial(job):
        _, runs, steps, _ = job
        trials.append((len(runs), steps))
        return np.ones((len(runs), len(model.measures.weights(LOSS)))), runs

    monkeypatch.setattr(tuning, "_trial", trial)
    tuning.tune(CMu(model), Streams(0), Clock())
    runs, steps = trials[-1]
    assert steps >= 16 * model.sojourn_steps
    assert runs * steps == pytest.approx(32 * 2**16, rel=0.5)
