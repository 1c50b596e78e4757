"""The states that a policy visits in a network, by simulation."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from alp_gym.evaluation.estimate import warm_up_steps
from alp_gym.evaluation.horizon import Horizon, require_averages
from alp_gym.models.offers import Offer
from alp_gym.networks.derived import finishes_jobs, has_setups
from alp_gym.networks.model import NetworkModel
from alp_gym.policies.base import Policy
from alp_gym.policies.outside import as_policy
from alp_gym.resolve import as_network_model
from alp_gym.simulate.chains import Chains, Simulator
from alp_gym.simulate.choice import simulator_for
from alp_gym.support import checks
from alp_gym.support.arrays import Floats, Ints, Seed
from planners.common.visits import BATCHES, count_visits

_TIMED_STEPS, _TIMED_SAMPLES = 2**21, 2**18
"""The steps of a simulation that follows each job, and the most states that it counts."""
_MOST_WARM_UP = 4
"""A run's warm-up is at most so many times as long as the rest of it."""
_LOOKS, _STEPS_IN_A_LOOK = 89, 8
"""How often a run is watched step by step, and for how long. A prime spreads the looks over the
times of a cycle."""


@dataclass(frozen=True)
class Behaviour:
    """The `states` that a policy visits in a network, with their `shares` of the time."""

    model: NetworkModel
    policy: Policy
    states: Ints
    shares: Floats

    @classmethod
    def simulate(
        cls,
        env: Any,
        policy: Any,
        seed: Seed = 0,
        *,
        horizon: Horizon | None = None,
        choices: bool = False,
        effort: float = 1.0,
    ) -> "Behaviour":
        """Run the policy on the network, and count its visits in the long run or over a horizon.

        With `choices`, the shares are of the steps wherever `choices_take_no_time`. `effort` is
        the share of the usual steps to take.
        """
        model = as_network_model(env, "a picture or a table of a policy")
        require_averages(model, horizon)
        policy = as_policy(model, policy)
        simulator = simulator_for(model, policy)
        count, steps, stride = _effort(model, policy, simulator, horizon, effort)
        warm_up = (
            0 if horizon else warm_up_steps(model, steps // 256, _MOST_WARM_UP * steps // count)
        )
        runs = (horizon or Chains).begin(model, count, checks.generator(seed))
        if choices and choices_take_no_time(model):
            states, shares = _by_step(model, policy, runs, steps / count, warm_up)
        else:
            _, visits = count_visits(simulator, runs, steps, warm_up=warm_up, stride=stride)
            states, shares = visits.states, visits.shares
        if model.deadlocked(states).any():
            warnings.warn(
                "the network deadlocks under this policy, so its shares of time are no averages",
                stacklevel=3,
            )
        return cls(model, policy, states, shares)


def choices_take_no_time(model: NetworkModel) -> bool:
    """Whether the states in which some server chooses have no share of the time.

    With general times or schedules, a server is at once held by the job or set-up that it begins.
    """
    servers = model.network.servers
    return bool(model.not_markov) and any(finishes_jobs(s) or has_setups(s) for s in servers)


def _effort(
    model: NetworkModel, policy: Policy, simulator: Simulator, horizon: Horizon | None, share: float
) -> tuple[int, int, int]:
    """The number of runs, the steps of them all, and the steps for each state that is counted."""
    if not simulator.parallel:  # it runs in Python, so it gets fewer steps
        steps, stride = 2**18, 4
    elif model.follows_jobs or policy.reads_ages:
        steps, stride = _TIMED_STEPS, _TIMED_STEPS // _TIMED_SAMPLES
    elif len(model.network.queues) <= 4:
        steps, stride = 2**22, 4
    elif Offer.LINEAR_DRIFT not in model.offers:  # its steps are slower, and its states many
        steps, stride = 2**22, 32
    else:  # states seldom recur, so few of them are kept
        steps, stride = 2**25, 256
    steps = int(share * steps)
    span = math.ceil(horizon.steps) if horizon else model.cycle_steps
    if not span:
        return 64, steps, stride
    # Each run covers the horizon, or whole cycles, so that every time has its due share.
    count = BATCHES * min(max(steps // (span * BATCHES), 1), 128 if horizon else 8)
    steps = count * span * (1 if horizon else max(steps // (count * span), 1))
    return count, steps, math.ceil(steps / _TIMED_SAMPLES)


class _Watched:
    """What a simulator needs of a policy. It keeps the states about which it is asked."""

    outside, score_rule = True, None

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.asked: list[Ints] = []

    def act(self, states: Ints, rng: np.random.Generator | None) -> Any:
        """See `Policy.act`."""
        self.asked.append(states.copy())
        return self._policy.act(states, rng)


def _by_step(
    model: NetworkModel, policy: Policy, runs: Chains, steps: float, warm_up: int
) -> tuple[Ints, Floats]:
    """The states in which steps begin, and their shares, from short looks at each run's steps."""
    watched: Any = _Watched(policy)
    model = model.with_waits()  # so that both simulators follow the jobs, and can take turns
    fast, slow = simulator_for(model, policy), simulator_for(model, watched, cache=False)
    look = min(_STEPS_IN_A_LOOK, steps / _LOOKS)
    fast.run(runs, warm_up)
    for _ in range(_LOOKS):
        slow.run(runs, look)
        fast.run(runs, steps / _LOOKS - look)
    states, counts = np.unique(np.concatenate(watched.asked), axis=0, return_counts=True)
    return states, counts / counts.sum()
