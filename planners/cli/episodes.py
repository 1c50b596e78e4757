"""`compare --env`: planners on any Gymnasium environment, beside a random choice."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym

import alp_gym
from alp_gym.episodes.copies import Environment, refuse_settings
from alp_gym.evaluation.comparison import Comparison
from alp_gym.resolve import lacks_model
from planners.common.episodes import uniform_policy
from planners.dual.planner import DualALP
from planners.sb3.planner import SB3Baseline
from planners.studies import entrants

logger = logging.getLogger(__name__)

_PLANNERS = ("dual", "ppo", "masked-ppo", "dqn")


def made(name: str) -> Any:
    """The environment with this ID. A module before a colon is imported, to register it."""
    try:
        env = gym.make(name.strip())
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(f"--env: {error}") from error
    if not lacks_model(env):
        raise ValueError(f"--env: {name} has a known model, so name that, or use it from Python")
    return env


def compare(env: Any, names: Sequence[str], given: dict[str, Any]) -> Comparison:
    """Fit the named planners, and compare them. `given` has the settings of a `Plan`."""
    own = {key: given.pop(key, None) for key in ("seed", "time_budget", "precision", "max_steps")}
    horizon = given.pop("horizon", None)
    refuse_settings(**given | {"method": given.get("method") == "exact"})
    if horizon is not None:
        env = gym.wrappers.TimeLimit(env, Environment(env, horizon).horizon or 0)
    names = [name for one in names for name in (_PLANNERS[:2] if one == "all" else [one])]
    planners = dict(map(entrants.named, names))
    policies: dict[str, Any] = {}
    for label, planner in planners.items():
        if not isinstance(planner, DualALP | SB3Baseline):
            raise ValueError(
                f"--with: {label} needs a model; with --env take {', '.join(_PLANNERS)}"
            )
    for label, planner in planners.items():
        logger.info("Fitting %s", label)
        policies[label] = replace(planner, seed=own["seed"], time_budget=own["time_budget"]).fit(
            env
        )
        if policies[label].report.interrupted:
            raise KeyboardInterrupt
    policies["random"] = uniform_policy(Environment(env).spaces)
    settings = {key: own[key] for key in ("seed", "precision", "max_steps")}
    return alp_gym.compare(env, policies, **settings)
