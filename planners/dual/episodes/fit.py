"""The rounds of `learning`, and the choice of the policy to return."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from alp_gym.episodes.copies import Environment, Player
from alp_gym.episodes.policy import EpisodePolicy, player_of
from alp_gym.evaluation.episodes import summary_of
from alp_gym.evaluation.results import Evaluation
from planners.common.episodes import judged, uniform_policy, versions
from planners.common.fitting import Fit
from planners.common.report import scores_of
from planners.dual.episodes.constants import EPISODES
from planners.dual.episodes.learning import Agent, Sample, policy_of
from planners.dual.neural.learner import blended

logger = logging.getLogger(__name__)

METHOD = "episodes"


class EpisodeFit:
    """One fit.

    Args:
        environment, fit: What to learn in, and the fit's clock and random numbers.
        rounds, start: As in `DualALP`.
    """

    def __init__(self, environment: Environment, fit: Fit, rounds: int | None, start: Any) -> None:
        environment.spaces.require_small()
        self._environment, self._fit, self._start = environment, fit, start
        self._rounds = rounds or (np.inf if fit.clock.budget else EPISODES.rounds)
        self._agent = Agent(environment, fit.streams("networks"))
        self._mean = self._agent.actor.copy().network
        self._uniform = self._best = uniform_policy(environment.spaces)
        player = self._uniform.player(fit.streams("repeats"))
        seeds = fit.streams("repeats").integers(2**31, size=2).tolist()
        self._group = EPISODES.group if all(environment.repeats(player, s) for s in seeds) else 1
        self._length, self._steps, self._updates = float(EPISODES.steps), 0, 0

    def run(self) -> Any:
        """The best policy, with its report. Ctrl-C gives that of the best round so far."""
        details = {"method": METHOD, "paired": self._group > 1}
        try:
            self._learn()
            candidates = [*versions(self._policy()), *versions(self._best)[:1]]
            baseline = self._uniform if self._start is None else self._start
            steps = EPISODES.validation_share * self._steps
            *results, first = judged(
                self._environment, [*candidates, baseline], self._fit, steps, self._length
            )
        except KeyboardInterrupt:
            report = self._fit.report(interrupted=True, details=details | {"steps": self._steps})
            return replace(self._best, report=report)
        best = int(np.argmin([result.average_loss for result in results]))
        name = "uniform" if self._start is None else "given"
        if results[best].average_loss >= first.average_loss:
            warnings.warn(
                f"DualALP found no policy with a higher return than its {name} start, which has "
                f"{first.mean_return:.4g}; the one that it returns has "
                f"{results[best].mean_return:.4g}",
                stacklevel=3,
            )
        details |= {"steps": self._steps, "starts": {name: scores_of(first)}}
        report = self._fit.report(
            results[best], start=name, start_loss=first.average_loss, details=details
        )
        return replace(candidates[best], report=report)

    def _policy(self) -> EpisodePolicy:
        return policy_of(self._environment.spaces, self._mean)

    @property
    def _done(self) -> float:
        """The share of the rounds, or of the time, that is used up."""
        clock = self._fit.clock
        by_time = clock.seconds / (EPISODES.time_share * clock.budget) if clock.budget else 0.0
        return max(self._updates / (EPISODES.updates * self._rounds), by_time)

    def _learn(self) -> None:
        if self._start is not None:
            guide = player_of(self._start, self._environment.spaces, self._fit.streams("guide"))
            for number in range(EPISODES.imitation_updates):
                rng = self._fit.streams("imitation", number)
                self._agent.imitate(self._sample(rng, guide), self._group, rng)
        least = np.inf
        while self._done < 1 or not self._updates:
            result = self._round()
            line = self._fit.record(result)
            if result.average_loss + result.half_width < least:
                least, self._best = result.average_loss + result.half_width, self._policy()
            logger.info(
                "DualALP, round %d: return %.5g ± %.2g, %.0f s",
                *(len(self._fit.history), -result.average_loss, result.half_width, line.seconds),
            )

    def _round(self) -> Evaluation:
        """Some updates. Returns the figures of their own episodes, one from each seed."""
        totals = []
        for _ in range(EPISODES.updates):
            rng = self._fit.streams("updates", self._updates)
            sample = self._sample(rng)
            self._agent.update(sample, self._group, max(1 - self._done, EPISODES.least_rate), rng)
            weight = EPISODES.averaging / (EPISODES.averaging + self._updates)
            self._mean = blended(self._mean, self._agent.actor.network, weight)
            self._updates += 1
            totals.append(sample.totals[:: self._group])
            if self._done >= 1:
                break
        return summary_of(np.pad(-np.concatenate(totals)[:, None], ((0, 0), (0, 2))))

    def _sample(self, rng: np.random.Generator, guide: Player | None = None) -> Sample:
        count = int(np.clip(EPISODES.steps / self._length, *EPISODES.episodes)) // self._group
        seeds = rng.integers(2**31, size=count).repeat(self._group).tolist()
        sample = self._agent.sample(seeds, rng, guide)
        self._length = len(sample.inputs) / len(seeds)
        self._steps += len(sample.inputs)
        return sample
