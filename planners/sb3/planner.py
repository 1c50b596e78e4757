"""`SB3Baseline`: deep reinforcement learning, by the algorithms of Stable-Baselines3.

Notation
    ℓ  The loss of a step, and g its average under the best simple policy.
    γ  The discount with which the agent trains.

The agent's reward is (g − ℓ) / σ, with σ = 3 |g| / √(1 − γ). Subtracting g centres the returns,
and σ brings their spread near 1 in any unit of cost.

Training pauses several times. At each pause the agent's weights are copied to policies, which are
simulated on common random numbers. The best policy of all pauses is returned.
"""

import importlib
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from alp_gym.envs.model import ModelEnv
from alp_gym.envs.vector import BatchEnv
from alp_gym.episodes.copies import Environment, environment_of
from alp_gym.evaluation.results import Evaluation
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.resolve import as_model
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.support.parallel import single_threaded_blas
from alp_gym.tabular.model import matrix_of
from planners.common.episodes import judged, uniform_policy, versions
from planners.common.fitting import Fit
from planners.common.starts import ranked_rules
from planners.common.validation import Validator, choose_best
from planners.sb3.policy import Encoding, NeuralPolicy

if TYPE_CHECKING:
    from planners.sb3.training import Agent

logger = logging.getLogger(__name__)

NEEDS = {"ppo": (), "masked-ppo": (), "dqn": (Offer.ONE_ACTION,)}

_Checkpoint = tuple[Policy, Evaluation]


@dataclass(frozen=True)
class _Tuning:
    """The constants of the method. Those of the library's algorithms are in `training`.

    Attributes:
        seconds: The budget if none is given.
        gamma: γ when the aim is the average loss, which a discount near 1 approximates.
        copies: The environments that step together, so that one pass of the network serves many.
        episode: The steps of an episode. Longer ones leave the agent stuck for too long in states
            that overflow.
        pauses, validation_steps: How often, and for how long, the agent is simulated. Training
            does not improve it steadily, so its last weights need not be its best.
        judging_steps: The same for an environment with no known model, whose steps are slow.
        labels: A model with up to this many numbered states gets an input for each.
        unstable_loss, unstable_mean: What stands in for g, and for the mean of a variable, when no
            simple policy is stable.
    """

    seconds: float = 60.0
    gamma: float = 0.998
    copies: int = 64
    episode: int = 2_000
    pauses: int = 5
    validation_steps: int = 2**22
    judging_steps: int = 2**12
    labels: int = 5_000
    unstable_loss: float = 100.0
    unstable_mean: float = 20.0


_TUNING = _Tuning()


def require_sb3() -> None:
    """Say how to install the extra, if it is missing."""
    try:
        importlib.import_module("planners.sb3.training")
    except ImportError as error:
        raise ImportError(
            "SB3Baseline needs the extra alp-gym[sb3]; in a clone, run: pip install '.[sb3]'"
        ) from error


@dataclass(frozen=True, kw_only=True)
class SB3Baseline:
    """A Stable-Baselines3 agent, of which the checkpoint that simulates best is returned.

    Attributes:
        algorithm: "ppo", "masked-ppo" (only work-conserving actions) or "dqn".
        seed: With `steps` in place of a time budget, the same seed gives the same policy.
        time_budget: Seconds of training. 60 if neither this nor `steps` is given.
        steps: Environment steps of training.
        discount: Plan for this discounted loss. By default the aim is the average loss, and the
            agent trains with `gamma=0.998`. Where the aim is the total of an episode, that is 0.99.
        settings: Arguments for the algorithm's constructor, in place of the defaults. A
            schedule is given the share of the whole fit that remains, from 1 down to 0.
    """

    algorithm: str = "ppo"
    seed: Seed = 0
    time_budget: float | None = None
    steps: int | None = None
    discount: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.one_of("algorithm", self.algorithm, NEEDS)
        checks.generator(self.seed)
        if self.time_budget is not None:
            checks.positive("time_budget", self.time_budget)
        if self.steps is not None:
            checks.whole("steps", self.steps, 1)
        if self.discount is not None:
            checks.fraction("discount", self.discount)
        if not isinstance(self.settings, Mapping):
            raise checks.wrong("settings", self.settings, "a mapping from names to values")
        if "gamma" in self.settings:
            checks.number("settings['gamma']", self.settings["gamma"], 0, 1)

    def fit(self, env: Any) -> Policy:
        """Train, and return the best policy with its report. Ctrl-C returns the best so far.

        Args:
            env: An environment, a network or a model.
        """
        require_sb3()
        from planners.sb3.training import private_state

        if environment := environment_of(env):
            return self._fit_episodes(environment)
        model = as_model(env).underlying
        if Offer.ENDS in model.offers:
            return self._fit_episodes(Environment(ModelEnv(model)))
        if reason := model.lacks(*NEEDS[self.algorithm]):
            raise ValueError(
                f"algorithm: {self.algorithm!r} cannot be used here, because {reason}; use 'ppo'"
            )
        fit = Fit("SB3Baseline", self.seed)
        validator = Validator(model, fit.streams, self.discount)
        best_rule, _ = next(iter(ranked_rules(model, validator).values()))
        typical = validator(best_rule)
        encoding = _encoding(model, typical)
        best: _Checkpoint | None = None
        interrupted = False
        with private_state(), single_threaded_blas():
            agent = self._agent(model, encoding, typical, fit)
            try:
                for _ in _train_with_pauses(agent):
                    own = self._versions(model, encoding, agent)
                    latest = _best([(p, validator(p, _TUNING.validation_steps)) for p in own])
                    best = _best([latest, best or latest])
                    loss = fit.record(latest[1]).average_loss
                    logger.info("%s, round %d: loss %.5g", self.algorithm, len(fit.history), loss)
            except KeyboardInterrupt:
                interrupted = True
        if best is None:
            raise KeyboardInterrupt
        details = {"algorithm": self.algorithm, "steps": agent.steps}
        return fit.finish(*best, interrupted=interrupted, details=details)

    def _fit_episodes(self, environment: Environment) -> Any:
        """The same for the total of an episode."""
        from planners.sb3 import episodes
        from planners.sb3.training import private_state

        environment.spaces.require_small()
        fit, spaces = Fit("SB3Baseline", self.seed), environment.spaces
        gamma = {"gamma": self.discount} if self.discount else {}
        settings = {"seed": int(fit.streams("agent").integers(2**31)), **gamma, **self.settings}
        (result,) = judged(environment, [uniform_policy(spaces)], fit, 0, 1)
        checkpoints: list[tuple[Any, Evaluation]] = []
        interrupted, length = False, result.steps / result.episodes
        with private_state(), single_threaded_blas():
            agent, seen = episodes.new_agent(environment, self.algorithm, settings, *self._budget)
            try:
                for _ in _train_with_pauses(agent):
                    both = versions(episodes.policy_of(agent, seen, spaces))
                    own: list[Any] = both[:1] if self.algorithm == "dqn" else both
                    results = judged(environment, own, fit, _TUNING.judging_steps, length)
                    checkpoints.append(_best(list(zip(own, results, strict=True))))
                    fit.record(result := checkpoints[-1][1])
                    progress = self.algorithm, len(fit.history), result.mean_return
                    logger.info("%s, round %d: return %.5g", *progress)
            except KeyboardInterrupt:
                if not checkpoints:
                    raise
                interrupted = True
        policy, result = _best(checkpoints[::-1])
        details = {"algorithm": self.algorithm, "steps": agent.steps}
        policy.report = fit.report(result, interrupted=interrupted, details=details)
        return policy

    @property
    def _budget(self) -> tuple[float, float]:
        """The seconds and the steps of training."""
        seconds = self.time_budget or (math.inf if self.steps else _TUNING.seconds)
        return seconds, self.steps or math.inf

    def _agent(
        self, model: BaseModel, encoding: Encoding, typical: Evaluation, fit: Fit
    ) -> "Agent":
        """An untrained agent, whose rewards are centred and scaled by a typical evaluation."""
        from planners.sb3.training import Adapter, Agent

        gamma = self.settings.get("gamma", self.discount or _TUNING.gamma)
        level = np.nan_to_num(typical.average_loss, posinf=_TUNING.unstable_loss)
        # A return sums about 1 / (1 - gamma) rewards, and at most those of an episode.
        scale = _size_of_loss(model, level) / math.sqrt(max(1 - gamma, 1 / _TUNING.episode)) * 3
        env = Adapter(BatchEnv(model, _TUNING.copies, _TUNING.episode), encoding, level, scale)
        seed = int(fit.streams("agent").integers(2**31))
        settings = {"gamma": gamma, "seed": seed, **self.settings}
        return Agent(self.algorithm, env, settings, *self._budget)

    def _versions(self, model: BaseModel, encoding: Encoding, agent: "Agent") -> list[Policy]:
        """The agent acting greedily and, where that has a meaning, by its own probabilities."""
        shares_units = Offer.EVENTS in model.offers and Offer.SINGLE_UNITS not in model.offers
        greedy_only = self.algorithm == "dqn" or shares_units
        options = {"relu": agent.relu, "masked": self.algorithm == "masked-ppo"}
        return [
            NeuralPolicy(Domain.of(model), encoding, agent.layers(), {**options, "greedy": greedy})
            for greedy in ([True] if greedy_only else [True, False])
        ]


def _train_with_pauses(agent: "Agent") -> Iterator[None]:
    """Train, and pause after each equal share of the budget. A pause costs no budget."""
    for pause in range(1, _TUNING.pauses + 1):
        share = pause / _TUNING.pauses
        if agent.done >= share:
            continue
        while agent.done < share:
            agent.learn()
        yield


def _best(checkpoints: list[_Checkpoint]) -> _Checkpoint:
    losses = [result.average_loss for _, result in checkpoints]
    deadlocks = [result.deadlocked for _, result in checkpoints]
    return checkpoints[choose_best(losses, deadlocks=deadlocks)]


def _size_of_loss(model: BaseModel, level: float) -> float:
    """The size of a step's loss: the start rule's average, unless that is 0 within rounding."""
    table = matrix_of(model)
    usual = float(np.abs(np.asarray(table.loss)).mean()) if table else 0.0
    return abs(level) if abs(level) > 1e-9 * usual else usual or 1.0


def _encoding(model: BaseModel, typical: Evaluation) -> Encoding:
    """Indicators for a few numbered states, or else variables over twice the largest mean."""
    if model.scalar and model.bounds[0] < _TUNING.labels:
        return Encoding([1.0], model.bounds[0] + 1)
    means = np.nan_to_num(typical.queue_lengths, posinf=_TUNING.unstable_mean)
    reach = np.maximum(np.abs(model.bounds), np.abs(model.lows))
    return Encoding(np.maximum(np.minimum(reach, 2 * np.abs(means).max()), 1.0).tolist())
