"""From what a user passes as `env` to its model."""

from typing import Any

import gymnasium as gym

from alp_gym.models.protocol import Model
from alp_gym.networks.description import Network
from alp_gym.networks.model import NetworkModel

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
_MEMBERS = ("bounds", "n_actions", "start", "allowed", "loss", "successors")


def as_model(env: Any) -> Model:
    """The model of an environment or a network, or the model itself."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        passive = type(env).step in (gym.Wrapper.step, gym.vector.VectorWrapper.step)
        if not passive and type(env).__name__ not in _HARMLESS:
            raise ValueError(
                f"env: the wrapper {type(env).__name__} may change observations, actions or "
                "rewards, which would make the model wrong; pass env.unwrapped to ignore it"
            )
        env = env.env
    if isinstance(env, Network):
        return NetworkModel(env)
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        if isinstance(model := getattr(env, "model", None), Model):
            return model
        raise TypeError(f"env: expected an environment with a known model, got {env}")
    if missing := [name for name in _MEMBERS if not hasattr(env, name)]:
        raise TypeError(
            f"env: expected an environment, a Network or a Model, got a {type(env).__name__}, "
            f"which lacks {', '.join(missing)}"
        )
    return env


def as_network_model(env: Any, job: str) -> NetworkModel:
    """The model, for a job that makes sense only on a queueing network."""
    model = as_model(env)
    if not isinstance(model, NetworkModel):
        raise TypeError(f"env: {job} needs a queueing network, got a {type(model).__name__}")
    return model
