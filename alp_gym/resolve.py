"""The door: from whatever a user passes as `env` to a checked model.

Each public function resolves its argument here, once. All code behind it takes a `BaseModel`.
"""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from alp_gym.files.loading import load_network
from alp_gym.models.base import BaseModel
from alp_gym.models.checker import check_backwards, check_forwards
from alp_gym.models.coded import checked_model, missing_members
from alp_gym.models.offers import Offer
from alp_gym.networks.deadlock import deadlock_warning
from alp_gym.networks.description import Network
from alp_gym.networks.model import NetworkModel, require_network
from alp_gym.problems import named_problem
from alp_gym.support import checks
from alp_gym.support.arrays import Seed
from alp_gym.tabular.export import tabulate
from alp_gym.tabular.model import TabularModel
from alp_gym.tabular.toy_text import from_toy_text

_HARMLESS = {
    "ActionMasker",
    "Autoreset",
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}


def _overrides_reset(wrapper: Any) -> bool:
    return type(wrapper).reset not in (gym.Wrapper.reset, gym.vector.VectorWrapper.reset)


def _changes_steps(wrapper: Any) -> bool:
    passive = type(wrapper).step in (gym.Wrapper.step, gym.vector.VectorWrapper.step)
    return not passive and type(wrapper).__name__ not in _HARMLESS


def lacks_model(env: Any) -> bool:
    """Whether this is an environment that no known model describes, with its wrappers."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        if _changes_steps(env):
            return True
        env = env.env
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        return False
    has_table = isinstance(getattr(env, "P", None), Mapping)
    return bool(missing_members(getattr(env, "model", None))) and not has_table


def as_model(env: Any) -> BaseModel:
    """The model of an environment, a network, a file or a catalogue name; or the model itself."""
    if isinstance(env, BaseModel):
        return env
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        if _changes_steps(env):
            raise ValueError(
                f"env: the wrapper {type(env).__name__} may change observations, actions or "
                "rewards, which would make the model wrong; pass env.unwrapped to ignore it"
            )
        if type(env).__name__ not in _HARMLESS and _overrides_reset(env):
            warnings.warn(
                f"the wrapper {type(env).__name__} may change how episodes start, which the model "
                "does not follow; pass env.unwrapped to ignore it",
                stacklevel=3,
            )
        env = env.env
    if isinstance(env, str | os.PathLike):
        if problem := named_problem(env):
            return problem()
        env = load_network(env)
    if isinstance(env, Network):
        model = NetworkModel(env, long_run=False)
        if warning := deadlock_warning(env):
            warnings.warn(warning, stacklevel=3)
        return model
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        if not missing_members(own := getattr(env, "model", None)):
            return as_model(own)
        if isinstance(getattr(env, "P", None), Mapping):
            return from_toy_text(env)
        raise checks.InputTypeError(
            f"env: expected an environment with a known model, got {env}; DualALP, SB3Baseline, "
            "evaluate and compare need none"
        )
    if missing := missing_members(env):
        raise checks.InputTypeError(
            f"env: expected an environment, a Network or a Model, got a {type(env).__name__}, "
            f"which lacks {', '.join(missing)}"
        )
    return checked_model(env)


def check_model(model: Any, *, states: int = 500, seed: Seed = 0) -> None:
    """Raise an error that explains the first fault found in a `Model`, trying about so many states.

    Planners run a shorter check by themselves, which leaves out the predecessors.
    """
    model = as_model(model)
    model.require("a check of its transitions", Offer.MARKOV)
    tried = check_forwards(model, checks.whole("states", states, 1), checks.generator(seed))
    if not model.lacks(Offer.SUCCESSORS, Offer.PREDECESSORS):
        check_backwards(model, tried)


def as_network_model(env: Any, job: str) -> NetworkModel:
    """The model, for a job that makes sense only on a queueing network."""
    return require_network(as_model(env), job)


def export_model(env: Any) -> TabularModel:
    """List every transition of an environment, a network or a model.

    A model that would not fit in half of the memory is refused before anything is allocated.
    """
    return tabulate(as_model(env))
