"""Simulators and environments."""

import math
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numba
import numpy as np
import users_models

import alp_gym
from alp_gym import Network, Queue, Server
from alp_gym.heuristics import LBFS, Priority
from alp_gym.networks.model import NetworkModel
from alp_gym.problems import LostSales
from benchmarks import Timed, line_of

ARRIVAL, FAST, SLOW = 0.6, 2.0, 1.0
GAMMA_CV, LOGNORMAL_CV = 0.5, 1.2
EVENTS = 5 * ARRIVAL
"""In a unit of time, the medium criss-cross network has two arrivals and three completions."""


def priority(time: float, general: bool = False, waits: bool = False) -> Timed:
    """The criss-cross network with class 3 first. The unit of work is an event.

    With `general`, the first server's times are gamma and the second's lognormal. With `waits`,
    each job is followed, and its waits are measured.
    """
    shapes: list[Any] = ["exponential"] * 2
    if general:
        shapes = [{"kind": "gamma", "cv": GAMMA_CV}, {"kind": "lognormal", "cv": LOGNORMAL_CV}]
    line = Network(
        [Queue("1", ARRIVAL, next={"2": 1.0}), Queue("2"), Queue("3", ARRIVAL)],
        [
            Server("a", {"1": FAST, "3": FAST}, distribution=shapes[0]),
            Server("b", {"2": SLOW}, distribution=shapes[1]),
        ],
    )
    ticks = 2 * ARRIVAL + FAST + SLOW

    def simulate() -> tuple[float, float]:
        rule = Priority(line, ["3", "2", "1"])
        result = alp_gym.evaluate(line, rule, precision=0, max_steps=int(time * ticks), waits=waits)
        return result.average_loss, result.steps / ticks * EVENTS

    return simulate


def ciw(time: float, general: bool = False) -> Timed:
    """The same, with preemption."""
    import ciw as peer

    draw = peer.dists.Exponential
    services = [draw(FAST), draw(SLOW)]
    if general:
        variance = math.log1p(LOGNORMAL_CV**2)
        services = [
            peer.dists.Gamma(GAMMA_CV**-2, GAMMA_CV**2 / FAST),
            peer.dists.Lognormal(-math.log(SLOW) - variance / 2, math.sqrt(variance)),
        ]
    line = peer.create_network(
        arrival_distributions={name: [draw(ARRIVAL), None] for name in "13"},
        service_distributions=dict.fromkeys("13", services),
        routing={"1": [[0.0, 1.0], [0.0, 0.0]], "3": [[0.0, 0.0], [0.0, 0.0]]},
        number_of_servers=[1, 1],
        priority_classes=({"1": 1, "3": 0}, ["resume" if general else "resample", False]),
    )

    def simulate() -> tuple[float, float]:
        peer.seed(0)
        run = peer.Simulation(line)
        run.simulate_until_max_time(time)
        stays = (r.exit_date - r.arrival_date for r in run.get_all_records(only=["service"]))
        return sum(stays) / time, time * EVENTS

    return simulate


def line(queues: int, steps: int) -> Timed:
    """A line under LBFS. The unit of work is an event: an arrival, or a completion at a queue."""
    model = NetworkModel(line_of(queues))
    events_a_step = model.inflow * (1 + queues) / model.table.step_rate

    def simulate() -> tuple[float, float]:
        result = alp_gym.evaluate(model, LBFS(model), precision=0, max_steps=steps)
        return result.average_loss, result.steps * events_a_step

    return simulate


def steps(name: str, count: int) -> Timed:
    """`env.step` through `gym.make`."""
    env = gym.make(name)
    env.reset(seed=0)

    def play() -> tuple[float, float]:
        for i in range(count):
            if any(env.step(i & 1)[2:4]):
                env.reset()
        return 0, count

    return play


def vector(mode: str, copies: int, count: int) -> Timed:
    """Many environments under random actions. The answer is the loss of the first 20 steps."""
    envs = gym.make_vec("RybkoStolyar-v0", copies, vectorization_mode=mode)
    actions = np.random.default_rng(0).integers(4, size=(20, copies))

    def play() -> tuple[float, float]:
        envs.reset(seed=0)
        rewards = [envs.step(actions[i % 20])[1] for i in range(count)]
        return -float(np.mean(rewards[:20])), count * copies

    return play


def stock(steps: int, compiled: bool) -> Timed:
    """Lost sales under a capped base stock: as compiled functions of one state, or in numpy."""

    def predict(states: Any, **_: Any) -> tuple[Any, None]:
        return np.clip(48 - states.sum(axis=1), 0, 5), None

    model: Any = LostSales(lead_time=8) if compiled else users_models.LostSales()
    rule = _capped_base_stock if compiled else SimpleNamespace(predict=predict)

    def simulate() -> tuple[float, float]:
        result = alp_gym.evaluate(model, rule, precision=0, max_steps=steps)
        return result.average_loss, result.steps

    return simulate


@numba.njit
def _capped_base_stock(state: Any) -> int:
    return min(max(48 - state.sum(), 0), 5)
