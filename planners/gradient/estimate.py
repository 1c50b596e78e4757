"""One round's estimate of the policy gradient, for a simple table in continuous time.

It follows `paths`, and then fits the `control_variate` for the next round. An error in that adds
noise to the gradient, and little bias.
"""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from alp_gym.evaluation.results import half_width
from alp_gym.events.model import EventModel
from alp_gym.events.rates import claimed_efforts
from alp_gym.models.measures import STATE
from alp_gym.models.offers import Offer
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate import chains
from alp_gym.simulate.by_lane import CompiledSimulator
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.lane_loops import LANES
from alp_gym.support.arrays import Floats, Ints
from alp_gym.support.cluster import map_and_join
from planners.gradient.constants import GRADIENT
from planners.gradient.control_variate import QuadraticBasis
from planners.gradient.inputs import Inputs
from planners.gradient.kernels import CURVES
from planners.gradient.paths import Job, follow, join

NEEDS = (Offer.LINEAR_DRIFT, Offer.SINGLE_UNITS, Offer.UNGUARDED_RATES, Offer.ARRIVALS)


class Critic(NamedTuple):
    """What one round passes on to the next.

    Attributes:
        form: The values h, as a quadratic form.
        system: The LSTD equations of the rounds so far, with older ones fading.
        gain: The last estimate of the average loss.
        horizon: The time over which the next round lets residuals count.
    """

    form: Floats
    system: Floats | float = 0.0
    gain: float = 0.0
    horizon: float = 1.0

    @classmethod
    def first(cls, model: EventModel) -> "Critic":
        """That of a first round, whose gradient is mostly noise."""
        return cls(np.zeros((1 + len(model.bounds) * CURVES,) * 2))


class Estimate(NamedTuple):
    """What a round shows.

    Attributes:
        runs, averages: Where the runs stand, and each batch's averages of the measures.
        critic, half_width: The next critic, and the half-width of its `gain`.
        gradient: ∇, with a row for each input and a column for each option.
        states, efforts: A sample of the states, and the policy's claimed efforts in them.
        imbalance: The sample's net flow against the critic's test functions, as a share.
    """

    runs: Chains
    averages: Floats
    critic: Critic
    half_width: float
    gradient: Floats
    states: Ints
    efforts: Floats
    imbalance: float


def maturity(model: EventModel, number: int) -> float:
    """How far round `number` has moved from favouring little noise, at 0, to little bias, at 1.

    The noise grows with the number of weights, and so with the square of the options.
    """
    size = min(model.actions.n_options / GRADIENT.maturing_options, 1.0) ** 2
    return min(number / (size * GRADIENT.rounds), 1.0)


def weight_beyond_patterns(model: EventModel, number: int) -> float:
    """The w of `natural_step` in round `number`."""
    return GRADIENT.first_weight + maturity(model, number) * (1 - GRADIENT.first_weight)


def estimate_gradient(
    policy: ScorePolicy,
    inputs: Inputs,
    loss: Floats,
    runs: Chains,
    critic: Critic,
    number: int,
    executor: Executor | None = None,
) -> Estimate:
    """Continue the runs for round `number`. `loss` has the weights of the measures.

    The average loss uses the control variate if that gives the narrower interval.
    """
    model, mature = policy.model, maturity(policy.model, number)
    growth, costs = 1 + number / GRADIENT.growth_rounds, model.costs_of(loss)
    events = int(GRADIENT.first_events * min(growth, GRADIENT.most_growth))
    job = Job(policy, inputs, costs, critic.form, events, critic.gain, critic.horizon)
    groups = chains.groups(CompiledSimulator(model, policy), runs, executor)
    sums = map_and_join(partial(follow, job), groups, join, executor)

    time, integral = sums.totals.reshape(LANES, GRADIENT.blocks, 2).sum(axis=1).T
    measures = sums.measures.reshape(LANES, GRADIENT.blocks, -1).sum(axis=1)
    averages = measures / (time[:, None] * model.step_rate)
    gains = min(integral / time, averages @ loss, key=half_width)

    efforts = claimed_efforts(model.table, sums.states, policy.efforts(sums.states))
    basis = QuadraticBasis(model, costs)
    ridge = GRADIENT.first_ridge ** (1 - mature) * GRADIENT.ridge**mature
    system, imbalance = basis.lstd_system(sums.states, efforts, ridge)
    system += GRADIENT.retention * critic.system
    # By Little's law, the mean sojourn time is the variables' mean total over the inflow.
    total = model.measures.pick(STATE, averages).mean(axis=0).sum()
    sojourns = (1 - mature) * GRADIENT.first_horizon + mature * GRADIENT.horizon
    horizon = sojourns * (1 + total) / model.inflow
    critic = Critic(basis.form(system), system, float(gains @ time / time.sum()), horizon)
    found = half_width(gains), sums.gradient / time.sum(), sums.states, efforts, imbalance
    return Estimate(sums.runs, averages, critic, *found)
