"""Queueing networks as Gymnasium environments, their explicit models, and honest evaluation."""

import gymnasium

from alp_gym import heuristics, problems
from alp_gym.envs.model import ModelEnv
from alp_gym.evaluation.api import compare, evaluate
from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.results import Evaluation
from alp_gym.files.loading import load_network
from alp_gym.models.compiled import CompiledModel
from alp_gym.models.protocol import Model
from alp_gym.networks.description import Network
from alp_gym.networks.parts import Queue, Resource, Server, Source
from alp_gym.policies.base import Policy
from alp_gym.resolve import check_model, export_model
from alp_gym.tabular.model import TabularModel

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "CompiledModel",
    "Evaluation",
    "Model",
    "ModelEnv",
    "Network",
    "Policy",
    "Queue",
    "Resource",
    "Server",
    "Source",
    "TabularModel",
    "check_model",
    "compare",
    "evaluate",
    "export_model",
    "heuristics",
    "load_network",
    "problems",
]

gymnasium.register(
    "RybkoStolyar-v0",
    "alp_gym.envs.network:RybkoStolyarEnv",
    vector_entry_point="alp_gym.envs.vector:rybko_stolyar",
    max_episode_steps=10_000,
)
gymnasium.register(
    "QueueingNetwork-v0",
    "alp_gym.envs.network:QueueingNetworkEnv",
    vector_entry_point="alp_gym.envs.vector:queueing_network",
    max_episode_steps=10_000,
)
gymnasium.register("LostSales-v0", "alp_gym.envs.problems:lost_sales", max_episode_steps=10_000)
gymnasium.register(
    "PerishableInventory-v0", "alp_gym.envs.problems:perishable_inventory", max_episode_steps=10_000
)
gymnasium.register("SysAdmin-v0", "alp_gym.envs.problems:sysadmin", max_episode_steps=10_000)
