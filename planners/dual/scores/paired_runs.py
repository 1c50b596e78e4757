"""Pairs of runs as the critic of `actor_critic`.

A round walks along some runs of the actor. At each decision where noise on the scores changes what
a group of options does, it follows both choices with the same jobs until they meet
(`alp_gym.simulate.forks`). This is the "vine" estimate of the advantages (Schulman, Levine, Moritz,
Jordan and Abbeel 2015). It needs no model of the values.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from alp_gym.evaluation.horizon import LONGEST_CYCLE, Horizon
from alp_gym.policies.score import ScorePolicy
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.forks import Walk
from alp_gym.simulate.lane_loops import LANES
from alp_gym.support.arrays import Floats
from alp_gym.support.parallel import parallel_map
from planners.common.visits import revived
from planners.dual.needs import Task
from planners.dual.sampling import MOST_RUNS, Sample
from planners.dual.scores.actor import Gaps, blend, improved_from_noise, near_ties
from planners.dual.scores.actor_critic import ActorCritic, ActorPosition
from planners.dual.scores.constants import ACTOR, PAIRS


def soon_forgets(task: Task) -> bool:
    """Whether pairs can be followed until they meet, and a round can cover the time."""
    model = task.model
    span = task.horizon.steps if task.horizon else model.cycle_steps
    followed = min(PAIRS.memories * model.memory_steps, span if task.horizon else math.inf)
    return bool(followed <= PAIRS.longest_pair and span <= LONGEST_CYCLE)


class PairedActorCritic(ActorCritic):
    """Its gaps are right on average, whatever the dynamics, and so it trusts each step."""

    may_settle = False

    def improve(
        self, position: ActorPosition, sample: Sample, excess: float, number: int, size: float
    ) -> ActorPosition:
        """See `ActorCritic`. An actor that is far past a bound goes halfway back to a safe one."""
        length = PAIRS.step / math.sqrt(1 + number / 4)
        size *= min(length, ACTOR.bounded_step) if self.task.limits else length
        gaps = self._gaps(position.actor, sample.runs, self.priced(position.prices), number)
        actor = improved_from_noise(position.actor, sample.states, gaps, size)
        if excess > ACTOR.setback and position.safe is not None:
            actor = blend(actor, position.safe, 0.5)
        return replace(position, actor=actor)

    def _gaps(self, actor: ScorePolicy, runs: Chains, loss: Floats, number: int) -> Gaps:
        """Those of round `number`, for these weights of the measures."""
        task, model, horizon = self.task, actor.model, self.task.horizon
        if horizon is None:
            begun = revived(model, runs)
        else:
            loss = loss * model.horizon_scales(horizon.begins, horizon.time)
            begun = horizon.begin(model, LANES, task.streams("starts", number))
        seeds = task.streams("pairs", number).integers(2**63, size=PAIRS.jobs).tolist()
        found = parallel_map(partial(_follow, actor, begun, horizon, loss), seeds, task.executor)
        return Gaps(*map(np.concatenate, zip(*found, strict=True)))


def _follow(
    actor: ScorePolicy, runs: Chains, horizon: Horizon | None, loss: Floats, seed: int
) -> Gaps:
    """One job's pairs, in the order of the runs that they come from."""
    model, rng = actor.model, np.random.default_rng(seed)
    memory = np.clip(model.memory_steps, 1.0, PAIRS.longest_pair / PAIRS.memories) / model.step_rate
    span = horizon.time if horizon else max(model.timeline.cycle, 4 * memory)
    end = horizon.begins + horizon.time if horizon else math.inf
    checks = np.append(0.0, np.geomspace(memory / 4, PAIRS.memories * memory, 7))
    longest = min(checks[-1], end) * model.step_rate

    count = int(np.clip(PAIRS.work / (span * model.step_rate), 8, MOST_RUNS))
    walk = Walk(model, actor.rule, runs, np.arange(count) % len(runs), rng)
    walk.skip_to(walk.times + span * rng.random(count))
    found, work = [], 0.0
    while work < PAIRS.work and (walk.times < end).any():
        usual, changes = near_ties(actor, walk.states, rng, [rng.choice(PAIRS.noise)])
        changes = changes[:, 0]
        rows = np.flatnonzero(changes.any(axis=1) & (walk.times < end))
        rows = rng.permutation(rows)[: math.ceil(PAIRS.work / longest)]
        sums, times = walk.fork(rows, np.stack([usual, usual + changes], axis=1)[rows], checks, end)
        found.append((rows, walk.states[rows], changes[rows], sums @ loss))
        work += 2 * times.sum() * model.step_rate + PAIRS.overhead * (count + 4 * len(rows))
        walk.step(usual)
    if not found:
        return Gaps(runs.states[:0], np.zeros((0, model.actions.n_options), np.int64), np.zeros(0))
    rows, *columns = map(np.concatenate, zip(*found, strict=True))
    return Gaps(*(column[np.argsort(rows, kind="stable")] for column in columns))
